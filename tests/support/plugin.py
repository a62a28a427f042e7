"""The ADIOS2 operator, called directly on one block."""

import ctypes
import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest

from . import compilers
from .streams import PROGRAMS

WHEEL = Path(importlib.util.find_spec("adios2").origin).parent
OVERHEAD = 10  # bytes around a block that is stored as it is


def older_wheel(version):
    """The package directory of that ADIOS2, which `make test` puts into the environment."""
    package = Path(sys.prefix, f"adios2-{version}", "adios2")
    return package if package.is_dir() else pytest.skip(f"needs ADIOS2 {version}: make test")


class Driver:
    def __init__(self, plugin_dir, scratch):
        flags = [f"-isystem{WHEEL}/include", "-shared", "-fPIC", "-ldl"]
        library = compilers.build(PROGRAMS / "driver.cpp", scratch, flags=flags, link=False)
        self._library = ctypes.CDLL(str(library))
        self._library.encode.restype = ctypes.c_size_t
        self._library.decode.restype = ctypes.c_char_p
        self._plugin = bytes(plugin_dir / "libtuckerstream_operator.so")

    def encode(self, block, tolerance):
        out = ctypes.create_string_buffer(2 * block.nbytes + 1000)
        size = self._library.encode(
            self._plugin,
            repr(tolerance).encode(),
            block.tobytes(),
            block.dtype == np.float32,
            block.ndim,
            (ctypes.c_size_t * block.ndim)(*block.shape),
            out,
        )
        return out.raw[:size]

    def decode(self, payload, like):
        """A block of the shape and type of `like`. Raises ValueError with the plugin's message."""
        out, written = np.empty(like.shape, like.dtype), ctypes.c_size_t()
        size, target = ctypes.c_size_t(len(payload)), ctypes.c_void_p(out.ctypes.data)
        if error := self._library.decode(
            self._plugin, payload, size, target, ctypes.byref(written)
        ):
            raise ValueError(error.decode())
        assert written.value == out.nbytes
        return out
