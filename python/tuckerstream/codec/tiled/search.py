"""Coding a window of projected steps: its time factor, its quantiser, and the proof."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...tucker.linalg import Array
from .. import _kernels
from ..basics import Encoded, code_of, delta_code, deltas_of
from ..factors import Coded, quantised_square
from ..policy import Effort, Policy
from .layout import LONGEST_AXIS, principal_axes
from .merged import merged_factors

_FIRST_DELTA = 4.0  # in budgets per cell: √12 if every level were filled, and more if few are
_EXTREME_DELTA = 2.0**30  # and its inverse: well within what the format can hold
_TIME_DELTA = 3.0  # in deltas. As in space, a complete factor's error only costs bits
_SAMPLED_SHARE = 16  # one in so many columns is sampled, within the limits below
_FEWEST_COLUMNS, _MOST_COLUMNS, _HURRIED_COLUMNS = 384, 3072, 96
_EVENING_ROUNDS = 3  # a fourth gained under 0.2%
_EVENING_POWER = 0.6  # of a step's squared error, for its weight. Higher powers overshoot
# Of the first and the last steps, under a merged factor. A round of evening would need a new one.
_END_WEIGHTS = 1.55, 1.1
_MERGING_BYTES = 48  # that each entry of the sample takes, with the factors learnt from it
_SEARCH_ROUNDS = 10
_CLOSE_ENOUGH = 0.012  # of the squared budget; a third of that in bytes
_GROUP_BYTES = 12_000  # a group costs about 100, and is the least that a reader decodes
_COUNTED_BYTES = 150_000  # of the payload, from which the probabilities are taken
_SUMMING = 1 + 1e-4  # covers the rounding of the sums of squared errors, which are in float32
_REPAIR = 0.92  # of the delta, for groups that are coded again
_REPAIR_ROUNDS = 40


class DeltaSearch:
    """Projected steps, with a time factor and a delta that a sample of their columns suggests.

    `budgets` bound each step's error, in units of 2^exponent.
    """

    def __init__(
        self,
        projector: _kernels.Projector,
        steps: Sequence[_kernels.PackedStep],
        budgets: Array,
        exponent: int,
        policy: Policy,
    ) -> None:
        hurried, coarsest = policy.effort == Effort.HURRIED, policy.coarsest
        is_merged = projector.streamwise and len(steps) > 1 and not hurried
        columns = min(max(projector.rows // _SAMPLED_SHARE, _FEWEST_COLUMNS), _MOST_COLUMNS)
        if is_merged:
            fitting = policy.room / (len(steps) * _kernels.LANES * _MERGING_BYTES)
            columns = int(max(min(fitting, _MOST_COLUMNS), _FEWEST_COLUMNS))
        columns = _HURRIED_COLUMNS if hurried else columns
        self._native = _kernels.WindowEncoder(projector, steps, exponent, columns)
        self._shape, self._tiles, self._rows = projector.shape, projector.tiles, projector.rows
        self._budgets, self._coarsest, self._threads = budgets, coarsest, policy.threads
        self._is_trial = policy.is_trial
        self._has_model = not projector.streamwise and max(self._shape) <= LONGEST_AXIS
        self._squared_budgets = budgets**2
        self._per_cell = budgets / math.sqrt(math.prod(self._shape))
        self._scale_codes = delta_code(self._per_cell)
        self._delta = min(_FIRST_DELTA, coarsest)
        self._time: Coded | None = None
        self._bits = 0.0
        if is_merged:
            self._fit_merged(projector.lanes)
        elif len(steps) > 1 and not hurried:
            self._fit_time(1 if policy.is_trial else _EVENING_ROUNDS)
        self._search_delta(8 * _CLOSE_ENOUGH if hurried or policy.is_trial else _CLOSE_ENOUGH)

    def encode(self) -> Encoded | None:
        """A payload that keeps every step within its budget, or None if none was found.

        The errors are measured while coding. Where the sample was too hopeful, some groups of
        tiles are coded again with a finer delta.
        """
        size = max(self._bits / 8, 1)
        in_group = math.ceil(math.prod(self._tiles) * min(_GROUP_BYTES / size, 1))
        count = self._native.begin(self._time, self._scale_codes.tolist(), in_group)
        order = np.argsort(np.arange(count) * 0.6180339887 % 1)  # any stretch is spread evenly
        counted = math.ceil(count * min(_COUNTED_BYTES / size, 1))
        deltas, squares = np.full(count, self._delta), np.empty((count, len(self._budgets)))
        for attempt in range(_REPAIR_ROUNDS):
            found = self._native.encode(
                order.tolist(), code_of(deltas[order[0]]), counted, self._threads
            )
            squares[order] = found * (_SUMMING / self._squared_budgets)
            shares = squares.sum(axis=0)
            if shares.max() <= 1 or self._is_trial:
                ranks = (len(self._budgets), *self._shape) if self._has_model else ()
                payload, fixed = self._native.finish()
                return Encoded(payload, np.sqrt(shares) * self._budgets, ranks, fixed=fixed)
            if not np.isfinite(shares).all() or deltas.min() < 1 / _EXTREME_DELTA:
                break
            order, stride = _groups_to_repair(squares, attempt)
            deltas[order] = deltas[order].min() * stride
        return None

    def _try(self, columns: Array) -> Array:
        """The squared share of each budget that the present delta would use."""
        codes = self._scale_codes.tolist(), code_of(self._delta)
        squares, self._bits = self._native.trial(columns, *codes)
        return np.divide(squares, self._squared_budgets)

    def _fit_time(self, rounds: int) -> None:
        """Find the time factor, under weights that even out the steps' errors.

        The modes that are dropped are largest at the window's ends, which would otherwise set the
        delta for all steps.
        """
        gram, weights = self._native.gram(), np.ones(len(self._budgets))
        floor = 0.1 * math.prod(self._shape) / _SAMPLED_SHARE
        for evening in range(rounds + 1):
            scales = deltas_of(self._scale_codes)
            scaled = gram / np.outer(scales, scales)
            vectors = principal_axes(scaled, floor)
            if evening < rounds:
                squares = self._try(vectors.T) + 1e-9
                weights *= np.clip(squares / squares.mean(), 0.4, 2.5) ** _EVENING_POWER
                # Under a limit on the delta, a quiet step must not get a coarser one.
                least = np.median(weights) * (0.25 if self._coarsest == math.inf else 1)
                weights = np.maximum(weights, least) / np.median(weights)
                self._scale_codes = delta_code(self._per_cell / weights)
                self._move_delta(float(squares.mean()), 1.5)
        norms = np.sqrt(np.einsum("ij,ij->j", vectors, scaled @ vectors).clip(0))
        self._time = quantised_square(vectors, norms / (_TIME_DELTA * self._delta))

    def _fit_merged(self, lanes: int) -> None:
        """Find the factors that the stream's axis shares with time."""
        weights = np.ones(len(self._budgets))
        for t, weight in enumerate(_END_WEIGHTS[: len(weights) // 4]):
            weights[[t, -1 - t]] = weight
        self._scale_codes = delta_code(self._per_cell / weights)
        sample = self._native.sample()[:, :lanes]
        sample /= deltas_of(self._scale_codes)[:, None, None]
        self._native.merge(*merged_factors(sample, sample.shape[-1] / self._rows, self._delta))

    def _move_delta(self, square: float, power: float) -> None:
        """Towards a squared share of 1, if that goes with this power of the delta."""
        stride = min(max(square ** (-1 / power), 1 / 8), 8)
        delta = max(self._delta * stride, 1 / _EXTREME_DELTA)
        self._delta = min(delta, self._coarsest, _EXTREME_DELTA)

    def _search_delta(self, closeness: float) -> None:
        """The secant method, in logarithms, on the worst step."""
        columns = _kernels.restore_square(self._time, len(self._budgets))
        power, before = 1.5, None
        for _ in range(_SEARCH_ROUNDS):
            worst, delta = float(self._try(columns).max()) + 1e-9, self._delta
            if 1 - closeness < worst < 1 or (worst < 1 and not self._bits):
                return
            if before is not None:
                slope = math.log(worst / before[1]) / math.log(delta / before[0])
                power = min(max(slope, 0.6), 2.2)
            before = delta, worst
            self._move_delta(worst / (1 - closeness / 2), power)
            if abs(self._delta / delta - 1) < closeness:
                return


def _groups_to_repair(squares: Array, attempt: int) -> tuple[NDArray[np.intp], float]:
    """The fewest groups that should bring the worst step within its budget, and by what stride.

    `squares` has the squared shares, by group and step.
    """
    worst = squares[:, squares.sum(axis=0).argmax()]
    excess = (worst.sum() - 1) * 1.3 ** (attempt + 1) + 0.002
    order = np.argsort(-worst, kind="stable")
    gains = np.cumsum(worst[order]) * (1 - _REPAIR)  # errors fall at least as fast as the delta
    count = min(int(np.searchsorted(gains, excess)) + 1, len(order))
    return order[:count], max(1 - excess / worst[order[:count]].sum(), 0.25)
