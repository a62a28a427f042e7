"""Missing cells: finding them, and storing where they are."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._kernels import Corrupt
from .frames import compress, expand

_FIXED, _CHANGING = range(2)
_Cells = NDArray[Any]


def valid_cells(values: _Cells, missing: float | None) -> NDArray[np.bool_]:
    if missing is None or math.isnan(missing):
        return ~np.isnan(values)
    return values != (values.dtype.type(missing) if values.dtype.kind in "fc" else missing)


def avoid_marker(values: _Cells, missing: float | None) -> None:
    """Move by one unit any decoded value that has landed on the marker of missing cells."""
    if missing is not None and math.isfinite(missing):
        marker = values.real.dtype.type(missing)
        with np.errstate(under="ignore"):
            values[values == marker] = np.nextafter(marker, marker.dtype.type(not marker))


def encode_mask(valid: NDArray[np.bool_]) -> bytes:
    return encode_frames(np.packbits(valid.reshape(len(valid), -1), axis=1))


def encode_frames(frames: NDArray[np.uint8]) -> bytes:
    """From a row of packed bits for each step, which it overwrites.

    A mask that never changes is coded as one frame, so that all segments get the same bytes.
    """
    frames[1:] ^= frames[:-1].copy()
    if frames[1:].any():
        return bytes([_CHANGING]) + compress(frames, level=9)
    return bytes([_FIXED]) + compress(frames[0], level=15)


def decode_mask(mask: bytes, shape: Sequence[int]) -> NDArray[np.bool_]:
    """Which cells are valid. The first axis has length 1 where the mask is fixed."""
    if not mask or mask[0] > _CHANGING:
        raise Corrupt("the mask is of no known kind")
    count, cells = shape[0] if mask[0] == _CHANGING else 1, math.prod(shape[1:])
    frames = expand(mask[1:], count * -(-cells // 8)).reshape(count, -1)
    bits = np.unpackbits(np.bitwise_xor.accumulate(frames), axis=1, count=cells)
    return bits.view(np.bool_).reshape(count, *shape[1:])
