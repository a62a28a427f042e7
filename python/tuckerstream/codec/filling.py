"""Filler for missing cells, chosen to cost few bits."""

import numpy as np
from numpy.typing import NDArray

from ..tucker.linalg import Array


def fill_smoothly(step: Array, valid: NDArray[np.bool_]) -> None:
    """Give the missing cells a smooth continuation of the others, from coarser and coarser grids."""
    if valid.all():
        return
    np.copyto(step, 0, where=~valid)
    if not valid.any():
        return
    sums, counts = _halved(step), _halved(valid.astype(np.float64))
    coarse = sums / np.maximum(counts, 1)
    fill_smoothly(coarse, counts > 0)
    for axis, length in enumerate(step.shape):
        coarse = coarse.take(np.arange(length) // 2, axis)
    holes = ~valid
    for _ in range(3):
        np.copyto(step, coarse, where=holes)
        coarse = _blurred(step)
    np.copyto(step, coarse, where=holes)


def _halved(values: Array) -> Array:
    for axis, length in enumerate(values.shape):
        values = np.add.reduceat(values, np.arange(0, length, 2), axis)
    return values


def _blurred(values: Array) -> Array:
    for axis in range(values.ndim):
        lines = np.moveaxis(values, axis, 0)
        sums = 2 * lines
        sums[1:] += lines[:-1]
        sums[:-1] += lines[1:]
        sums[0] += lines[0]
        sums[-1] += lines[-1]
        sums *= 0.25
        values = np.moveaxis(sums, 0, axis)
    return values
