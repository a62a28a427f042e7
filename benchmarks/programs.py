"""Building and running the benchmark's compiled hosts."""

import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .isolation import ROOT
from .section import Unavailable

_LONGEST_SECONDS = 900


def output(*command: object, **options: Any) -> str:
    arguments = [str(argument) for argument in command]
    return subprocess.check_output(arguments, text=True, timeout=_LONGEST_SECONDS, **options)


def require(*programs: str) -> None:
    if missing := [program for program in programs if not shutil.which(program)]:
        raise Unavailable(f"needs {' and '.join(missing)}")


def build(
    source: Path,
    directory: Path,
    python: Path | None = None,
    compiler: str = "cc",
    flags: Sequence[object] = (),
) -> Path:
    """Compile one file against the library in this environment, or in that of `python`."""
    require(compiler)
    ours = output(python or sys.executable, "-m", "tuckerstream", "config", "--cflags", "--libs")
    program = directory / source.stem
    output(compiler, "-O3", source, *flags, "-o", program, *shlex.split(ours), "-lm")
    return program


def build_example(name: str, directory: Path, *flags: object) -> Path:
    """One of the solvers in examples/cpp, as fast as the compiler can make it for this machine."""
    source = ROOT / "examples" / "cpp" / f"{name}.cpp"
    return build(source, directory, compiler="c++", flags=["-march=native", *flags])
