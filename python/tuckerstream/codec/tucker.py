"""The Tucker codec's encoder. docs/method.md has the proof that its errors are bounds."""

import math
from dataclasses import dataclass

import numpy as np

from ..tucker.bases import rounding_slack
from ..tucker.linalg import ROUNDOFF, Array, energies, multiply, spectrum, unfold
from . import _kernels
from .basics import per_slice, step_code, step_size
from .factors import Coded, Columns
from .rate import Planner, solve_step
from .subject import Subject

_PRELIMINARY = 0.04  # of the squared budget: what the search may leave out from the start
_SPATIAL_LIMIT = 0.9  # of a step's squared budget: what projection may lose
_ROUNDS = 40


@dataclass(frozen=True)
class Encoded:
    payload: bytes
    ranks: tuple[int, ...]  # empty if there is no model
    shares: Array  # a bound on each step's error, over its budget


@dataclass(frozen=True)
class _Plan:
    step: float
    factors: list[Columns]  # time first
    ranks: list[int]
    bits: float


@dataclass(frozen=True)
class _Fit:
    """A quantised time factor and core."""

    step: float
    time: Coded
    code: int
    core: Array
    shares: Array
    weights: Array


def encode_tucker(
    subject: Subject, budgets: Array, exponent: int, rounds: int, hopeless: float = math.inf
) -> Encoded | None:
    """A payload that keeps every step within its budget, or None if none was found.

    `budgets` and the subject are in units of 2^exponent. The best of `rounds` fits is taken.
    The search ends early if the first estimate of the size exceeds `hopeless` bytes.
    """
    count = len(budgets)
    envelope = _envelope(budgets)
    scales = np.ldexp(budgets, -envelope)
    weights, caution, step = np.ones(count), 1.0, 0.0
    reduced, found = None, []
    for _ in range(_ROUNDS):
        reduced = reduced or subject.reduced(_PRELIMINARY * count * caution**2)
        if reduced is None:
            break
        target = caution * (1 - _PRELIMINARY) * float(weights @ weights)
        plan = _plan(*reduced, weights, scales, target, step)
        if plan.bits > 8 * hopeless:
            break
        step = plan.step
        coded = [
            columns.quantised(step, rank)
            for columns, rank in zip(plan.factors[1:], plan.ranks[1:], strict=True)
        ]
        space = [_kernels.restore_factor(factor, True).T for factor in coded]
        slices, loss = subject.projected(space)
        fit = None
        if loss.max() <= _SPATIAL_LIMIT:
            slack = 4 * rounding_slack([*space, *(subject.bases or ())])
            fit = _Search(slices, loss, scales, slack, plan).run(weights)
        if fit is None:
            weights = _reweighted(weights, np.maximum(loss, 0.5), 1)
            if not found:
                caution *= 0.75
                reduced = None if caution < 0.7 else reduced
                continue
        else:
            weights = fit.weights
            parts = exponent, fit.code, envelope.tolist(), [fit.time, *coded], fit.core
            found.append(Encoded(_kernels.encode_tucker(*parts), fit.core.shape, fit.shares))
        rounds -= 1
        if not rounds:
            break
    return min(found, key=lambda encoded: len(encoded.payload), default=None)


def _envelope(budgets: Array) -> "np.ndarray[tuple[int], np.dtype[np.intc]]":
    """Powers of two that even out the budgets. Their jumps cost bits, so mild changes get none."""
    octaves = np.log2(budgets / budgets.min())
    return np.floor(octaves * (octaves.max() > 3)).astype(np.intc)


def _reweighted(weights: Array, squares: Array, power: float) -> Array:
    """More weight on the steps that have used more of their budget."""
    weights = weights * np.clip(squares / squares.mean(), 0.3, 3) ** (power / 2)
    weights = np.maximum(weights, weights.max() / 30)
    return weights / math.sqrt(float(np.mean(weights**2)))


def _time_step(step: float, weights: Array, scales: Array) -> float:
    """The time factor is stored without the weights, which a decoder does not know."""
    return step / math.sqrt(float(np.mean((weights / scales) ** 2)))


