"""A solver's side of the C interface, played from Python."""

import functools
import os
import re
from collections.abc import Sequence
from typing import Any, Self

import cffi
import numpy as np
from numpy.typing import NDArray

from .. import errors, installation

_ERRORS: dict[str, type[Exception]] = {
    "TKS_ERR_REFUSED": errors.InputError,
    "TKS_ERR_STORAGE": errors.StorageError,
    "TKS_ERR_DAMAGED": errors.DamagedError,
    "TKS_ERR_ENVIRONMENT": errors.MissingDependencyError,
}


@functools.cache
def c_interface() -> tuple[Any, Any]:
    """cffi's `ffi` and `lib` for libtuckerstream, declared by the installed header itself."""
    ffi = cffi.FFI()
    header = (installation.include_dir() / "tuckerstream.h").read_text()
    header = re.sub(r"#ifdef __cplusplus.*?#endif", "", header, flags=re.DOTALL)
    ffi.cdef(re.sub(r"^#(?!define \w+ \d).*", "", header, flags=re.MULTILINE))
    return ffi, ffi.dlopen(str(installation.library()))


def _per_axis(values: Sequence[Any], axes: int, what: str) -> list[Any]:
    """C cannot tell a list's length, so it is checked here."""
    if len(values) != axes:
        raise errors.InputError(
            f"{what} has {len(values)} entries: give one for each of {axes} axes."
        )
    return list(values)


class MockSolver:
    """Writes an archive as a compiled solver does: raw pointers and strides, through the C calls.

    `options` is the option string, such as "tolerance=1e-3". A status other than TKS_OK is raised
    as a `tuckerstream.Error` with the library's message.
    """

    def __init__(self, path: str | os.PathLike[str], options: str) -> None:
        self._ffi, self._lib = c_interface()
        self._types = {
            np.dtype(name): getattr(self._lib, f"TKS_{name.upper()}")
            for name in ("float32", "float64", "int32", "int64", "complex64", "complex128")
        }
        out = self._ffi.new("tks_writer **")
        self._check(self._lib.tks_open(out, os.fsencode(path), options.encode()))
        self._handle = out[0]

    def put(self, name: str, array: NDArray[Any]) -> None:
        """Pass the array where it lies, so a view stands for a field within its ghost cells."""
        self._check(self._lib.tks_put(self._handle, name.encode(), *self._view(name, array)))

    def set_mesh(
        self,
        shape: Sequence[int],
        lower: Sequence[float] | None = None,
        upper: Sequence[float] | None = None,
        ratio: int = 2,
    ) -> None:
        corners = (
            self._ffi.NULL if corner is None else _per_axis(corner, len(shape), "a corner")
            for corner in (lower, upper)
        )
        self._check(self._lib.tks_set_mesh(self._handle, len(shape), list(shape), *corners, ratio))

    def put_patch(
        self, name: str, array: NDArray[Any], start: Sequence[int], level: int = 0
    ) -> None:
        """As in C, `start` has an entry for each axis of the array."""
        place = _per_axis(start, np.ndim(array), "start"), level
        view = self._view(name, array)
        self._check(self._lib.tks_put_patch(self._handle, name.encode(), *view, *place))

    def end_step(self, time: float) -> None:
        self._check(self._lib.tks_end_step(self._handle, time))

    def flush(self) -> None:
        self._check(self._lib.tks_flush(self._handle))

    def stats(self) -> dict[str, float]:
        """The members of `tks_stats`."""
        stats = self._ffi.new("tks_stats *")
        self._check(self._lib.tks_get_stats(self._handle, stats))
        return {name: getattr(stats, name) for name in dir(stats)}

    def close(self) -> None:
        """Closing again does nothing."""
        handle, self._handle = self._handle, self._ffi.NULL
        if handle:
            self._check(self._lib.tks_close(handle))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _view(self, name: str, given: NDArray[Any]) -> tuple[Any, ...]:
        """The arguments from `data` to `byte_strides`. The pointer keeps the array alive."""
        array = np.asarray(given)
        if array.dtype not in self._types:
            raise errors.InputTypeError(
                f'field "{name}": C cannot pass {array.dtype.str!r}. '
                "Use native float32, float64, int32, int64, complex64 or complex128."
            )
        data = self._ffi.gc(self._ffi.cast("void *", array.ctypes.data), lambda _: array)
        return data, self._types[array.dtype], array.ndim, array.shape, array.strides

    def _check(self, status: int) -> None:
        if status != self._lib.TKS_OK:
            kind = _ERRORS.get(self._ffi.string(self._ffi.cast("tks_status", status)), errors.Error)
            raise kind(self._ffi.string(self._lib.tks_last_error()).decode(errors="replace"))
