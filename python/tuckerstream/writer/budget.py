"""Divides the error that a whole step may have among the ranks' blocks.

A quiet block cannot use an even share, so each block gets a weight from 0 to 1. Its cells may then
have an rms error of water_level · √weight, where the water level is the same for all blocks and
uses up the step's allowance. The promise holds whatever the weights are.
"""

import math
import sys
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..bound import SUBNORMAL_ROUNDING, Allowance, Bound
from ..track import Measure
from ..track.kept_layers import LayerSizes

TERMS = 5
"""Numbers that each block adds to the sums over ranks, for each variable."""

# Squares of float64 span twice its range. So each is added to one of three sums, for small,
# middling and large values, each with its own scale; then plain addition is enough to reduce them.
_EXPONENTS = (-700, 0, 700)
_SMALL, _LARGE = 2.0**-400, 2.0**400

_LEAST_WEIGHT = 1e-3  # so that a quiet block's budget stays steady, and its segments long
_DETAIL_MARGIN = 4  # with less, the bases grow to follow detail that is then dropped
_LEAST_USABLE = 1e-6  # of a block's size: well above the rounding of float32, and of the detail


def usable(measure: Measure) -> float:
    """A root-mean-square error at which a block costs next to nothing: more would be wasted on it.

    That is twice the block's own size. A background that is uniform, or layered along an axis, is
    a single coefficient in the block's bases, and then only the detail beside it counts.
    """
    seen = measure.projection
    if seen is None or not seen.core.size:
        return 2 * measure.rms
    detail = math.sqrt(max(1 - float(seen.core.flat[0]) ** 2 / seen.squares, 0.0))
    return min(2.0, _DETAIL_MARGIN * detail + _LEAST_USABLE) * measure.rms


def weight(usable: float, water_level: float) -> float:
    """A block's weight, from the error that is `usable` in it and the step before's water level.

    Repeated from step to step, this is reverse water-filling.
    """
    return max((usable / water_level) ** 2, _LEAST_WEIGHT) if usable < water_level else 1.0


def terms(rms: float, cells: int, weight: float) -> list[float]:
    """A block's part of the global sums: its cells, its weighted cells and its squared norm."""
    squares = [0.0, 0.0, 0.0]
    if cells:
        size = (rms >= _SMALL) + (rms > _LARGE)
        squares[size] = math.ldexp(rms, -_EXPONENTS[size]) ** 2 * cells
    return [cells, weight * cells, *squares]


def global_rms(sums: Sequence[float]) -> float:
    """The root mean square of the whole step, given the sums of all `terms`."""
    cells, _, *squares = sums
    if not cells:
        return 0.0
    roots = (math.sqrt(x / cells) * 2.0**e for x, e in zip(squares, _EXPONENTS, strict=True))
    return min(math.hypot(*roots), sys.float_info.max)


def water_level(allowed: float, sums: Sequence[float]) -> float:
    """The rms error allowed in a block of weight 1, given the rms error `allowed` in the step.

    The blocks' squared errors then add up to at most water_level² · Σ weight · cells, which is what
    the whole step is allowed.
    """
    cells, weighted, *_ = sums
    return min(allowed * math.sqrt(cells / weighted), sys.float_info.max) if cells else 0.0


def share(water_level: float, weight: float) -> float:
    """The root-mean-square error allowed in a block."""
    return max(water_level * math.sqrt(weight) - SUBNORMAL_ROUNDING, 0.0)


class Reducing(Protocol):
    """Combines an array with those of the other ranks, in place."""

    def sum(self, numbers: NDArray[Any]) -> NDArray[Any]: ...
    def largest(self, numbers: NDArray[Any]) -> NDArray[Any]: ...


class ErrorShares:
    """One rank's shares of a field's error. Each step takes `terms`, and then `allowances`."""

    def __init__(self, bound: Bound, numbers: Sequence[int], variables: int) -> None:
        """Of the field's `variables`, this rank has a block of those with these `numbers`."""
        self.bound, self.numbers, self.variables = bound, numbers, variables
        self._water_levels = [0.0] * len(numbers)
        self._weights = [1.0] * len(numbers)

    def terms(self, measures: Sequence[Measure]) -> NDArray[np.float64]:
        """What this rank adds to the sums over all ranks: a row for each variable of the field."""
        rows = np.zeros((self.variables, TERMS))
        for own, (number, measure) in enumerate(zip(self.numbers, measures, strict=True)):
            self._weights[own] = weight(usable(measure), self._water_levels[own])
            rows[number] = terms(measure.rms, measure.cells, self._weights[own])
        return rows

    def allowances(
        self, measures: Sequence[Measure], sums: NDArray[np.float64], communicator: Reducing
    ) -> list[Allowance]:
        """One for each measure, given the `sums` of every rank's `terms`. Collective."""
        ends = np.full((self.variables, 2), -math.inf)  # of the range, the lower one negated
        if self.bound.needs_extremes:
            for number, measure in zip(self.numbers, measures, strict=True):
                ends[number] = -measure.lowest, measure.highest
            ends = communicator.largest(ends)
        allowances = []
        for own, number in enumerate(self.numbers):
            total, (below, highest) = sums[number].tolist(), ends[number].tolist()
            allowance = self.bound.allowance(global_rms(total), -below, highest)
            if self.bound.on_norm:
                self._water_levels[own] = level = water_level(allowance.rms, total)
                allowance = allowance._replace(rms=share(level, self._weights[own]))
            allowances.append(allowance)
        return allowances


def layer_allowances(
    bound: Bound, parts: LayerSizes, layers: NDArray[np.intp], count: int, communicator: Reducing
) -> NDArray[np.float64]:
    """What each of `count` layers allows as a whole, given this rank's `parts` of those `layers`.

    Each part may have its layer's whole rms error, since the squares then add up to the layer's.
    """
    peaks = np.full((3, count), -math.inf)
    for row, own in zip(peaks, (parts.rms, -parts.lowest, parts.highest), strict=True):
        np.maximum.at(row, layers, own)
    peak, below, highest = communicator.largest(peaks)
    peak = peak.clip(math.ulp(0.0))  # values are divided by it, so that squares stay in range
    with np.errstate(under="ignore"):
        of_parts = parts.cells, parts.cells * np.square(parts.rms / peak[layers])
        of_layers = np.array([np.bincount(layers, x, count) for x in of_parts], float)
        cells, squares = communicator.sum(of_layers)
        return bound.layer_allowances(peak * np.sqrt(squares / cells.clip(1)), -below, highest)
