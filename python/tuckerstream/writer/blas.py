"""The thread pool of NumPy's BLAS, where the interpreter is ours."""

import ctypes
import importlib

# Only the copy of OpenBLAS inside NumPy's wheel has these names. Any other BLAS may be the host's
# as well, and is left alone.
_SETTERS = ("scipy_openblas_set_num_threads64_", "scipy_openblas_set_num_threads")


def set_threads(count: int) -> None:
    core = ctypes.CDLL(importlib.import_module("numpy._core._multiarray_umath").__file__)
    for name in _SETTERS:
        if hasattr(core, name):
            getattr(core, name)(count)
            return
