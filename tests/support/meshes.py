"""Meshes that refine round a moving front, and the checks of what is read back from them."""

import collections

import numpy as np

from support.stored import assert_kept


def front(shape, level, start, count, time, ratio=2):
    """The cells of a patch: a smooth ring that grows with time."""
    sides = zip(shape, start, count, strict=True)
    axes = [(at + np.arange(n) + 0.5) / (cells * ratio**level) for cells, at, n in sides]
    radius = np.sqrt(sum((x - 0.3 - 0.05 * i) ** 2 for i, x in enumerate(np.ix_(*axes))))
    return 2 + np.tanh(12 * (radius - 0.1 - 0.02 * time)) + 0.2 * np.sin(9 * radius + time / 3)


def split(start, count, rng, most):
    """Uneven boxes that tile one."""
    axis = int(np.argmax(count))
    if count[axis] <= most:
        return [(tuple(start), tuple(count))]
    at = int(rng.integers(1, count[axis]))
    unit = np.eye(len(count), dtype=int)[axis]
    first = np.where(unit, at, count).tolist()
    second = (start + at * unit).tolist(), (count - at * unit).tolist()
    return split(start, first, rng, most) + split(*second, rng, most)


def random_boxes(shape, levels, rng, ratio=2, leaves=True, most=9):
    """(level, start, count) of patches that cover a mesh: as leaves, or finer over coarser ones."""
    found, boxes = [], split([0] * len(shape), list(shape), rng, most)
    for level in range(levels):
        finer = []
        for start, count in boxes:
            refined = level + 1 < levels and rng.random() < 0.3
            if refined:
                finer += [
                    (tuple(n * ratio for n in at), tuple(n * ratio for n in size))
                    for at, size in split(list(start), list(count), rng, most // ratio + 1)
                ]
            if not (refined and leaves):
                found.append((level, start, count))
        boxes = finer
    return [found[i] for i in rng.permutation(len(found))]


def random_run(shape, steps, levels=3, seed=0, regrid=3, dtype="f8", ratio=2, **options):
    """For each step, its patches' cells by (level, start)."""
    run = []
    for step in range(steps):
        rng = np.random.default_rng([seed, step // regrid])
        boxes = random_boxes(shape, levels, rng, ratio, **options)
        run.append(
            {(n, at): front(shape, n, at, size, step, ratio).astype(dtype) for n, at, size in boxes}
        )
    return run


def put_step(writer, name, patches):
    for (level, start), values in patches.items():
        writer.put_patch(name, values, start, level)


def write_run(writer, run, name="rho", first=0):
    for step, patches in enumerate(run, first):
        put_step(writer, name, patches)
        writer.end_step(step)


def assert_holds_run(field, run, **bound):
    """The same patches, and all the cells of each step together within the bound."""
    assert len(field) == len(run)
    axis = bound.pop("variable_axis", None)
    for step, given in enumerate(run):
        found = {(patch.level, patch.start): patch.values for patch in field.patches(step)}
        assert list(found) == sorted(given)
        assert all(found[key].shape == given[key].shape for key in given)
        before, after = (
            _side_by_side([each[key] for key in found], axis) for each in (given, found)
        )
        if bound.get("exact"):
            np.testing.assert_array_equal(after, before, strict=True)
        else:
            assert_kept(before, after, **bound)


def assert_keeps_groups(field, run, layer_axis=None, **bound):
    """Each level keeps its sum, or each of its layers the whole bound, as a step of its own."""
    for step, given in enumerate(run):
        groups = collections.defaultdict(list)
        for patch in field.patches(step):
            pair = np.stack([given[patch.level, patch.start], patch.values])
            if layer_axis is None:
                groups[patch.level].append(pair)
            else:
                planes = np.moveaxis(pair, 1 + layer_axis, 0)
                for index, plane in enumerate(planes, patch.start[layer_axis]):
                    groups[patch.level, index].append(plane)
        for pairs in groups.values():
            before, after = _side_by_side(pairs, 0)
            assert_kept(before[None], after[None], **bound)


def _side_by_side(arrays, axis):
    """A row for each variable."""
    arrays = [array[None] if axis is None else np.moveaxis(array, axis, 0) for array in arrays]
    return np.concatenate([array.reshape(len(array), -1) for array in arrays], axis=1)


def on_level(patches, shape, level, ratio=2):
    """A level's grid by brute force: painted on the finest, best last, and then averaged."""
    finest = max(level, *(n for n, _ in patches))
    grid = np.full([n * ratio**finest for n in shape], np.nan)
    for n, start in sorted(patches, key=lambda key: key[0] if key[0] < level else 999 - key[0]):
        values, width = patches[n, start], ratio ** (finest - n)
        box = tuple(
            slice(at * width, (at + k) * width) for at, k in zip(start, values.shape, strict=True)
        )
        grid[box] = np.kron(values, np.ones([width] * len(shape)))
    width = ratio ** (finest - level)
    blocks = grid.reshape([k for n in grid.shape for k in (n // width, width)])
    axes = tuple(range(1, blocks.ndim, 2))
    counts = np.isfinite(blocks).sum(axes)
    return np.where(counts, np.nansum(blocks, axes) / np.maximum(counts, 1), np.nan)
