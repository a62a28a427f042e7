"""Patches decode by docs/format.md alone, given a decoder for the codecs' payloads."""

import itertools

import numpy as np

import tuckerstream as ts
from support.meshes import random_run, write_run
from tuckerstream import codec
from tuckerstream.store import arrays, wire

AXES, ANY = 2, 1 << 20


def layout_record(data):
    """The patches, each level's grid, and each brick's stack."""
    cursor = wire.Cursor(data)
    assert cursor.numbers(ANY) == cursor.numbers(ANY) == ()
    count, columns = cursor.number(), 3 + 2 * AXES
    u = arrays.unpack_planes(cursor, np.dtype("i8"), count * columns)
    patches = ((u >> 1) ^ -(u & 1)).reshape(columns, count).T.cumsum(axis=0).tolist()
    grids = {level: cursor.numbers(ANY) for level in sorted({row[0] for row in patches})}
    return patches, grids, arrays.unpack_planes(cursor, np.dtype("i8"), cursor.number()).tolist()


def cells_of(patch):
    start, extents = patch[1 : 1 + AXES], patch[1 + AXES : -2]
    return itertools.product(*(range(at, at + n) for at, n in zip(start, extents, strict=True)))


def box_of(cell, grid):
    return tuple(i - (i - o) % n for i, o, n in zip(cell, grid[:AXES], grid[AXES:], strict=True))


def test_the_specification_gives_the_readers_cells(tmp_path, monkeypatch):
    monkeypatch.setattr("tuckerstream.patches.planning._STACK_COST", 200)  # for several stacks
    with ts.Writer(tmp_path / "run.bp", max_error=1e-3) as writer:
        writer.set_mesh((12, 20))
        write_run(writer, random_run((12, 20), 6, regrid=2, most=5))
    field = ts.open(tmp_path / "run.bp")["rho"]
    [segment] = field._stored.segments
    patches, grids, stack_of = layout_record(segment.mask.read())

    reached = {
        (patch[0], box_of(cell, grids[patch[0]]), step)
        for patch in patches
        for cell in cells_of(patch)
        for step in range(*patch[-2:])
    }
    bricks = sorted(key for key in reached if (*key[:2], key[2] - 1) not in reached)
    assert len(bricks) == len(stack_of) and max(stack_of) > 2

    found, cursor = {}, wire.Cursor(payload := segment.payload.read())
    while cursor.position < len(payload):
        stack, first, steps, *box = cursor.numbers(ANY)
        mask, shape = cursor.block() or None, (steps, *box[1 + AXES :])
        values = codec.decode(cursor.block(), mask, shape=shape, dtype="f8", missing=None)
        members = [brick for brick, own in zip(bricks, stack_of, strict=True) if own == stack]
        for index, value in np.ndenumerate(values.read([slice(None)] * len(shape))):
            step, slot, *within = np.add(index, (first, *box[: 1 + AXES])).tolist()
            level, start, born = members[slot]
            if step >= born and all((level, start, t) in reached for t in range(born, step + 1)):
                found[step, level, *np.add(start, within).tolist()] = value

    for step in range(6):
        for patch in field.patches(step):
            for index, value in np.ndenumerate(patch.values):
                assert found[step, patch.level, *np.add(patch.start, index).tolist()] == value
