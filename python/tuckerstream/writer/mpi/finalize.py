"""Work that must be done before a host's MPI_Finalize, after which `atexit` would be too late."""

import contextlib
import ctypes
import functools
from collections.abc import Callable, Iterator

from mpi4py import MPI

_FENV_BYTES = 512  # more than any platform's fenv_t
_duties: list[Callable[[], None]] = []


def register(duty: Callable[[], None]) -> None:
    """Duties run last first, as MPI_Finalize begins. They may communicate, and must not raise."""
    _attach()
    _duties.append(duty)


def unregister(duty: Callable[[], None]) -> None:
    _duties.remove(duty)


@functools.cache
def _attach() -> None:
    # The standard has MPI_Finalize delete the attributes of MPI_COMM_SELF before all else.
    MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=_run), True)


def _run(*_: object) -> None:
    with _traps_held():
        for duty in _duties[::-1]:
            duty()


@contextlib.contextmanager
def _traps_held() -> Iterator[None]:
    """MPI calls us directly, past the shim that otherwise keeps floating-point traps away."""
    libm = ctypes.CDLL("libm.so.6")
    saved = ctypes.create_string_buffer(_FENV_BYTES)
    libm.feholdexcept(saved)
    libm.fesetround(0)  # to nearest
    try:
        yield
    finally:
        libm.fesetenv(saved)
