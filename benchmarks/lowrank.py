"""Synthetic fields of low rank, which are the method's best case."""

import json
import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path
from statistics import fmean, median

from tuckerstream.testing import sine_waves

from .bounds import Limit
from .fields import Steps, low_rank
from .isolation import Meter, isolated
from .markdown import extents, megabytes, number, power
from .programs import build, output
from .section import OURS, RELEASE, Measurements, Records, Run, Target, by_case
from .trials import directory_bytes, load_package

_CELLS, _STEPS, _SETTLED = 192, 64, 32
_GHOSTS = {"steady": 0, "steady in ghost cells": 2}


@dataclass(frozen=True)
class Generated:
    """A run that is made step by step. Every `stride`-th step is read back and checked."""

    label: str
    steps: Callable[[], Steps]
    tolerance: float
    variable_axis: int | None = None
    stride: int = 1


_SINE_WAVES = Generated("The paper's sine waves", sine_waves, 1e-2)
COMBUSTION = Generated(
    "The shape and ranks of the paper's combustion data",
    partial(low_rank, 268, (33, 672, 672), (44, 24, 140, 128)),
    1e-2,
    variable_axis=0,
    stride=16,
)


def measure(run: Run) -> Measurements:
    for method in run.chosen(OURS, RELEASE):
        program = build(Path(__file__).with_name("steady.c"), run.scratch, run.python(method))
        for case, ghosts in _GHOSTS.items():
            yield f"{case}: {method}", steady_state(program, run.scratch / "s.bp", _CELLS, ghosts)
    yield from measure_generated(run, "sine waves", _SINE_WAVES)


def steady_state(program: Path, archive: Path, cells: int, ghosts: int) -> dict:
    """Seconds for a step of a compiled host, once the factors have settled."""
    printed = json.loads(output(program, archive, "tolerance=1e-3", cells, ghosts, _STEPS))
    put, cpu, memcpy = zip(*printed["steps"], strict=True)
    if printed["error"] > 1e-3:
        raise AssertionError(f"the last step has the error {printed['error']}")
    nbytes = directory_bytes(archive)
    shutil.rmtree(archive)
    steady = {"put": fmean(put[_SETTLED:]), "cpu": fmean(cpu[_SETTLED:]), "memcpy": median(memcpy)}
    return steady | {"close": printed["close"], "error": printed["error"], "bytes": nbytes}


def measure_generated(run: Run, case: str, field: Generated) -> Measurements:
    for method in run.chosen(OURS, RELEASE):
        path = run.scratch / "generated.bp"
        yield f"{case}: {method}", isolated(_write, field, path, python=run.python(method))
        shutil.rmtree(path)


def _write(field: Generated, path: Path) -> dict:
    """The generator's time is left out. Nothing is warmed up, so the memory includes new code."""
    ts, steps = load_package(), field.steps()
    first, generating, kept = next(steps), 0.0, []
    options = {"fields": {"u": {"variable_axis": field.variable_axis}}}
    meter = Meter()
    with ts.Writer(path, tolerance=field.tolerance, **options) as writer:
        mark = time.thread_time()
        for step in chain([first], steps):
            generating += time.thread_time() - mark
            writer.push({"u": step})
            mark = time.thread_time()
    record, stats = meter.read(), writer.stats()
    with ts.open(path) as archive:
        for t, step in islice(enumerate(field.steps()), 0, None, field.stride):
            pair = (x[None] if field.variable_axis is None else x for x in (step, archive["u"][t]))
            kept.append(Limit("tolerance", field.tolerance).check(*pair))
    return record | {
        "label": f"{field.label}, {extents((stats.steps, *first.shape))}",
        "tolerance": field.tolerance,
        "cpu": record["cpu"] - generating,
        "raw": stats.raw_bytes,
        "bytes": directory_bytes(path),
        "share": max(kept),
    }


def describe(r: dict) -> str:
    return (
        f"{r['label']}, at {power(r['tolerance'])}: {number(round(r['raw'] / 1e6))} MB become"
        f" {megabytes(r['bytes'])} MB in {number(r['cpu'], 2)} CPU seconds,"
        f" with {megabytes(r['memory'])} MB of added memory."
    )


def render(records: Records) -> dict[str, str]:
    lines = []
    plain, ghosted = (records.get(f"{case}: {OURS}") for case in _GHOSTS)
    if plain and ghosted:
        lines.append(
            f"- Rank 16 in every mode, {_CELLS}³ float64 cells, from C: a steady `put` takes"
            f" {plain['put'] / plain['memcpy']:.1f} times as long as a `memcpy`,"
            f" or {ghosted['put'] / ghosted['memcpy']:.1f} times inside ghost cells."
        )
    if waves := records.get(f"sine waves: {OURS}"):
        lines.append(f"- {describe(waves)}")
    return {"lowrank": "\n".join(lines)}


def targets(records: Records) -> Iterator[Target]:
    for case, methods in by_case(records).items():
        for what in ("put", "cpu", "bytes"):
            if OURS in methods and what in methods.get(RELEASE, {}):
                ratio = methods[OURS][what] / methods[RELEASE][what]
                yield Target(f"{case}: {what} ÷ release", ratio, 1)
