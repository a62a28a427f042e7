"""Setting up an interpreter that was started inside a compiled host, before NumPy is loaded."""

import ctypes
import glob
import importlib
import importlib.util
import os
import sys
import warnings

# NumPy's BLAS would start a thread for each core of the node, in every rank.
_POOL_SIZE = "OPENBLAS_NUM_THREADS"
# How long `put` can be kept waiting by a background thread that holds the GIL.
_SWITCH_SECONDS = 2e-4


def move_in() -> None:
    _append_python_path()
    _import_numpy()
    sys.setswitchinterval(_SWITCH_SECONDS)
    warnings.formatwarning = lambda message, *_, **__: f"tuckerstream: warning: {message}\n"


def _append_python_path() -> None:
    """Module systems supply packages through PYTHONPATH, but it must not shadow installed ones."""
    entries = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    sys.path += [entry for entry in entries if os.path.isabs(entry) and entry not in sys.path]


def _import_numpy() -> None:
    """Load NumPy with one BLAS thread. The host's own BLAS has read the variable already."""
    before = os.environ.get(_POOL_SIZE)
    os.environ[_POOL_SIZE] = "1"
    try:
        _load_bundled_blas()
        importlib.import_module("numpy")
    finally:
        if before is None:
            del os.environ[_POOL_SIZE]
        else:
            os.environ[_POOL_SIZE] = before


def _load_bundled_blas() -> None:
    """Bind the OpenBLAS in NumPy's wheel to its own kernels, whose names a host's BLAS shares."""
    spec = importlib.util.find_spec("numpy")
    sanitized = hasattr(ctypes.CDLL(None), "__sanitizer_set_report_path")  # would abort on this
    if spec is None or spec.origin is None or sanitized:
        return
    libraries = os.path.dirname(spec.origin) + ".libs"
    for name in glob.glob("lib*openblas*", root_dir=libraries):
        ctypes.CDLL(os.path.join(libraries, name), os.RTLD_LOCAL | os.RTLD_DEEPBIND)
