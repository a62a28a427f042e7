"""Patches from a C solver: an adaptive run beside SZ3, uniform blocks beside the array, and scale.

Each time is the least of a few runs, and leaves out the start of Python. SZ3 gets each level's
blocks already stacked, and stores no layout.
"""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import tuckerstream as ts

from . import own_fields
from .isolation import cpu_of
from .markdown import number, table
from .peers import WINDOW, Sz3
from .programs import build, output
from .section import OURS, TOLERANCE, Measurements, Records, Run, Target, by_case
from .trials import directory_bytes

_RUNS = 3
_BLOCK = 16  # cells along each side of a uniform mesh's blocks
_UNIFORM = ("dense/block", "cloud/density")
_ON_WINDOWS = f"SZ3 on {WINDOW} steps"
_COLUMNS = "root_shape", "step", "level", "start", "density"  # of a recorded adaptive run
_WHOLE = -1  # in place of a level: the array goes to `put`


class Recording(NamedTuple):
    """Each patch has a step, a level, a start, and a view of `cells` for its values."""

    mesh: tuple[int, ...]
    cells: np.ndarray
    patches: list[tuple[int, int, tuple[int, ...], np.ndarray]]

    @classmethod
    def of_blocks(cls, mesh: Any, steps: Any, levels: Any, starts: Any, cells: Any) -> "Recording":
        places = steps.tolist(), levels.tolist(), map(tuple, starts.tolist())
        return cls(tuple(map(int, mesh)), cells, list(zip(*places, cells, strict=True)))

    def steps(self) -> Iterator[list[Any]]:
        return (list(own) for _, own in itertools.groupby(self.patches, lambda patch: patch[0]))


def measure(run: Run) -> Measurements:
    host = build(Path(__file__).with_suffix(".c"), run.scratch)
    wanted = run.fields or ("adaptive", "scale")
    for name, recording in _adaptive_runs(run) if "adaptive" in wanted else ():
        yield f"{name}: {OURS}", _ours(host, recording, run.scratch)
        yield f"{name}: sz3", _sz3(recording, 1)
        yield f"{name}: sz3-window", _sz3(recording, WINDOW)
    for data in run.datasets(*_UNIFORM):
        x = np.ascontiguousarray(data.load(), np.float32)
        for form, boxes in _tilings(x.shape[1:]).items() if x.ndim == 4 else ():
            yield f"{data.name}: {form}", _ours(host, _cut(x, boxes, form), run.scratch)
    for copies in (1, 10) if "scale" in wanted else ():
        yield f"scale: {copies}", _ours(host, shell(3, 64, 4, 2, copies), run.scratch)


def _adaptive_runs(run: Run) -> Iterator[tuple[str, Recording]]:
    """Those in the folder `amr` of the data, or else the example solver's."""
    files = sorted(run.data.glob("amr/*.nc")) if run.data else []
    for path in files:
        import netCDF4

        with netCDF4.Dataset(path) as file:
            file.set_auto_mask(False)
            yield path.stem, Recording.of_blocks(*(file[name][:] for name in _COLUMNS))
    if not files:
        own = own_fields.adaptive_run(run.cache)
        yield "example blast", Recording.of_blocks(*(own[name] for name in _COLUMNS))


