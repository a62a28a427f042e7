"""Smooth filler for missing cells, which costs a wavelet few bits."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_Cells = NDArray[Any]
_SLAB_CELLS = 1 << 17


def fill_smoothly(steps: _Cells, valid: NDArray[np.bool_]) -> None:
    """In each step, continue the valid cells into the missing ones."""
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
    for _ in range(3):
        np.copyto(steps, _blurred(steps), where=holes)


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
