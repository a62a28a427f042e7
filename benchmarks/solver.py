"""The cost to a compiled solver: a steady `put`, a whole run of the 3-D example, and start-up."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean, median

from tuckerstream import installation

from .markdown import number, power, table
from .section import Measurements, Records, Run, Target, Unavailable

_CELLS, _STEPS, _SETTLED = 192, 80, 32
_STEADY = {  # ghost cells on each side, threads, and the most that put may cost in memcpys
    "Contiguous": (0, 1, 3),
    "Inside two layers of ghost cells": (2, 1, 4),
    "Contiguous, `threads=2`": (0, 2, None),
}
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


def build(source: Path, directory: Path) -> Path:
    """Compile one source file against the installed library, with optimisation."""
    fortran = source.suffix == ".f90"
    compiler = "gfortran" if fortran else "cc"
    if not shutil.which(compiler):
        raise Unavailable(f"it needs {compiler}")
    program, module = directory / source.stem, [installation.fortran_source()] * fortran
    flags = [*installation.compile_flags(), *installation.link_flags(), "-lm"]
    _output([compiler, "-O3", *module, source, "-o", program, *flags], directory)
    return program


def _output(command: Sequence[object], directory: os.PathLike | None = None) -> str:
    arguments = [str(argument) for argument in command]
    return subprocess.run(
        arguments, cwd=directory, stdout=subprocess.PIPE, text=True, check=True
    ).stdout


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
    return {
        "solver-steady": table(header, steady),
        "solver-start": table(["Start-up", "ms"], start),
    }


def targets(records: Records) -> Iterator[Target]:
    for label, (*_, limit) in _STEADY.items():
        if limit:
            ratio = records[label]["put"] / records[label]["memcpy"]
            yield Target(f"Steady state, {label.lower()}: `put` ÷ `memcpy`", ratio, limit)
