"""The first look at a step, and the error that is left for the codec once rounding is paid for."""

import math
import sys
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..codec.masks import valid_cells
from ..tucker.bases import Bases, Projection
from ..tucker.checks import exponent_of, first_not_finite, peak

_MARGIN = 1e-9  # covers the rounding of norms and budgets themselves
_FINEST = 2.0**-45  # of a step's norm; a wavelet's own rounding is not far below
_SLAB_CELLS = 1 << 18
_LEAST_SHARE = 0.4  # of the budget. With less left for a codec, the step is stored exactly


class Measure(NamedTuple):
    values: NDArray[Any]  # borrowed
    rms: float  # over the valid cells
    cells: int  # that are valid
    bad: tuple[int, ...] | None = None  # a cell that is neither finite nor missing
    projection: Projection | None = None  # onto the stream's bases, if it can be trusted
    lowest: float = math.inf  # the extremes are measured only where a bound needs them
    highest: float = -math.inf


def measure_carefully(values: NDArray[Any], missing: float | None, threads: int) -> Measure:
    """For steps with missing cells or bad ones, or whose squares leave the range of float64."""
    cells, parts = 0, []  # of each slab: its largest magnitude, a unit near that, and its squares
    for slab in _slabs(values):
        valid = None if missing is None else valid_cells(slab, missing)
        cells += slab.size if valid is None else int(np.count_nonzero(valid))
        clean = slab if valid is None else np.where(valid, slab, 0)
        if not math.isfinite(size := peak(clean)):
            whole = values if missing is None else np.where(valid_cells(values, missing), values, 0)
            return Measure(values, math.nan, cells, first_not_finite(whole))
        if size:
            exponent = exponent_of(size)
            squares = Bases.empty(slab.shape).project(clean, exponent, threads=threads).squares
            parts.append((size, exponent, squares))
    if not parts:
        return Measure(values, 0.0, cells)
    size, exponent, _ = max(parts)
    squares = math.fsum(math.ldexp(own, 2 * (power - exponent)) for _, power, own in parts)
    rms = min(math.sqrt(squares / cells) * 2.0**exponent, size)
    return Measure(values, max(rms, math.ulp(0.0)), cells)


def extremes(values: NDArray[Any], cells: int, missing: float | None) -> tuple[float, float]:
    """The smallest and the largest of the valid values, of which there are `cells`."""
    lowest, highest = math.inf, -math.inf
    for slab in _slabs(values):
        valid = slab if cells == values.size else slab[valid_cells(slab, missing)]
        if valid.size:
            lowest, highest = min(lowest, float(valid.min())), max(highest, float(valid.max()))
    return lowest, highest


def _slabs(values: NDArray[Any]) -> list[NDArray[Any]]:
    """Views that tile the step, so that temporaries stay small and in the cache."""
    if values.size <= _SLAB_CELLS:
        return [values]
    axis = int(np.argmax(np.abs(values.strides) * (np.array(values.shape) > 2)))
    return np.array_split(values, min(values.size // _SLAB_CELLS + 1, values.shape[axis]), axis)


def uniform_value(measure: Measure, missing: float | None) -> float | None:
    """The value of all valid cells, if they have just one."""
    values, rms, cells = measure[:3]
    if not rms:
        return 0.0
    if cells == values.size:
        first, last = values[(0,) * values.ndim], values[(-1,) * values.ndim]
        if first != last or abs(abs(float(first)) - rms) > 1e-9 * rms + math.ulp(0.0):
            return None
    lowest, highest = extremes(values, cells, missing)
    return lowest if lowest == highest else None


class Rounding:
    """What it costs to round a decoded value to the field's type.

    Rounding moves a value by at most u times itself, or by half the smallest subnormal. A cell that
    lands on the marker of missing cells is then moved by one more unit, which is twice as far.
    """

    def __init__(self, dtype: np.dtype[Any], missing: float | None) -> None:
        moves = 3 if missing is not None and math.isfinite(missing) else 1
        info = np.finfo(dtype)
        self._relative = moves * float(info.eps) / 2
        self._absolute = (moves + 1) * float(info.smallest_subnormal)

    def left(self, rms: float, budget: float) -> float:
        """The share of the budget that a codec may use, or 0 if the step must be stored exactly."""
        if budget < _FINEST * rms or budget < 4 * self._absolute:
            return 0.0
        budget = min(budget, sys.float_info.max)
        share = 1 - self._relative * (rms / budget + 1) - self._absolute / budget - _MARGIN
        return share if share > _LEAST_SHARE else 0.0
