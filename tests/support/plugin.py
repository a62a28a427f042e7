"""The ADIOS2 operator, called directly on one block."""

import ctypes
import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest

from . import compilers
from .bound import assert_within
from .streams import PROGRAMS

WHEEL = Path(importlib.util.find_spec("adios2").origin).parent
OVERHEAD = 10  # bytes around a block that is stored as it is
_ADIOS2_TYPES = {"float32": 9, "float64": 10, "complex64": 12, "complex128": 13}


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

    def encode(self, block, **parameters):
        words = [str(word).encode() for pair in parameters.items() for word in pair]
        out = ctypes.create_string_buffer(2 * block.nbytes + 1000)
        size = self._library.encode(
            self._plugin,
            (ctypes.c_char_p * (len(words) + 1))(*words),
            block.tobytes(),
            _ADIOS2_TYPES[block.dtype.name],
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


def assert_kept(block, decoded, parameters):
    """Check all that the operator's parameters promise of one block, without the package's code."""
    given = dict.fromkeys(("max_error", "max_error_of_range", "max_error_of_value"), 0)
    on_cells = given.keys() & parameters.keys()
    given |= parameters
    marker = block.dtype.type(given.get("missing", np.nan))
    absent = np.isnan(block) if np.isnan(marker) else block == marker
    assert decoded[absent].tobytes() == block[absent].tobytes()
    wide = np.result_type(block, np.float64)
    cells, read = block[~absent].astype(wide), decoded[~absent].astype(wide)
    assert np.isfinite(read).all()
    assert (decoded[~absent] != marker).all()
    if not cells.size:
        return
    if "tolerance" in given:
        assert_within([cells.view(np.float64)], [read.view(np.float64)], given["tolerance"])
    if on_cells:
        span = np.ptp(np.abs(cells) if wide.kind == "c" else cells)
        least = max(given["max_error"], given["max_error_of_range"] * span)
        allowed = np.maximum(given["max_error_of_value"] * np.abs(cells), least)
        assert (np.abs(read - cells) <= allowed).all()
    if given.get("keep_range") and wide.kind != "c":
        assert cells.min() <= read.min() <= read.max() <= cells.max()
    if given.get("keep_zeros"):
        assert not read[cells == 0].any()
