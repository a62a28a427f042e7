"""The cost to a compiled solver: a steady `put`, a whole run of the 3-D example, and start-up."""

import json
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean, median

from tuckerstream import installation

from .isolation import cpu_seconds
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
_CLOCKED = ("tks_open", "tks_put", "tks_end_step", "tks_close")
_EXAMPLE_RUNS = 3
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
    yield "example", _whole_runs(run.scratch, archive)


def build(source: Path, directory: Path, *more: object) -> Path:
    """Compile one C or C++ file against the installed library, with optimisation."""
    compiler, program = "cc" if source.suffix == ".c" else "c++", directory / source.stem
    if not shutil.which(compiler):
        raise Unavailable(f"needs {compiler}")
    flags = [*installation.compile_flags(), *installation.link_flags(), "-lm"]
    _output([compiler, "-O3", source, *more, "-o", program, *flags])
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


def _whole_runs(scratch: Path, archive: Path) -> dict:
    """Each run is its own yardstick, as a machine's speed drifts by more than the writer adds."""
    clocks = ["-x", "c", Path(__file__).with_name("clocked.c"), "-x", "none"]
    program = build(_EXAMPLE, scratch, *clocks, *(f"-Wl,--wrap={name}" for name in _CLOCKED))
    runs = []
    for _ in range(_EXAMPLE_RUNS):
        began, cpu = time.perf_counter(), cpu_seconds()
        own = json.loads(_output([program, archive]))
        runs.append({"solver": own, "process": [time.perf_counter() - began, cpu_seconds() - cpu]})
    runs.sort(key=_added)
    return runs[len(runs) // 2] | {"bytes": directory_bytes(archive)}


def _added(example: dict) -> list[float]:
    """The percentages that storing adds to the wall time and to the CPU time."""
    pairs = zip(example["solver"], example["process"], strict=True)
    return [100 * (whole / own - 1) for own, whole in pairs]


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
    whole = [
        ["The solver's own work", *(number(s, 4) for s in example["solver"]), ""],
        [
            "The whole process",
            *(number(s, 4) for s in example["process"]),
            number(example["bytes"]),
        ],
    ]
    whole.append(["Added", *(f"{share:.1f}%" for share in _added(example)), ""])
    return {
        "solver-example": table(["Time of", "Wall time (s)", "CPU (s)", "Bytes"], whole),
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
