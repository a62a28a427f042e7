"""`tuckerstream demo`: build the example solvers, run them, and check what they stored."""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import installation
from .common import Exit, Subparsers, add_command, format_bytes, tell

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from ..archive import Archive


@dataclass(frozen=True)
class _Solver:
    name: str
    source: str
    variable: str = ""  # names the compiler, as for make
    compiler: str = ""
    package: str = ""


_SOLVERS = (
    _Solver("C", "c/heat.c", "CC", "cc", "gcc"),
    _Solver("Fortran", "fortran/heat.f90", "FC", "gfortran", "gfortran"),
    _Solver("Python", "python/heat.py"),
    _Solver("Adaptive", "cpp/blast.cpp", "CXX", "c++", "g++"),
)
_COLUMNS = ("solver", "steps", "raw", "stored", "ratio", "worst error", "tolerance", "run", "read")
_ROW = "{:<9}{:>6}{:>10}{:>10}{:>8}{:>13}{:>11}{:>9}{:>9}"


class _FailedError(Exception):
    pass


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(
        subparsers,
        "demo",
        "run the example solvers through the library, and check their archives",
        details="A solver is skipped if its compiler is missing. CC, CXX and FC choose them.",
        examples="""
            tuckerstream demo
            tuckerstream demo --keep demo && tuckerstream info demo/c.bp
            """,
    )
    parser.add_argument("--keep", metavar="DIR", type=Path, help="leave the archives in a new DIR")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> Exit:
    if args.keep:
        args.keep.mkdir(parents=True)
    print("One convection solver in three languages, and a blast wave on an adaptive mesh in C++.")
    print("Each runs twice: compressing, and storing the exact values. Every step of the")
    print("compressed archive is then checked against those.\n")
    print(_ROW.format(*_COLUMNS))
    outcome = Exit.OK
    with tempfile.TemporaryDirectory(prefix="tuckerstream-demo-") as name:
        scratch = Path(name)
        for solver in _SOLVERS:
            archive = (args.keep or scratch).absolute() / f"{solver.name.lower()}.bp"
            try:
                if command := _build(solver, scratch):
                    _show(solver, command, archive, scratch / "exact.bp")
            except _FailedError as failure:
                tell("error", f"the {solver.name} solver {failure}")
                outcome = Exit.FAILED
    print("\nThe error is a step's relative 2-norm. The run includes solving and start-up.")
    print(f"The solvers are in {installation.share_dir() / 'examples'}")
    return outcome


def _build(solver: _Solver, scratch: Path) -> list[str] | None:
    """The command that runs this solver, or None if it is skipped."""
    source = str(installation.share_dir() / "examples" / solver.source)
    if not solver.compiler:
        return [sys.executable, source]
    compiler = shlex.split(os.environ.get(solver.variable, "")) or [solver.compiler]
    if not shutil.which(compiler[0]):
        print(
            f"{solver.name:<9}skipped: there is no {compiler[0]}. Install it (Debian: apt-get "
            f"install {solver.package}), or set {solver.variable}."
        )
        return None
    fortran = solver.name == "Fortran"
    ours = [str(installation.fortran_source())] if fortran else installation.compile_flags()
    program = str(scratch / solver.name)
    link = [*installation.link_flags(), "-lm"]
    _execute("does not build", [*compiler, "-O2", *ours, source, *link, "-o", program], scratch)
    return [program]


def _execute(failure: str, command: list[str], directory: Path, **variables: str) -> None:
    environment = os.environ | variables
    done = subprocess.run(
        command, cwd=directory, env=environment, stderr=subprocess.PIPE, errors="replace"
    )
    if done.returncode:
        raise _FailedError(f"{failure}: {shlex.join(command)}\n{done.stderr.rstrip()}")
    sys.stderr.write(done.stderr)


def _show(solver: _Solver, command: list[str], archive: Path, exact: Path) -> None:
    import numpy as np

    from ..archive import open as open_archive

    began = time.perf_counter()
    _execute("failed", [*command, str(archive)], exact.parent)
    running = time.perf_counter() - began
    _execute("failed", [*command, str(exact)], exact.parent, TUCKERSTREAM_OPTIONS="exact")

    began = time.perf_counter()
    with open_archive(archive) as stored:
        read, steps, size = _cells(stored), len(stored.times), stored.nbytes
        tolerance = min(field.tolerance for field in stored.values())
    reading = time.perf_counter() - began
    with open_archive(exact) as stored:
        pairs = zip(read, _cells(stored), strict=True)
    worst = np.max([np.linalg.norm(ours - true) / np.linalg.norm(true) for ours, true in pairs])

    raw = sum(cells.nbytes for cells in read)
    sizes = format_bytes(raw), format_bytes(size), f"{raw / size:.0f}x"
    errors = f"{worst:.3e}", f"{tolerance:.0e}"
    times = f"{running:.2f} s", f"{reading:.2f} s"
    print(_ROW.format(solver.name, steps, *sizes, *errors, *times), flush=True)
    if not worst <= tolerance:
        raise _FailedError(f"stored a step with error {worst:.6e}, above the tolerance")


def _cells(archive: "Archive") -> list["NDArray[Any]"]:
    """Of each step of each field. A plain array reads as one patch."""
    import numpy as np

    return [
        np.concatenate([patch.values.ravel() for patch in field.patches(step)])
        for _, field in sorted(archive.items())
        for step in range(len(field))
    ]
