"""Missing cells: finding them, storing where they are, and filling them for a transform."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._kernels import Corrupt
from .frames import compress, expand

_FIXED, _CHANGING = range(2)
_Cells = NDArray[Any]
_SLAB_CELLS = 1 << 17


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
    """A mask that never changes is coded as one frame, so that all segments get the same bytes."""
    frames = np.packbits(valid.reshape(len(valid), -1), axis=1)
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


def fill_smoothly(steps: _Cells, valid: NDArray[np.bool_]) -> None:
    """In each step, continue the valid cells into the missing ones, which costs few bits."""
    stride = max(1, _SLAB_CELLS // steps[0].size)
    for first in range(0, len(steps), stride):
        _fill(steps[first : first + stride], valid[first : first + stride])


def _fill(steps: _Cells, valid: NDArray[np.bool_]) -> None:
    """Fill a grid of half the size first, and then blur its values into the holes."""
    holes = ~valid
    np.copyto(steps, 0, where=holes)
    if steps[0].size == 1 or not holes.any():
        return
    counts = _halved(valid.astype(steps.dtype))
    coarse = _halved(steps) / np.maximum(counts, 1)
    _fill(coarse, counts > 0)
    for axis in range(1, steps.ndim):
        coarse = coarse.repeat(2, axis)
    np.copyto(steps, coarse[tuple(map(slice, steps.shape))], where=holes)
    around = _around(holes)
    for _ in range(3):
        np.copyto(steps[around], _blurred(steps[around]), where=holes[around])


def _around(holes: NDArray[np.bool_]) -> tuple[slice, ...]:
    """The box that holds all holes and their neighbours."""
    box = [slice(None)]
    for axis in range(1, holes.ndim):
        places = np.flatnonzero(holes.any(tuple(k for k in range(holes.ndim) if k != axis)))
        box.append(slice(max(places[0] - 1, 0), places[-1] + 2))
    return tuple(box)


def _halved(values: _Cells) -> _Cells:
    for axis in range(1, values.ndim):
        lines = np.moveaxis(values, axis, 0)
        sums = lines[::2].copy("K")
        sums[: len(lines) // 2] += lines[1::2]
        values = np.moveaxis(sums, 0, axis)
    return values


def _blurred(values: _Cells) -> _Cells:
    for axis in range(1, values.ndim):
        lines = np.moveaxis(values, axis, 0)
        sums = 2 * lines
        sums[1:] += lines[:-1]
        sums[:-1] += lines[1:]
        sums[0] += lines[0]
        sums[-1] += lines[-1]
        sums *= 0.25
        values = np.moveaxis(sums, 0, axis)
    return values
