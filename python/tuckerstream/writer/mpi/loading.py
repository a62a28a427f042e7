"""Bringing mpi4py together with the MPI that the host, or its launcher, has chosen."""

import contextlib
import ctypes
import importlib.util
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ... import installation
from ...errors import InputError, MissingDependencyError

_WHEEL_MPICH = "libmpi.so.12"  # the name under which mpi4py's wheel looks for MPICH
_DEBIAN_MPICH = "libmpich.so.12"
# Cray names its MPICH after the compiler: libmpi_cray.so.12, libmpi_gnu_123.so.12 and so on.
_CRAY_MPICH = re.compile(r"libmpi(ch)?_\w+\.so\.12(\.\d+)*")
_OPEN_MPI = "libmpi.so.40"
# MPI 5 has a standard binary interface, which any MPI may offer in a library of this name.
_STANDARD_ABI = re.compile(r"libmpi_abi\.so(\.\d+)*")
_MPIEXEC_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_SLURM_SIZES = ("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")


def comm_from_handle(handle: int) -> Any:
    """The communicator behind a compiled host's Fortran handle. Its MPI is left as it is."""
    mpi = _import(initialize=False, finalize=False, errors="default")
    if not mpi.Is_initialized() or mpi.Is_finalized():
        raise InputError(
            "MPI is not running. Open the writer after MPI_Init and before MPI_Finalize. If you "
            f"did, mpi4py has loaded another MPI than the solver's. {_how_to_rebuild('mpicc')}"
        )
    try:
        with _errors_returned(mpi.COMM_WORLD, mpi), _errors_returned(mpi.COMM_SELF, mpi):
            return mpi.Comm.f2py(handle)
    except mpi.Exception:
        raise InputError(
            f"{handle} is not a communicator. In C, pass MPI_Comm_c2f(comm), or with the MPI 5 "
            "ABI MPI_Comm_toint(comm). Under mpi_f08, pass comm%MPI_VAL."
        ) from None


@contextlib.contextmanager
def _errors_returned(comm: Any, mpi: Any) -> Iterator[None]:
    """A bad handle is an error of the world, or of COMM_SELF, which by default ends the job."""
    handler = comm.Get_errhandler()
    comm.Set_errhandler(mpi.ERRORS_RETURN)
    try:
        yield
    finally:
        comm.Set_errhandler(handler)
        handler.Free()


def world() -> Any:
    """For our own commands: all ranks if a launcher has started several, or else None."""
    if launched_ranks() < 2:
        return None
    own = os.path.exists(os.path.join(sys.prefix, "lib", _WHEEL_MPICH))
    chosen = own or "OMPI_COMM_WORLD_SIZE" in os.environ or "MPI4PY_LIBMPI" in os.environ
    if not chosen and _mpi4py_is_the_wheel():
        # Left to itself, mpi4py takes the system's default MPI, whichever launcher this is.
        # PMI is MPICH's protocol. PMIx may be either's, and then only a loaded module tells.
        names = _mpichs_on_the_path()
        if "PMI_SIZE" in os.environ:
            names = [_WHEEL_MPICH, *names, _DEBIAN_MPICH]
        any(_load(name) for name in names)
    mpi = _import()
    check_launcher(mpi)
    return mpi.COMM_WORLD


def _mpi4py_is_the_wheel() -> bool:
    """One that was built from source names its own MPI, and would crash on any other."""
    found = importlib.util.find_spec("mpi4py")
    return bool(found and found.origin and any(Path(found.origin).parent.glob("MPI.mpich.*")))


def _mpichs_on_the_path() -> list[str]:
    """Cray's libraries, where `module load` has put them."""
    found = []
    for variable in ("LD_LIBRARY_PATH", "CRAY_LD_LIBRARY_PATH"):
        for directory in filter(os.path.isabs, os.environ.get(variable, "").split(os.pathsep)):
            with contextlib.suppress(OSError):
                names = sorted(filter(_CRAY_MPICH.fullmatch, os.listdir(directory)))
                found += [os.path.join(directory, name) for name in names]
    return found


def launched_ranks() -> int:
    """How many ranks the launcher says that it has started."""
    sizes = [os.environ[name] for name in _MPIEXEC_SIZES if name in os.environ]
    # Slurm's count is set in the job script too, and is the whole job's under mpiexec.
    if not sizes and "PMIX_RANK" in os.environ:
        sizes = [os.environ[name] for name in _SLURM_SIZES if name in os.environ][:1]
    return max((int(size) for size in sizes if size.isdecimal()), default=1)


def check_launcher(mpi: Any) -> None:
    """Under another MPI's launcher, every rank believes that it is alone."""
    if mpi.COMM_WORLD.size == 1 < launched_ranks():
        raise InputError(
            f"the launcher started {launched_ranks()} ranks, but {mpi.get_vendor()[0]} sees only "
            "one. Use the mpiexec that belongs to that MPI, or the `srun --mpi=` that it supports."
        )


def _import(**settings: Any) -> Any:
    """mpi4py's MPI module. The settings apply unless a Python host has imported it already."""
    try:
        import mpi4py

        if "mpi4py.MPI" not in sys.modules:
            mpi4py.rc(**settings)
            _expose_loaded_mpi()
            _check_standard_abi()
        from mpi4py import MPI
    except MissingDependencyError:
        raise
    except (ImportError, RuntimeError) as error:  # the latter where it finds no MPI library
        raise MissingDependencyError(
            f"MPI needs mpi4py and an MPI library ({' '.join(str(error).split())}). "
            f"Install mpi4py with: {sys.executable} -m pip install 'tuckerstream[mpi]'"
        ) from None
    return MPI


def _check_standard_abi() -> None:
    """In a solver with that interface, merely importing an mpi4py built for another would crash."""
    if not (loaded := _mapped(_STANDARD_ABI)):
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "unsupported MPI ABI")
        module = importlib.util.find_spec("mpi4py.MPI")
    if not (module and module.origin and b"libmpi_abi." in Path(module.origin).read_bytes()):
        raise MissingDependencyError(
            f"the solver uses the MPI 5 ABI ({loaded[0]}), but mpi4py was not built for it. "
            + _how_to_rebuild("mpicc_abi")
        )


def _how_to_rebuild(wrapper: str) -> str:
    return (
        f"Build mpi4py with the solver's MPI compiler: MPICC={wrapper} {sys.executable} -m pip "
        "install --force --no-cache-dir --no-binary mpi4py mpi4py"
    )


def _expose_loaded_mpi() -> None:
    """Put the MPI that is already in this process where mpi4py looks, under the name it expects."""
    known = (*_mapped(_STANDARD_ABI), _OPEN_MPI, _WHEEL_MPICH)
    if any(_load(name, os.RTLD_NOLOAD) for name in known):
        return
    if any(_load(path, os.RTLD_NOLOAD) for path in (_DEBIAN_MPICH, *_mapped(_CRAY_MPICH))):
        ctypes.CDLL(os.fspath(installation.prefix() / "libexec" / "mpich_alias.so"))


def _mapped(name: re.Pattern[str]) -> list[str]:
    """The paths of this process's libraries that have such a name."""
    try:
        with open("/proc/self/maps", errors="surrogateescape") as maps:
            paths = {line.rstrip("\n").split(maxsplit=5)[-1] for line in maps}
    except OSError:
        return []
    return sorted(path for path in paths if name.fullmatch(os.path.basename(path)))


def _load(name: str, flags: int = 0) -> bool:
    try:
        ctypes.CDLL(name, os.RTLD_GLOBAL | flags)
    except OSError:
        return False
    return True