def _plan(
    slices: Array, bases: list[Array], weights: Array, scales: Array, target: float, step: float
) -> _Plan:
    """Rotate the weighted steps to their HOSVD, and find what loses `target` most cheaply."""
    core = slices * per_slice(weights, slices.ndim)
    factors, norms = [], []
    for axis, basis in enumerate([None, *bases]):
        found = spectrum(unfold(core, axis), 0.01 * target)
        rank = min(max(1, found.rank(0.002 * target)), core.size // core.shape[axis])
        vectors = found.vectors[:, :rank]
        core = multiply(core, vectors.T, axis)
        if basis is None:
            factors.append(vectors * (scales / weights)[:, None] / _time_step(1, weights, scales))
        else:
            factors.append(basis @ vectors)
        norms.append(np.sqrt(found.squares[:rank]))

    step = step or math.sqrt(20 * target / (core.size + sum(factor.size for factor in factors)))
    columns = [
        Columns.cheapest(factor, sizes, 2 * step, max(1, int(np.count_nonzero(sizes > 8 * step))))
        for factor, sizes in zip(factors, norms, strict=True)
    ]
    planner = Planner(core, columns)
    step = solve_step(planner.error, target, step)
    return _Plan(step, columns, planner.ranks, planner.bits)


class _Search:
    """With the spatial factors fixed, finds the coarsest time factor and core that hold."""

    def __init__(
        self, slices: Array, loss: Array, scales: Array, slack: float, plan: _Plan
    ) -> None:
        self._ranks = slices.shape[1:]
        self._rows = slices.reshape(len(slices), -1)
        self._loss, self._scales, self._plan = loss, scales, plan
        self._rounding = slack * (np.sqrt(energies(self._rows) + loss) + 1)

    def run(self, weights: Array) -> _Fit | None:
        step, best = self._plan.step, None
        for _ in range(3):  # even out the steps' errors
            time = self._time(weights)
            fit = self._fit(time, weights, step)
            squares = fit.shares**2
            best = fit if squares.max() <= 1 and (best is None or step > best.step) else best
            if squares.max() < 1.04 * squares.mean():
                break
            step *= self._stride(squares, (squares.mean() + squares.max()) / 2)
            weights = _reweighted(
                weights, np.maximum(squares - self._loss, 1e-3) / (1 - self._loss), 0.9
            )
        else:
            time = self._time(weights)
            fit = self._fit(time, weights, step)
        for attempt in range(12):  # then close in on the limit
            worst = float(fit.shares.max())
            if worst <= 1 and (best is None or fit.step > best.step):
                best = fit
            if best is not None and (0.992 <= worst <= 1 or attempt >= 3):
                break
            aim = 1.004 * 1.02**attempt * worst**2
            fit = self._fit(time, weights, fit.step * self._stride(fit.shares**2, aim))
        return best

    def _stride(self, squares: Array, worst: float) -> float:
        """The change of step that should bring a squared share of `worst` down, or up, to 1."""
        loss = float(self._loss[np.argmax(squares)])
        return min(max(((1 - loss) / max(worst - loss, 1e-3)) ** 0.65, 0.5), 1.5)

    def _time(self, weights: Array) -> Columns:
        found = spectrum(self._rows * weights[:, None], 0.01 * len(weights))
        rank = min(self._plan.ranks[0] + 2, len(found.squares))
        factor = found.vectors[:, :rank] * (self._scales / weights)[:, None]
        factor /= _time_step(1, weights, self._scales)
        return Columns.of(factor, np.sqrt(found.squares[:rank]), self._plan.factors[0].transform)

    def _fit(self, columns: Columns, weights: Array, step: float) -> _Fit:
        coded = columns.quantised(step, len(columns.rows))
        time = _kernels.restore_factor(coded, False).T / self._scales[:, None]
        # Least squares under the weights. The columns are nearly orthogonal, and of equal norm.
        heavy = time * weights[:, None]
        unit = _time_step(1, weights, self._scales)
        gram = heavy.T @ heavy
        gram[np.diag_indices(len(gram))] += (gram.diagonal() == 0) + 1e-15 / unit**2
        solver = np.linalg.solve(gram, heavy.T * weights)
        code = int(step_code(step * unit))
        levels = _kernels.quantise(solver @ self._rows, step_size(code))

        used = levels.any(axis=1) | (np.arange(len(levels)) == 0)
        if not used.all():
            levels, time = levels[used], time[:, used]
            coded = coded[0], np.array(coded[1])[used].tolist(), coded[2][used]
        time = time * step_size(code)
        left = time @ levels
        left -= self._rows
        rounding = 4 * (len(levels) + 4) * ROUNDOFF * (np.abs(time) @ np.sqrt(energies(levels)))
        shares = np.sqrt(self._loss + energies(left)) + rounding + self._rounding
        if not np.abs(levels).max() < _kernels.MAX_LEVEL:
            shares += 2
        return _Fit(step, coded, code, levels.reshape(-1, *self._ranks), shares, weights)
