"""The worst jump in the cost of a cell between two inputs that hardly differ."""

import itertools
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .flow_fields import STREAM, fronts, mosaic, solved
from .markdown import extents, power, table
from .net_time import BOUNDS, NetTimer, least, usual_limit
from .section import TOLERANCE, Measurements, Records, Run, Target

_COSTS = {"bytes": "Bytes", "write": "Time to write", "read": "Time to read"}
_CLIFF = 1.5
_REPEATS = 2  # further runs of two neighbours whose times differ by a cliff, in case it is noise
_STEPS, _SIDE = 32, 32  # of a block, but for the extent that is swept
_RUNGS = 12  # of the ladder of bounds, from ten times the usual one to a tenth of it


class Probe(NamedTuple):
    label: str
    x: np.ndarray
    share: float = TOLERANCE


def _box(x: np.ndarray, steps: int, *space: int) -> Probe:
    """From the middle of the field."""
    sides = (
        slice(max(n - m, 0) // 2, (n + m) // 2) for n, m in zip(x.shape[1:], space, strict=True)
    )
    box = np.ascontiguousarray(x[:steps, *sides])
    return Probe(extents(box.shape), box)


def sweeps(x: np.ndarray) -> Iterator[tuple[str, list[Probe]]]:
    """What is swept, and inputs of which each is next to the one before."""
    wide, cube = x.shape[-1], [_SIDE] * 3
    for n in (4, 8, 16):
        yield "shape", [_box(x, _STEPS, m, wide, wide) for m in (n, n + 1)]
    yield "shape", [_box(x, _STEPS, wide, wide, m) for m in (7, 8, 9)]
    yield "shape", [_box(x, _STEPS, _SIDE, _SIDE, _SIDE + more) for more in (-1, 0, 1)]
    plane = mosaic(x[: _STEPS // 4])
    rows, columns = plane.shape[1:]
    yield "shape", [_box(plane, _STEPS, m, columns) for m in (rows - 1, rows)]
    for n in (16, 24, 32):
        yield "length", [_box(x, m, *cube) for m in (n, n + 1)]

    block = _box(x, _STEPS, *cube).x
    shares = np.geomspace(10 * TOLERANCE, TOLERANCE / 10, _RUNGS + 1).tolist()
    yield "bound", [Probe(power(share, 2), block, share) for share in shares]
    always, once = block.copy(), block.copy()
    always[:, 1, 2, 3] = once[len(once) // 2, 1, 2, 3] = np.nan
    masks = {"a cell missing": always, "no mask": block, "a cell missing once": once}
    yield "mask", [Probe(*item) for item in masks.items()]


def jump(a: dict, b: dict, cost: str) -> float:
    low, high = sorted(r[cost] / r["cells"] for r in (a, b))
    return high / low if low > 0 else math.inf  # a time can vanish in the fixed cost's noise


def measure(run: Run) -> Measurements:
    timer = NetTimer(run.scratch, time.process_time)  # the storage process would only add noise
    for data in (run.cubes["dense/block"], solved(run, STREAM), fronts(run)):
        x = data.for_us()
        for option, (index, (kind, probes)) in itertools.product(BOUNDS, enumerate(sweeps(x))):
            unit = usual_limit(option, x, 1)
            jobs = [(p.x, unit._replace(value=unit.value * p.share)) for p in probes]
            found = [timer(*job) | {"cells": job[0].size} for job in jobs]
            for _ in range(_REPEATS):
                for i in _doubtful(found):
                    found[i] = least([found[i], timer(*jobs[i])])
            points = {probe.label: r for probe, r in zip(probes, found, strict=True)}
            yield f"{data.name}, {option}: {index}", {"kind": kind, "points": points}


def _doubtful(found: list[dict]) -> set[int]:
    return {
        j
        for i, pair in enumerate(itertools.pairwise(found))
        if max(jump(*pair, "write"), jump(*pair, "read")) > _CLIFF
        for j in (i, i + 1)
    }


def jumps(records: Records) -> dict[tuple[str, str], list[tuple[float, str]]]:
    """For each kind of sweep and each cost, the factors and where they are, the worst first."""
    found: dict[tuple[str, str], list[tuple[float, str]]] = {}
    for (key, record), cost in itertools.product(records.items(), _COSTS):
        name, option = key.partition(": ")[0].split(", ")
        for (one, a), (other, b) in itertools.pairwise(record["points"].items()):
            where = f"`{name}`, `{option}`: {one} to {other}"
            found.setdefault((record["kind"], cost), []).append((jump(a, b, cost), where))
    return {key: sorted(own, reverse=True) for key, own in found.items()}


def _count(own: list[tuple[float, str]]) -> str:
    return f"{sum(factor > _CLIFF for factor, _ in own)} of {len(own)}"


def render(records: Records) -> dict[str, str]:
    rows = [
        [kind.capitalize(), _COSTS[cost], own[0][1], f"{own[0][0]:.2f}", _count(own)]
        for (kind, cost), own in jumps(records).items()
    ]
    header = ["Swept", "Cost of a cell", "Worst pair", "Factor", f"Pairs above {_CLIFF}"]
    return {"cliffs": table(header, rows, 3)}


def targets(records: Records) -> Iterator[Target]:
    for (kind, cost), ((factor, where), *_) in jumps(records).items():
        yield Target(f"Worst jump by {kind}, {cost}: {where}", factor, _CLIFF)
