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

from .. import installation
from .common import Exit, Subparsers, add_command, format_bytes, tell


@dataclass(frozen=True)
class _Language:
    name: str
    source: str
    variable: str = ""  # names the compiler, as for make
    compiler: str = ""
    package: str = ""


_LANGUAGES = (
    _Language("C", "c/heat.c", "CC", "cc", "gcc"),
    _Language("Fortran", "fortran/heat.f90", "FC", "gfortran", "gfortran"),
    _Language("Python", "python/heat.py"),
)
_ROW = "{:<9}{:>6}{:>10}{:>10}{:>8}{:>13}{:>11}{:>9}{:>9}"


class _FailedError(Exception):
    pass


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(
        subparsers,
        "demo",
        "run the example solvers through the library, and check their archives",
        details="A language is skipped if its compiler is missing. CC and FC choose the compilers.",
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
    print("One convection solver, in each language. It runs twice: compressing, and storing the")
    print("exact values, against which every step of the compressed archive is then checked.\n")
    print(
        _ROW.format(
            *[
                "solver",
                "steps",
                "raw",
                "stored",
                "ratio",
                "worst error",
                "tolerance",
                "run",
                "read",
            ]
        )
    )
    outcome = Exit.OK
    with tempfile.TemporaryDirectory(prefix="tuckerstream-demo-") as name:
        scratch = Path(name)
        for language in _LANGUAGES:
            archive = (args.keep or scratch).absolute() / f"{language.name.lower()}.bp"
            try:
                if command := _build(language, scratch):
                    _show(language, command, archive, scratch / "exact.bp")
            except _FailedError as failure:
                tell("error", f"the {language.name} solver {failure}")
                outcome = Exit.FAILED
    print("\nThe error is a step's relative 2-norm. The run includes solving and start-up.")
    print(f"The solvers are in {installation.share_dir() / 'examples'}")
    return outcome


def _build(language: _Language, scratch: Path) -> list[str] | None:
    """The command that runs this language's solver, or None if it is skipped."""
    source = str(installation.share_dir() / "examples" / language.source)
    if not language.compiler:
        return [sys.executable, source]
    compiler = shlex.split(os.environ.get(language.variable, "")) or [language.compiler]
    if not shutil.which(compiler[0]):
        print(
            f"{language.name:<9}skipped: there is no {compiler[0]}. Install it (Debian: apt-get "
            f"install {language.package}), or set {language.variable}."
        )
        return None
    fortran = language.name == "Fortran"
    ours = [str(installation.fortran_source())] if fortran else installation.compile_flags()
    program = str(scratch / language.name)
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


def _show(language: _Language, command: list[str], archive: Path, exact: Path) -> None:
    import numpy as np

    from ..archive import open as open_archive

    began = time.perf_counter()
    _execute("failed", [*command, str(archive)], exact.parent)
    running = time.perf_counter() - began
    _execute("failed", [*command, str(exact)], exact.parent, TUCKERSTREAM_OPTIONS="T.exact=true")

    began = time.perf_counter()
    with open_archive(archive) as stored:
        values, tolerance, size = stored["T"][:], stored["T"].tolerance, stored.nbytes
    reading = time.perf_counter() - began
    with open_archive(exact) as stored:
        original = stored["T"][:]
    error, norm = (np.linalg.norm(steps, axis=(1, 2)) for steps in (values - original, original))
    worst = (error / norm).max()

    sizes = format_bytes(values.nbytes), format_bytes(size), f"{values.nbytes / size:.0f}x"
    errors = f"{worst:.3e}", f"{tolerance:.0e}"
    times = f"{running:.2f} s", f"{reading:.2f} s"
    print(_ROW.format(language.name, len(values), *sizes, *errors, *times), flush=True)
    if not worst <= tolerance:
        raise _FailedError(f"stored a step with error {worst:.6e}, above the tolerance")