def shell(steps: int, root: int, block: int, levels: int, copies: int = 1) -> Recording:
    """The leaves of a mesh that refines round a growing shell. Copies lie side by side."""
    found = []
    for step, radius in enumerate(0.45 * np.linspace(0.1, 1, steps) ** 0.4):
        starts = block * np.indices([root // block] * 3).reshape(3, -1).T
        for level in range(levels):
            cells = (starts[:, :, None] + np.arange(block) + 0.5) / (root << level)
            z, y, x = (
                cells[:, 0, :, None, None],
                cells[:, 1, None, :, None],
                cells[:, 2, None, None],
            )
            wrinkles = 1 + 0.05 * np.sin(9 * x + 5 * y) * np.cos(7 * z - 4 * x)
            gap = wrinkles * np.sqrt((z - 0.45) ** 2 + (y - 0.5) ** 2 + (x - 0.55) ** 2) - radius
            split = (np.abs(gap).min(axis=(1, 2, 3)) < 0.04) & (level + 1 < levels)
            values = (1 + 3 * np.exp(-((gap[~split] / 0.03) ** 2))).astype(np.float32)
            for copy in range(copies):
                own = starts[~split] + (copy * (root << level), 0, 0)
                found.append((np.full(len(own), step), np.full(len(own), level), own, values))
            children = block * np.indices((2, 2, 2)).reshape(3, -1).T
            starts = (2 * starts[split, None] + children).reshape(-1, 3)
    columns = map(np.concatenate, zip(*found, strict=True))
    return Recording.of_blocks((copies * root, root, root), *columns)


def _tilings(shape: tuple[int, ...]) -> dict[str, list[tuple[slice, ...]]]:
    rng = np.random.default_rng(0)

    def uneven(box: tuple[slice, ...]) -> list[tuple[slice, ...]]:
        sides = [side.stop - side.start for side in box]
        axis = int(np.argmax(sides))
        if sides[axis] <= 1.5 * _BLOCK:
            return [box]
        at = box[axis].start + int(rng.integers(sides[axis] // 4, 3 * sides[axis] // 4))
        halves = slice(box[axis].start, at), slice(at, box[axis].stop)
        return [part for half in halves for part in uneven((*box[:axis], half, *box[axis + 1 :]))]

    whole = tuple(slice(0, n) for n in shape)
    even = ([slice(at, at + _BLOCK) for at in range(0, n, _BLOCK)] for n in shape)
    return {"array": [whole], "blocks": list(itertools.product(*even)), "boxes": uneven(whole)}


def _cut(x: np.ndarray, boxes: list[tuple[slice, ...]], form: str) -> Recording:
    """In another order at each step."""
    rng, level = np.random.default_rng(1), _WHOLE if form == "array" else 0
    patches = [
        (step, level, tuple(side.start for side in boxes[i]), x[step, *boxes[i]])
        for step in range(len(x))
        for i in rng.permutation(len(boxes))
    ]
    return Recording(x.shape[1:], x, patches)


def _ours(host: Path, recording: Recording, scratch: Path) -> dict[str, float]:
    files, archive = (scratch / "table", scratch / "cells"), scratch / "patches.bp"
    first = recording.cells.ctypes.data
    rows = [
        (step, level, *start, *values.shape, values.ctypes.data - first, *values.strides)
        for step, level, start, values in recording.patches
    ]
    np.array(rows, np.int64).tofile(files[0])
    recording.cells.tofile(files[1])
    options = f"max_error_of_range={TOLERANCE}, mode=overwrite"
    runs = [
        json.loads(output(host, *files, archive, options, *recording.mesh)) for _ in range(_RUNS)
    ]
    _check(recording, ts.open(archive)["x"])
    record = {key: min(each[key] for each in runs) for key in runs[0]}
    most = max(map(len, recording.steps()))
    return record | {"bytes": directory_bytes(archive), "patches": most}


def _check(recording: Recording, field: Any) -> None:
    for step, given in enumerate(recording.steps()):
        ordered = sorted(given, key=lambda patch: patch[1:3])
        before = np.concatenate([values.ravel() for *_, values in ordered], dtype=np.float64)
        after = np.concatenate([patch.values.ravel() for patch in field.patches(step)])
        if not np.abs(after - before).max() <= TOLERANCE * np.ptp(before):
            raise ArithmeticError(f"step {step} is outside its bound")


def _stacks(recording: Recording, window: int) -> Iterator[np.ndarray]:
    """The blocks of each level in each window, over their step's range. Each block's history is
    in one piece, so that SZ3 can predict it in time."""
    ranges = [np.ptp([values for *_, values in given]) for given in recording.steps()]

    def stack(patch: Any) -> tuple[int, int]:
        return patch[0] // window, patch[1]

    ordered = sorted(recording.patches, key=lambda patch: (stack(patch), patch[2], patch[0]))
    for _, own in itertools.groupby(ordered, stack):
        yield np.stack([values / ranges[step] for step, *_, values in own])


def _sz3(recording: Recording, window: int) -> dict[str, float]:
    peer, stacks = Sz3("absolute"), list(_stacks(recording, window))
    payloads = [peer.compress(stack, TOLERANCE) for stack in stacks]

    def write() -> None:
        for stack in stacks:
            peer.compress(stack, TOLERANCE)

    def read() -> None:
        for payload, stack in zip(payloads, stacks, strict=True):
            peer.decompress(payload, stack.shape, stack.dtype)

    times = {work.__name__: min(cpu_of(work) for _ in range(_RUNS)) for work in (write, read)}
    return times | {"bytes": sum(map(len, payloads))}


def _comparisons(records: Records) -> Iterator[tuple[str, Records, str, Records]]:
    """Each case, its record, and the name and the record of what it is measured against."""
    for case, own in by_case(records).items():
        for rival, words in (("sz3", "SZ3"), ("sz3-window", _ON_WINDOWS)):
            if rival in own:
                yield f"{case}, adaptive", own[OURS], words, own[rival]
        for form, words in (("blocks", f"{_BLOCK}³ blocks"), ("boxes", "uneven boxes")):
            if form in own:
                yield f"{case}, {words}", own[form], "the array", own["array"]
        if case == "scale":
            many, few = own["10"], own["1"]
            yield f"{many['patches']:,} patches", many, f"{few['patches']:,} patches", few


def render(records: Records) -> dict[str, str]:
    rows = [
        [case, rival, number(ours["bytes"] // 1000)]
        + [f"{ours[key] / theirs[key]:.2f}" for key in ("bytes", "write", "read")]
        for case, ours, rival, theirs in _comparisons(records)
    ]
    header = ["Patches", "Beside", "kB", "Bytes ÷", "CPU to write ÷", "CPU to read ÷"]
    return {"patches": table(header, rows, 2)}


def targets(records: Records) -> Iterator[Target]:
    about_ten = {"write": 12, "read": 12, "memory": 12}
    limits: dict[str, dict[str, float]] = {
        "SZ3": {"write": 2, "read": 2},
        _ON_WINDOWS: {"bytes": 1},
        "the array": {"bytes": 1.2, "write": 1.5, "read": 1.5},
    }
    for case, ours, rival, theirs in _comparisons(records):
        for key, limit in limits.get(rival, about_ten).items():
            yield Target(f"{case}: {key} ÷ {rival}", ours[key] / theirs[key], limit)
        if (case, rival) == ("blast, adaptive", "SZ3"):
            yield Target(f"{case}: size", ours["bytes"] / 1000, 2100, " kB")
