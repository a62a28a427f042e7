"""Build C, C++, Fortran and MPI programs against the installed package, as a user would.

A missing tool skips the calling test, with the command that installs it.
"""

import atexit
import functools
import shutil
import subprocess
import tempfile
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
_WARNINGS = ["-O1", "-Wall", "-Wextra", "-Werror"]
_FLANGS = ("flang-new-19", "flang-19", "flang-new", "flang")


def require(language):
    """The compiler for "c", "c++" or "fortran"."""
    command, package = _COMPILERS[language]
    return shutil.which(command) or pytest.skip(f"needs {command}: apt-get install {package}")


def require_flang():
    found = next(filter(None, map(shutil.which, _FLANGS)), None)
    return found or pytest.skip("needs flang: apt-get install flang-19")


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


def wrapper(language, mpi=None):
    """That MPI's compiler."""
    return _WRAPPERS[language] + _mpi_suffix(require_mpi(mpi))


@functools.cache
def _fortran_module(compiler, *flags):
    """A directory with the compiled module, which takes seconds and so is shared."""
    from tuckerstream import installation

    directory = tempfile.TemporaryDirectory(prefix="tuckerstream-module-")
    _compile([compiler, *flags, "-fPIC", "-c", installation.fortran_source()], directory.name)
    atexit.register(directory.cleanup)
    return Path(directory.name)


def _compile(command, directory):
    done = subprocess.run(command, cwd=directory, capture_output=True, text=True)
    assert done.returncode == 0, f"{command} fails:\n{done.stderr}"


def build(source, directory, *, mpi=None, flags=(), link=True, flang=False):
    """Compile one source file in `directory`, with warnings as errors, and return the program.

    `mpi` is one of `MPIS`, or True for any. `flags` come last, so they may name libraries.
    With `link=False` the program gets the header but not the library.
    """
    from tuckerstream import installation

    source, directory = Path(source).resolve(), Path(directory)
    language = _LANGUAGES[source.suffix]
    compiler = require_flang() if flang else require(language)
    strict = ["-Werror"] if flang else [*_STANDARDS[language], *_WARNINGS]
    ours = installation.compile_flags()
    if language == "fortran":
        own = [flag for flag in flags if flag.startswith(("-fdefault", "-fcheck"))]
        module = _fortran_module(compiler, *strict, *own)
        ours = [f"-I{module}", module / "tuckerstream.o"]
    if mpi:
        compiler = wrapper(language, None if mpi is True else mpi)
    directory.mkdir(parents=True, exist_ok=True)
    program = directory / source.stem
    libraries = [*(installation.link_flags() if link else []), "-lm"]
    _compile([compiler, *strict, *ours, source, "-o", program, *libraries, *flags], directory)
    return program
