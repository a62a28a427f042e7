"""Build C, C++, Fortran and MPI programs against the installed package, as a user would.

A missing tool skips the calling test, with the command that installs it.
"""

import functools
import shutil
import subprocess
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
MPIS = ("openmpi", "mpich")

_LANGUAGES = {".c": "c", ".cpp": "c++", ".f90": "fortran", ".F90": "fortran"}
_COMPILERS = {"c": ("cc", "gcc"), "c++": ("c++", "g++"), "fortran": ("gfortran", "gfortran")}
_WRAPPERS = {"c": "mpicc", "c++": "mpicxx", "fortran": "mpif90"}
_STANDARDS = {
    "c": ["-std=c99", "-pedantic"],
    "c++": ["-std=c++17", "-pedantic", "-DOMPI_SKIP_MPICXX", "-DMPICH_SKIP_MPICXX"],
    "fortran": ["-std=f2018"],
}


def require(language):
    """The compiler for "c", "c++" or "fortran"."""
    command, package = _COMPILERS[language]
    return shutil.which(command) or pytest.skip(f"needs {command}: apt-get install {package}")


@functools.cache
def _mpi_suffix(mpi):
    """What follows the names of that MPI's commands: Debian keeps several MPIs side by side."""
    if shutil.which(f"mpicc.{mpi}") and shutil.which(f"mpiexec.{mpi}"):
        return f".{mpi}"
    if shutil.which("mpicc") and shutil.which("mpiexec"):
        version = subprocess.run(["mpiexec", "--version"], capture_output=True, text=True).stdout
        if ("HYDRA" in version) == (mpi == "mpich"):
            return ""
    return None


def require_mpi(mpi=None):
    """The name of that MPI, or of the first one that is installed."""
    wanted = [mpi] if mpi else MPIS
    for name in wanted:
        if _mpi_suffix(name) is not None:
            return name
    packages = {"openmpi": "openmpi-bin libopenmpi-dev", "mpich": "mpich libmpich-dev"}
    pytest.skip(f"needs MPI: apt-get install {packages[wanted[0]]}")


def mpiexec(ranks, mpi=None):
    """The start of a command line that runs a program on that many ranks."""
    mpi = require_mpi(mpi)
    flags = ["--allow-run-as-root", "--oversubscribe"] if mpi == "openmpi" else []
    return [shutil.which("mpiexec" + _mpi_suffix(mpi)), *flags, "-n", str(ranks)]


def build(source, directory, *, mpi=None, flags=(), link=True):
    """Compile one source file in `directory`, with warnings as errors, and return the program.

    `mpi` is one of `MPIS`, or True for any. `flags` come last, so they may name libraries.
    With `link=False` the program gets the header but not the library.
    """
    from tuckerstream import installation

    source, directory = Path(source).resolve(), Path(directory)
    language = _LANGUAGES[source.suffix]
    compiler = require(language)
    if mpi:
        compiler = _WRAPPERS[language] + _mpi_suffix(require_mpi(None if mpi is True else mpi))
    directory.mkdir(parents=True, exist_ok=True)
    program = directory / source.stem
    command = [
        compiler,
        *_STANDARDS[language],
        *("-O1", "-Wall", "-Wextra", "-Werror"),
        *installation.compile_flags(),
        *([installation.fortran_source()] if language == "fortran" else []),
        source,
        *("-o", program),
        *(installation.link_flags() if link else []),
        "-lm",
        *flags,
    ]
    done = subprocess.run(command, cwd=directory, capture_output=True, text=True)
    assert done.returncode == 0, f"{source.name} does not build:\n{done.stderr}"
    return program
