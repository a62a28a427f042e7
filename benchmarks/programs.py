"""Building and running the benchmark's compiled hosts."""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from .section import Unavailable

_LONGEST_SECONDS = 900


def output(*command: object, **options: Any) -> str:
    arguments = [str(argument) for argument in command]
    return subprocess.check_output(arguments, text=True, timeout=_LONGEST_SECONDS, **options)


def require(*programs: str) -> None:
    if missing := [program for program in programs if not shutil.which(program)]:
        raise Unavailable(f"needs {' and '.join(missing)}")


def build(source: Path, directory: Path, python: Path | None = None, compiler: str = "cc") -> Path:
    """Compile one C file against the library in this environment, or in that of `python`."""
    require(compiler)
    flags = output(python or sys.executable, "-m", "tuckerstream", "config", "--cflags", "--libs")
    output(compiler, "-O3", source, "-o", directory / source.stem, *shlex.split(flags), "-lm")
    return directory / source.stem
