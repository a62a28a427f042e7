"""Choosing the quantiser step and the ranks at which an HOSVD costs least for a given error."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..tucker.linalg import Array
from .factors import ERROR_PER_BIT, Columns

DEAD_ZONE = 0.61  # in steps: smaller values become zero


def solve_step(error: Callable[[float], float], target: float, step: float) -> float:
    """The last step tried in a search for error(step) ≈ target, where error grows with step."""
    slope, previous = 1.5, None
    for _ in range(8):
        miss = math.log(max(error(step) / target, 1e-6))
        if abs(miss) < 0.02:
            return step
        if previous is not None:
            slope = min(max((miss - previous[1]) / math.log(step / previous[0]), 0.7), 2.0)
        previous = step, miss
        step *= math.exp(min(max(-miss / slope, -2), 1.5))
    return previous[0] if previous else step


def _outcome(sizes: Array) -> tuple[Array, Array]:
    """The squared error and a guess at the bits, for magnitudes in steps above the dead zone."""
    levels = np.floor(sizes + (1 - DEAD_ZONE))
    return (sizes - levels) ** 2, 4.2 + 1.2 * np.log2(np.maximum(levels, 1))


class Planner:
    """Estimates what an HOSVD loses at a quantiser step, once useless slices are dropped."""

    def __init__(self, core: Array, columns: Sequence[Columns]) -> None:
        self._sizes = np.abs(core)
        self._weighted = [np.abs(part.rows) * part.norms[:, None] for part in columns]
        self.ranks = list(core.shape)
        self.bits = 0.0

    def error(self, step: float) -> float:
        """The squared error in all. Sets `ranks` and `bits` to match."""
        flat = self._sizes.reshape(-1)
        large = flat > DEAD_ZONE * step
        total = float(flat @ np.where(large, 0, flat)) / step**2
        places = np.flatnonzero(large)
        sizes = flat[places] / step
        errors, bits = _outcome(sizes)
        gains = sizes * sizes - errors - ERROR_PER_BIT * bits
        indices = np.unravel_index(places, self._sizes.shape)

        kept, self.bits = np.ones(len(places), bool), 0.0
        for axis, weighted in enumerate(self._weighted):
            column_errors, column_bits = _columns(weighted / step)
            if axis:  # the refitted core absorbs the part of a column's error that lies in the span
                column_errors *= 1 - 0.8 * self.ranks[axis] / weighted.shape[1]
            net = np.bincount(indices[axis], gains * kept, len(weighted))
            net = net - column_errors - ERROR_PER_BIT * column_bits  # an empty count is of integers
            # Summed from the end, or a dominant first slice would round the others' gains away.
            forgone = np.append(np.cumsum(net[:0:-1])[::-1], 0)
            rank = self.ranks[axis] = 1 + int(np.argmin(forgone))
            kept &= indices[axis] < rank
            total += float(column_errors[:rank].sum())
            self.bits += float(column_bits[:rank].sum())
        self.bits += float(bits @ kept)
        return (total + float(np.where(kept, errors, sizes * sizes).sum())) * step**2


def _columns(sizes: Array) -> tuple[Array, Array]:
    errors, bits = _outcome(sizes)
    return errors.sum(axis=1), (bits * (sizes > DEAD_ZONE)).sum(axis=1) + 6
