"""The wavelet codec's encoder, for fields whose fronts or eddies no low rank can follow."""

import math

import numpy as np

from ..tucker.linalg import Array
from . import _kernels
from .basics import Encoded, delta_code
from .cells import CellSteps
from .policy import Effort, Policy

SINGLE = 1e5  # the largest ratio of a norm to a budget at which float32 is accurate enough
_FIRST_DELTA = 8  # in budgets per cell: far above √12, since most levels are zero
_ROUNDS = 24
# The share of the budget that the search aims at, and how fast it backs away. The brisk one needs
# half the rounds, for about 2% more bytes.
_PATIENT, _BRISK = (0.995, 0.006), (0.95, 0.04)
_SPREAD = 2  # octaves between the budgets of the steps that a coefficient spans, on average


class WaveletEncoder:
    """Holds a window's coefficients, and an estimate of the bytes that they will take."""

    def __init__(self, cells: CellSteps, policy: Policy, rival: float) -> None:
        self._cells = cells
        is_patient = policy.effort == Effort.HIGH or cells.masked  # gaps mislead the survey
        self._aim, self._retreat = _PATIENT if is_patient else _BRISK
        budgets = cells.budgets
        single = cells.norms.max() <= SINGLE * budgets.min()
        values = self._coefficients = cells.stacked(np.float32 if single else np.float64)
        deltas = budgets * (_FIRST_DELTA / math.sqrt(math.prod(cells.shape[1:])))
        typical = math.exp(float(np.log(deltas).mean()))
        self._tree = _kernels.analyse_wavelet(
            values, np.empty_like(values), typical, _time_halvings(budgets)
        )
        self._rungs: list[int] = (delta_code(deltas) // _kernels.WAVELET_RUNG).tolist()
        for _ in range(4):
            survey = _kernels.survey_wavelet(self._tree, self._rungs, values)
            self._rungs = survey.rungs_for(budgets.tolist())
            share = float(np.sort(survey.errors() / budgets)[len(budgets) * 2 // 3])
            if 0.8 < share < 1.2:
                break
        self.estimate = survey.bits() / 8

    def encode(self) -> Encoded | None:
        """A payload that keeps every step within its budget, or None if none was found.

        Each round measures the errors on the very bits that a decoder will compute.
        """
        coefficients, rungs, budgets = self._coefficients, self._rungs, self._cells.budgets
        decoded, scratch = np.empty_like(coefficients), np.empty_like(coefficients)
        for attempt in range(_ROUNDS):
            survey = _kernels.preview_wavelet(self._tree, rungs, coefficients, decoded, scratch)
            shares = self._cells.errors(decoded) / budgets
            if shares.max() <= 1 and (attempt or shares.mean() > 2 * self._aim - 1.02):
                header = self._cells.units.exponent, self._tree, rungs
                payload = _kernels.encode_wavelet(*header, coefficients, scratch)
                return Encoded(payload, shares * budgets) if payload else None
            if not np.isfinite(shares).all():
                break
            # After the first round no error may grow, and the margin widens, so the search ends.
            aim = self._aim * math.exp(-self._retreat * attempt**1.5)
            changes = aim / np.maximum(shares, aim if attempt else 0.3)
            expected = np.maximum(survey.errors(), 1e-3 * budgets)
            rungs = survey.rungs_for((expected * changes).tolist())
        return None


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
