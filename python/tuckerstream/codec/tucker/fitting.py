"""Fitting a Tucker payload's time factor and core, and bounding each step's error."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...tucker.linalg import ROUNDOFF, Array, energies, spectrum
from .. import _kernels
from ..basics import code_of, delta_of
from ..factors import Coded, Columns
from .planning import RankPlan, time_delta

_SLAB = 1 << 16


@dataclass(frozen=True)
class Fit:
    """A quantised time factor and core."""

    delta: float
    time: Coded
    code: int
    core: NDArray[Any]
    shares: Array
    weights: Array


def reweighted(weights: Array, squares: Array, power: float) -> Array:
    """More weight on the steps that have used more of their budget."""
    weights = weights * np.clip(squares / squares.mean(), 0.3, 3) ** (power / 2)
    weights = np.maximum(weights, weights.max() / 30)
    return weights / math.sqrt(float(np.mean(weights**2)))


class CoreSearch:
    """With the spatial factors fixed, finds the coarsest time factor and core that hold."""

    def __init__(
        self, slices: Array, loss: Array, scales: Array, slack: float, plan: RankPlan
    ) -> None:
        self._ranks = slices.shape[1:]
        self._rows = slices.reshape(len(slices), -1)
        self._loss, self._scales, self._plan = loss, scales, plan
        self._rounding = slack * (np.sqrt(energies(self._rows) + loss) + 1)

    def run(self, weights: Array) -> Fit | None:
        delta, best = self._plan.delta, None
        for _ in range(3):  # even out the steps' errors
            time = self._time(weights)
            fit = self._fit(time, weights, delta)
            squares = fit.shares**2
            best = fit if squares.max() <= 1 and (best is None or delta > best.delta) else best
            if squares.max() < 1.04 * squares.mean():
                break
            delta *= self._stride(squares, (squares.mean() + squares.max()) / 2)
            weights = reweighted(
                weights, np.maximum(squares - self._loss, 1e-3) / (1 - self._loss), 0.9
            )
        else:
            time = self._time(weights)
            fit = self._fit(time, weights, delta)
        for attempt in range(12):  # then close in on the limit
            worst = float(fit.shares.max())
            if worst <= 1 and (best is None or fit.delta > best.delta):
                best = fit
            if best is not None and (0.992 <= worst <= 1 or attempt >= 3):
                break
            aim = 1.004 * 1.02**attempt * worst**2
            fit = self._fit(time, weights, fit.delta * self._stride(fit.shares**2, aim))
        return best

    def _stride(self, squares: Array, worst: float) -> float:
        """The change of delta that should bring a squared share of `worst` down, or up, to 1."""
        loss = float(self._loss[np.argmax(squares)])
        return min(max(((1 - loss) / max(worst - loss, 1e-3)) ** 0.65, 0.5), 1.5)

    def _time(self, weights: Array) -> Columns:
        found = spectrum(self._rows * weights[:, None], 0.01 * len(weights))
        rank = min(self._plan.ranks[0] + 2, len(found.squares))
        factor = found.vectors[:, :rank] * (self._scales / weights)[:, None]
        factor /= time_delta(1, weights, self._scales)
        return Columns.of(factor, np.sqrt(found.squares[:rank]), self._plan.factors[0].transform)

    def _fit(self, columns: Columns, weights: Array, delta: float) -> Fit:
        coded = columns.quantised(delta, len(columns.rows))
        time = _kernels.restore_factor(coded, False).T / self._scales[:, None]
        # Least squares under the weights. The columns are nearly orthogonal, and of equal norm.
        heavy = time * weights[:, None]
        unit = time_delta(1, weights, self._scales)
        gram = heavy.T @ heavy
        gram[np.diag_indices(len(gram))] += (gram.diagonal() == 0) + 1e-15 / unit**2
        solver = np.linalg.solve(gram, heavy.T * weights)
        code = code_of(delta * unit)
        levels = _kernels.quantise(solver @ self._rows, delta_of(code))

        used = levels.any(axis=1) | (np.arange(len(levels)) == 0)
        if not used.all():
            levels, time = levels[used], time[:, used]
            coded = coded[0], np.array(coded[1])[used].tolist(), coded[2][used]
        time = time * delta_of(code)
        squares = self._loss.copy()
        stride = max(1, _SLAB // len(squares))
        for first in range(0, levels.shape[1], stride):
            left = time @ levels[:, first : first + stride]
            left -= self._rows[:, first : first + stride]
            squares += energies(left)
            del left
        rounding = 4 * (len(levels) + 4) * ROUNDOFF * (np.abs(time) @ np.sqrt(energies(levels)))
        shares = np.sqrt(squares) + rounding + self._rounding
        largest = np.maximum(levels.max(), -levels.min())
        if not largest < _kernels.MAX_LEVEL:
            shares += 2
        core = levels.astype(np.float32) if largest < 2**24 else levels  # to save memory
        return Fit(delta, coded, code, core.reshape(-1, *self._ranks), shares, weights)
