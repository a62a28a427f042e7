"""The error that a block may have, from the promise on the global step."""

import math
import sys
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..bound import SUBNORMAL_ROUNDING, Bound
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


def weight(usable: float, level: float) -> float:
    """How much error each cell of a block can use, from 0 to 1, as a share of the squared `level`.

    `level` is the error that a block of weight 1 had in the step before. Repeated from step to
    step, this is reverse water-filling. The promise holds whatever the weights are.
    """
    return max((usable / level) ** 2, _LEAST_WEIGHT) if usable < level else 1.0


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


def level(allowed: float, sums: Sequence[float]) -> float:
    """The root-mean-square error allowed in a block of weight 1, if the step is `allowed` that.

    If each block b keeps within level · √weight_b, the squared errors add up to at most
    level² · Σ weight_b · cells_b, which is what the whole step is allowed.
    """
    cells, weighted, *_ = sums
    return min(allowed * math.sqrt(cells / weighted), sys.float_info.max) if cells else 0.0


def share(level: float, weight: float) -> float:
    """The root-mean-square error allowed in a block."""
    return max(level * math.sqrt(weight) - SUBNORMAL_ROUNDING, 0.0)


class Reducing(Protocol):
    """Combines an array with those of the other ranks, in place."""

    def sum(self, numbers: NDArray[Any]) -> NDArray[Any]: ...
    def largest(self, numbers: NDArray[Any]) -> NDArray[Any]: ...


def layer_allowances(
    bound: Bound, parts: LayerSizes, layers: NDArray[np.intp], count: int, ranks: Reducing
) -> NDArray[np.float64]:
    """What each of `count` layers allows as a whole, given this rank's `parts` of those `layers`.

    Every part may then have the layer's root-mean-square error, and the squares add up.
    """
    peaks = np.full((3, count), -math.inf)
    for row, own in zip(peaks, (parts.rms, -parts.lowest, parts.highest), strict=True):
        np.maximum.at(row, layers, own)
    peak, below, highest = ranks.largest(peaks)
    peak = peak.clip(math.ulp(0.0))  # which the squares are taken over, to stay in range
    with np.errstate(under="ignore"):
        terms = parts.cells, parts.cells * np.square(parts.rms / peak[layers])
        cells, squares = ranks.sum(np.array([np.bincount(layers, x, count) for x in terms], float))
        return bound.layer_allowances(peak * np.sqrt(squares / cells.clip(1)), -below, highest)
