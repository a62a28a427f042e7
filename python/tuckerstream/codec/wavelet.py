"""The wavelet codec's encoder, for fields whose fronts no factors can follow."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..tucker.linalg import Array
from . import _kernels
from .basics import Encoded, delta_code
from .cells import CellSteps
from .pages import large_empty
from .policy import Effort, Policy

_FIRST_DELTA = 10  # in budgets per cell: far above √12, since most levels are zero
_ROUNDS = 12  # of a search, which nearly always ends in its first or second
_SURVEYS = 5  # in a round, at most
_NEAR = 1.2  # a factor on the errors, within which a survey foresees those of other rungs
_AIM = 0.965  # of the budget. Patches make up for a small miss, at twice the price of levels
_BYTES_PER_PATCH = 10  # of the levels. A patch takes two, so more would cost more than a round
_SPREAD = 2  # octaves between the budgets of the steps that a coefficient spans, on average
_SMALL_PAYLOAD = 8000  # bytes: here the range coder takes little time, and saves most

_Rungs = NDArray[np.int64]


def encode_wavelet(cells: CellSteps, policy: Policy) -> Encoded | None:
    """One analysis, a few surveys of the quantiser, and one synthesis that measures the errors."""
    shape, budgets = cells.shape, cells.budgets
    lane_axis = _lane_axis(shape[1:])
    cells = cells.with_last_axis(lane_axis)
    per_cell = budgets / math.sqrt(math.prod(shape[1:]))
    coarsest = _rungs(per_cell * policy.coarsest)
    rungs = np.minimum(_rungs(per_cell * _FIRST_DELTA), coarsest)
    typical = math.exp(float(np.log(per_cell).mean())) * min(_FIRST_DELTA, policy.coarsest)
    aims, best = _AIM * budgets, None
    for attempt in range(_ROUNDS):
        values = cells.stacked(np.float64 if cells.is_tight else np.float32, policy.threads)
        packets = _kernels.analyse_wavelet(
            values,
            large_empty(values.shape, values.dtype),
            shape,
            lane_axis,
            typical,
            _time_halvings(budgets),
            policy.threads,
        )
        rungs, expected, nbytes = _search(packets, rungs, aims, coarsest)
        adaptive = policy.effort == Effort.HIGH or (nbytes < _SMALL_PAYLOAD and not policy.is_stack)
        payload, fixed = packets.encode(cells.units.exponent, rungs.tolist(), adaptive)
        if not payload or policy.unproved or policy.is_trial:
            return Encoded(payload, fixed=fixed) if payload else None
        most = len(payload) // _BYTES_PER_PATCH + 4 * len(budgets)
        patches, before, after = cells.checked(packets, payload, most)
        del values, packets
        if not np.isfinite(before).all():
            break
        if (after <= budgets).all():
            found = Encoded(payload + patches, after, fixed=fixed)
            if best and best.nbytes < found.nbytes:
                return best
            wanted = 0.995 if policy.effort == Effort.HIGH else 0.85
            if attempt or np.median(before / budgets) > wanted:
                return found
            best = found
        elif best:
            break
        # What the survey misjudged in a step, it will misjudge again. The margin widens each time.
        misses = np.clip(before / np.maximum(expected, 1e-3 * budgets), 0.5, None)
        aims = budgets / misses * _AIM * math.exp(-0.02 * attempt**2)
    return best


def _search(
    packets: Any, rungs: _Rungs, aims: Array, coarsest: _Rungs
) -> tuple[_Rungs, Array, float]:
    """Rungs at which the survey expects errors near `aims`, those errors, and about the bytes."""
    for _ in range(_SURVEYS):
        survey = packets.survey(rungs.tolist())
        errors = np.array(survey.errors())
        shares = errors / aims
        if (rungs >= coarsest).all() and shares.max() < 1:
            return rungs, errors, survey.bits() / 8
        # The survey's model is poor at telling one step from the next, so those moves are halved.
        moves = np.array(survey.rungs_for(aims.tolist())) - rungs
        rungs = np.minimum(rungs + (moves + int(np.median(moves))) // 2, coarsest)
        if shares.max() < _NEAR and (
            np.sort(shares)[len(shares) * 3 // 4] > 1 / _NEAR or not survey.bits()
        ):
            break
    return rungs, np.array(survey.errors_at(rungs.tolist())), survey.bits() / 8


def _rungs(deltas: Array) -> _Rungs:
    return delta_code(deltas) // _kernels.WAVELET_RUNG


def _lane_axis(shape: tuple[int, ...]) -> int:
    """The last axis, unless its lines would leave vectors half empty and another's are longer."""
    longest = shape.index(max(shape))
    is_short = shape[-1] <= _kernels.LANES and shape[longest] > 2 * shape[-1]
    return longest if is_short else len(shape) - 1


def _time_halvings(budgets: Array) -> int:
    """A coefficient is held to the tightest budget that it spans, so those should be alike."""
    lows = highs = np.log2(budgets)
    halvings = 0
    while len(lows) > 1:
        pairs = np.arange(0, len(lows), 2)
        lows, highs = np.minimum.reduceat(lows, pairs), np.maximum.reduceat(highs, pairs)
        if (highs - lows).mean() > _SPREAD:
            break
        halvings += 1
    return halvings
