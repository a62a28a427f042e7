"""Choosing the delta and the ranks at which an HOSVD costs least for a given error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...tucker.linalg import Array, multiply, spectrum, unfold
from .._kernels import DEAD_ZONE
from ..basics import per_slice
from ..factors import ERROR_PER_BIT, Columns
from .scaled import ScaledSteps

_SAMPLE = 1 << 16


@dataclass(frozen=True)
class RankPlan:
    delta: float
    factors: list[Columns]  # time first
    ranks: list[int]


def time_delta(delta: float, weights: Array, scales: Array) -> float:
    """The time factor is stored without the weights, which a decoder does not know."""
    return delta / math.sqrt(float(np.mean((weights / scales) ** 2)))


def make_plan(
    scaled: ScaledSteps, weights: Array, scales: Array, target: float, before: RankPlan | None
) -> RankPlan:
    """Rotate the weighted steps to their HOSVD, and find what loses `target` most cheaply."""
    core = scaled.take(slice(None)) * per_slice(weights, len(scaled.shape))
    factors, norms = [], []
    for axis, basis in enumerate([None, *(scaled.bases or ())]):
        found = spectrum(unfold(core, axis), 0.01 * target)
        rank = min(max(1, found.rank(0.002 * target)), core.size // core.shape[axis])
        vectors = found.vectors[:, :rank]
        core = multiply(core, vectors.T, axis)
        if basis is None:
            factors.append(vectors * (scales / weights)[:, None] / time_delta(1, weights, scales))
        else:
            factors.append(basis @ vectors)
        norms.append(np.sqrt(found.squares[:rank]))

    if before is None:
        delta = math.sqrt(20 * target / (core.size + sum(factor.size for factor in factors)))
        columns = [
            Columns.cheapest(factor, sizes, 2 * delta, max(1, int(np.sum(sizes > 8 * delta))))
            for factor, sizes in zip(factors, norms, strict=True)
        ]
    else:
        delta = before.delta
        columns = list(map(Columns.of, factors, norms, (c.transform for c in before.factors)))
    planner = _Planner(core, columns)
    delta = _solve_delta(planner.error, target, delta)
    return RankPlan(delta, columns, planner.ranks)


def _solve_delta(error: Callable[[float], float], target: float, delta: float) -> float:
    """The last delta tried in a search for error(delta) ≈ target, where error grows with delta."""
    slope, previous = 1.5, None
    for _ in range(8):
        miss = math.log(max(error(delta) / target, 1e-6))
        if abs(miss) < 0.02:
            return delta
        if previous is not None:
            slope = min(max((miss - previous[1]) / math.log(delta / previous[0]), 0.7), 2.0)
        previous = delta, miss
        delta *= math.exp(min(max(-miss / slope, -2), 1.5))
    return previous[0] if previous else delta


def _outcome(sizes: Array) -> tuple[Array, Array]:
    """The squared error and a guess at the bits, for magnitudes in deltas above the dead zone."""
    levels = np.floor(sizes + (1 - DEAD_ZONE))
    return (sizes - levels) ** 2, 4.2 + 1.2 * np.log2(np.maximum(levels, 1))


def quantised_sample(values: Array, target: float, coarsest: float) -> tuple[float, float, float]:
    """About the bits of coefficients at the delta that loses `target`, that delta, and its loss."""
    sizes = np.abs(values.reshape(-1))

    def error(delta: float) -> float:
        large = sizes > DEAD_ZONE * delta
        small, scaled = sizes[~large], sizes[large] / delta
        rounding = scaled - np.floor(scaled + (1 - DEAD_ZONE))
        return float(small @ small + rounding @ rounding * delta * delta)

    delta = min(_solve_delta(error, target, math.sqrt(20 * target / sizes.size)), coarsest)
    levels = np.floor(sizes[sizes > DEAD_ZONE * delta] / delta + (1 - DEAD_ZONE))
    return (
        4.1 * len(levels) + 0.8 * float(np.log2(np.maximum(levels, 1)).sum()),
        delta,
        error(delta),
    )


class _Planner:
    """Estimates what an HOSVD loses at a delta, once useless slices are dropped."""

    def __init__(self, core: Array, columns: Sequence[Columns]) -> None:
        self._core = core
        self._weighted = [np.abs(part.rows) * part.norms[:, None] for part in columns]
        self.ranks = list(core.shape)

    def error(self, delta: float) -> float:
        """The squared error in all. Sets `ranks` to match."""
        flat = self._core.reshape(-1)
        total, found = 0.0, []
        for first in range(0, len(flat), _SAMPLE):
            part = np.abs(flat[first : first + _SAMPLE])
            large = np.flatnonzero(part > DEAD_ZONE * delta)
            part[large] = 0
            total += float(part @ part) / delta**2
            found.append(large + first)
        stride = 1 + 2 * (sum(map(len, found)) // _SAMPLE)  # each entry then stands for so many
        while math.gcd(stride, len(flat)) > 1:  # or whole slices of a dense core would go unseen
            stride += 2
        places = np.concatenate([large[::stride] for large in found])
        sizes = np.abs(flat[places]) / delta
        errors, bits = _outcome(sizes)
        gains = stride * (sizes * sizes - errors - ERROR_PER_BIT * bits)
        indices = np.unravel_index(places, self._core.shape)

        kept = np.ones(len(places), bool)
        for axis, weighted in enumerate(self._weighted):
            column_errors, column_bits = _columns(weighted / delta)
            if axis:  # the refitted core absorbs the part of a column's error that lies in the span
                column_errors *= 1 - 0.8 * self.ranks[axis] / weighted.shape[1]
            gained = np.bincount(indices[axis], gains * kept, len(weighted))
            net = gained - column_errors - ERROR_PER_BIT * column_bits
            # Summed from the end, or a dominant first slice would round the others' gains away.
            forgone = np.append(np.cumsum(net[:0:-1])[::-1], 0)
            rank = self.ranks[axis] = 1 + int(np.argmin(forgone))
            kept &= indices[axis] < rank
            total += float(column_errors[:rank].sum())
        return (total + stride * float(np.where(kept, errors, sizes * sizes).sum())) * delta**2


def _columns(sizes: Array) -> tuple[Array, Array]:
    errors, bits = _outcome(sizes)
    return errors.sum(axis=1), (bits * (sizes > DEAD_ZONE)).sum(axis=1) + 6
