"""Small AMReX plotfiles and Athena++ files, laid out as those codes write them.

A step is a list of (level, start, shape), with x last. Its values come from `cells`.
"""

import itertools

import h5py
import numpy as np


def cells(name, time, refinement, start, shape, dtype):
    """A wave in which no two axes, fields or times look alike, with some noise."""
    axes = np.ix_(
        *((at + 0.5 + np.arange(n)) / refinement for at, n in zip(start, shape, strict=True))
    )
    phase = sum(axis / (3 + 2 * k) for k, axis in enumerate(axes)) + len(name) - time
    if name == "owner":
        return np.full(shape, sum(start), dtype)
    return (len(name) * (2 + np.sin(phase)) + 0.01 * np.sin(1e4 * phase)).astype(dtype)


def write_plotfile(path, time, root, boxes, names, ratios=(2, 2), dtype="f8", offset=0, left=-1.0):
    """Root cells are 0.5 wide, from `left` and the index `offset`. Returns the patches."""
    levels, axes = 1 + max(box[0] for box in boxes), len(root)
    refinements = np.cumprod([1, *ratios])[:levels].tolist()

    def box_text(refinement, start, shape):
        low = np.array(start[::-1]) + offset * refinement
        corners = (low, low + shape[::-1] - 1, [0] * axes)
        return "(" + " ".join(f"({','.join(map(str, corner))})" for corner in corners) + ")"

    def row(items):
        return "".join(f"{item} " for item in items)

    lines = ["HyperCLaw-V1.1", len(names), *names, axes, repr(time), levels - 1]
    lines += [row([left] * axes), row(left + n / 2 for n in root[::-1]), row(ratios[: levels - 1])]
    lines += [row(box_text(r, [0] * axes, [n * r for n in root]) for r in refinements)]
    lines += [row([0] * levels), *(row([0.5 / r] * axes) for r in refinements), 0, 0]
    real = {
        "f8": "(64 11 52 0 1 12 0 1023)),(8, (8 7 6 5 4 3 2 1)",
        "f4": "(32 8 23 0 1 9 0 127)),(4, (4 3 2 1)",
    }
    written = {name: {} for name in names}
    for level, refinement in enumerate(refinements):
        own = [box[1:] for box in boxes if box[0] == level]
        lines += [f"{level} {len(own)} {time!r}", 0]
        data, places = b"", []
        for start, shape in own:
            for at, n in zip(start[::-1], shape[::-1], strict=True):
                lines.append(f"{left + at / 2 / refinement} {left + (at + n) / 2 / refinement}")
            places.append(f"FabOnDisk: Cell_D_00000 {len(data)}")
            box = box_text(refinement, start, shape)
            data += f"FAB ((8, {real[dtype]})){box} {len(names)}\n".encode()
            for name in names:
                values = written[name][refinement, start] = cells(
                    name, time, refinement, start, shape, dtype
                )
                data += values.tobytes()
        lines.append(f"Level_{level}/Cell")
        listed = [
            1,
            1,
            len(names),
            0,
            f"({len(own)} 0",
            *(box_text(refinement, *box) for box in own),
        ]
        folder = path / f"Level_{level}"
        folder.mkdir(parents=True)
        (folder / "Cell_H").write_text("".join(f"{x}\n" for x in [*listed, ")", len(own), *places]))
        (folder / "Cell_D_00000").write_bytes(data)
    (path / "Header").write_text("".join(f"{line}\n" for line in lines))
    return written


def write_athena(path, time, root, block, refined, names, dtype="f4", stretch=1.0, ghosts=0):
    """Leaves alone: the root's blocks number `refined` are split. Returns the patches."""
    axes, padded = len(root), (1,) * (3 - len(root))
    leaves = []
    for number, place in enumerate(np.ndindex(*np.floor_divide(root, block))):
        children = itertools.product(*((2 * at, 2 * at + 1) for at in place))
        leaves += [(1, child) for child in children] if number in refined else [(0, place)]
    shape = tuple(n + 2 * ghosts for n in block)
    keys = [(2**level, tuple(np.multiply(place, block).tolist())) for level, place in leaves]
    written = {n: {key: cells(n, time, *key, shape, dtype) for key in keys} for n in names}
    with h5py.File(path, "w") as file:
        file.attrs.update(
            Time=np.dtype(dtype).type(time),
            Coordinates=np.bytes_("cartesian"),
            RootGridSize=np.array((padded + root)[::-1], ">i4"),
            NumMeshBlocks=np.int32(len(leaves)),
            MeshBlockSize=np.array((padded + shape)[::-1], ">i4"),
            MaxLevel=np.int32(bool(refined)),
            NumVariables=np.array([len(names)], ">i4"),
            DatasetNames=np.array(["prim"], "S21"),
            VariableNames=np.array(names, "S21"),
        )
        places = [[*place[::-1], *[0] * (3 - axes)] for _, place in leaves]
        file["Levels"] = np.array([level for level, _ in leaves], ">i4")
        file["LogicalLocations"] = np.array(places, ">i8")
        stacked = np.array([list(own.values()) for own in written.values()])
        file["prim"] = stacked.reshape(len(names), len(leaves), *padded, *shape)
        for k, (size, n) in enumerate(
            zip((padded + root)[::-1], (padded + shape)[::-1], strict=True)
        ):
            file.attrs[f"RootGridX{k + 1}"] = np.array(
                [-1, size / 2 - 1, 1 if k else stretch], dtype
            )
            faces = [
                (at[k] * n + np.arange(n + 1)) / 2 / (r if k < axes else 1) - 1
                for at, (r, _) in zip(places, keys, strict=True)
            ]
            file[f"x{k + 1}f"] = np.array(faces, dtype)
    return written
