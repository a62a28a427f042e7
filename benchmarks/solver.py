"""The cost to a compiled solver: a steady `put`, a whole run of the 3-D example, and start-up."""

import json
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean, median

from tuckerstream import installation

from .isolation import cpu_seconds, timed
from .markdown import number, power, table
from .methods import directory_bytes
from .section import Measurements, Records, Run, Target, Unavailable

_CELLS, _STEPS, _SETTLED = 192, 80, 32
_STEADY = {  # ghost cells on each side, threads, and the most that put may cost in memcpys
    "Contiguous": (0, 1, 3),
    "Inside two layers of ghost cells": (2, 1, 4),
    "Contiguous, `threads=2`": (0, 2, None),
}
_EXAMPLE = Path(__file__).parents[1] / "examples" / "cpp" / "vortex.cpp"
_INTERVALS = {"No output": 0, "Every tenth step stored": 10}
_EXAMPLE_STEPS, _EXAMPLE_CELLS, _EXAMPLE_RUNS = 200, 48, 2  # the first two are its defaults
_PYTHON_START = """
import sys, time
import numpy
began = time.perf_counter()
from tuckerstream import Writer
imported = time.perf_counter()
with Writer(sys.argv[1], tolerance=1e-3, mode="overwrite"):
    print(imported - began, time.perf_counter() - imported)
"""


def measure(run: Run) -> Measurements:
    steady, archive = build(Path(__file__).with_name("steady.c"), run.scratch), run.scratch / "s.bp"
    for label, (ghosts, threads, _) in _STEADY.items():
        yield label, steady_state(steady, archive, _CELLS, ghosts, threads)
    yield "start", _start_up(steady, archive)
    yield "example", _whole_runs(build(_EXAMPLE, run.scratch), archive)


def build(source: Path, directory: Path) -> Path:
    """Compile one C or C++ file against the installed library, with optimisation."""
    compiler, program = "cc" if source.suffix == ".c" else "c++", directory / source.stem
    if not shutil.which(compiler):
        raise Unavailable(f"needs {compiler}")
    flags = [*installation.compile_flags(), *installation.link_flags(), "-lm"]
    _output([compiler, "-O3", source, "-o", program, *flags])
    return program


def _output(command: Sequence[object]) -> str:
    return subprocess.check_output([str(argument) for argument in command], text=True)


def _run_steady(program: Path, archive: Path, threads: int, *sizes: int) -> dict:
    options = f"tolerance=1e-3, mode=overwrite, threads={threads}"
    return json.loads(_output([program, archive, options, *sizes]))


def steady_state(program: Path, archive: Path, cells: int, ghosts: int, threads: int) -> dict:
    printed = _run_steady(program, archive, threads, cells, ghosts, _STEPS)
    put, cpu, memcpy = zip(*printed["steps"], strict=True)
    return {
        "put": fmean(put[_SETTLED:]),
        "cpu": fmean(cpu[_SETTLED:]),
        "memcpy": median(memcpy),
        "first": put[0],
        "close": printed["close"],
        "error": printed["error"],
    }


def _whole_runs(program: Path, archive: Path) -> dict:
    """The fastest runs: a disturbance only adds time, and may add more than the writer does."""
    runs = {label: [] for label in _INTERVALS}
    for _ in range(_EXAMPLE_RUNS):
        for label, every in _INTERVALS.items():
            cpu = cpu_seconds()
            wall = timed(_output, [program, archive, _EXAMPLE_STEPS, _EXAMPLE_CELLS, every])
            runs[label].append((wall, cpu_seconds() - cpu))
    return {"bytes": directory_bytes(archive), "seconds": [min(done) for done in runs.values()]}


def _added(example: dict) -> list[float]:
    """The percentages that storing adds to the wall time and to the CPU time."""
    return [100 * (stored / bare - 1) for bare, stored in zip(*example["seconds"], strict=True)]


def _start_up(steady: Path, archive: Path) -> dict:
    compiled = [_run_steady(steady, archive, 1, 8, 0, 1)["open"] for _ in range(5)]
    python = [_output([sys.executable, "-c", _PYTHON_START, archive]).split() for _ in range(5)]
    imports, opening = (median(map(float, column)) for column in zip(*python, strict=True))
    return {
        "C or Fortran: the first `tks_open`, which starts Python, NumPy and the worker": median(
            compiled
        ),
        "Python: importing the writer, after NumPy": imports,
        "Python: `ts.Writer(...)`, which starts the worker": opening,
    }


def render(records: Records) -> dict[str, str]:
    steady = [
        [
            label,
            *(number(1e3 * r[what]) for what in ("put", "cpu", "memcpy")),
            f"{r['put'] / r['memcpy']:.2f}×",
            number(1e3 * r["first"]),
            number(1e3 * r["close"]),
            power(r["error"], 2),
        ]
        for label, r in records.items()
        if label in _STEADY
    ]
    header = ["Array", "In `put` (ms)", "CPU (ms)", "`memcpy` (ms)", "`put` ÷ `memcpy`"]
    header += ["First `put` (ms)", "`close` (ms)", "Last step's error"]
    start = [[what, number(1e3 * seconds, 2)] for what, seconds in records["start"].items()]
    example = records["example"]
    runs = zip(_INTERVALS, example["seconds"], ("", number(example["bytes"])), strict=True)
    whole = [[label, *(number(s, 4) for s in seconds), nbytes] for label, seconds, nbytes in runs]
    whole.append(["Added", *(f"{share:.1f}%" for share in _added(example)), ""])
    return {
        "solver-example": table(["Run", "Wall time (s)", "CPU (s)", "Bytes"], whole),
        "solver-steady": table(header, steady),
        "solver-start": table(["Start-up", "ms"], start),
    }


def targets(records: Records) -> Iterator[Target]:
    for label, (*_, limit) in _STEADY.items():
        if limit:
            ratio = records[label]["put"] / records[label]["memcpy"]
            yield Target(f"Steady state, {label.lower()}: `put` ÷ `memcpy`", ratio, limit)
    case = "The 3-D example, storing every tenth step: added run time"
    yield Target(case, _added(records["example"])[0], 5, "%")
