"""The Tucker codec's encoder. docs/method.md has the proof that its errors are bounds."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from ...tucker.bases import Bases, rounding_slack
from ...tucker.linalg import ROUNDOFF, Array
from .. import _kernels
from ..basics import Encoded, per_slice
from ..cells import BufferedStep, CellSteps
from ..policy import Effort, Policy
from .completion import complete
from .fitting import CoreSearch, Fit, reweighted
from .planning import RankPlan, make_plan
from .scaled import ScaledSteps

_PRELIMINARY = 0.03  # of the squared budget: what the search may leave out from the start
_SPATIAL_LIMIT = 0.9  # of a step's squared budget: what projection may lose
_FIRST_CAUTION = 0.96  # of the squared budget, which the first plan aims at
_MORE_CAUTION = 0.85  # after a plan that did not hold
_REDUCE_AGAIN = 0.6  # the caution below which the preliminary bases are too small
_WIDEST = 2.0**100  # the budgets' spread, which a payload's envelope can hold
_ROUNDS = 40
_ROUNDING_SHARE = 0.05  # of a budget: with more rounding than this, the wavelet is the better


class ModelSearch:
    """Finds a model for steps that are divided by their `budgets`, in units of 2^exponent."""

    def __init__(self, scaled: ScaledSteps, budgets: Array, exponent: int) -> None:
        self._scaled, self._budgets, self._exponent = scaled, budgets, exponent
        self._envelope = _envelope(budgets)
        self._scales = np.ldexp(budgets, -self._envelope)
        self._weights, self._caution = np.ones(len(budgets)), _FIRST_CAUTION
        self._reduced: tuple[ScaledSteps, Array] | None = None
        self._plan: RankPlan | None = None
        with suppress(np.linalg.LinAlgError):  # another codec will store the steps
            self._make_plan()

    def encode(self, fits: int = 1) -> Encoded | None:
        """The smallest of so many payloads, each planned with what the one before has shown."""
        found: list[Encoded] = []
        with suppress(np.linalg.LinAlgError):
            for _ in range(_ROUNDS if self._plan else 0):
                if encoded := self._carry_out_plan():
                    found.append(encoded)
                elif not found:
                    self._caution *= _MORE_CAUTION
                    if self._caution < _REDUCE_AGAIN:
                        self._reduced = None
                if found and not (fits := fits - 1):
                    break
                if not self._make_plan():
                    break
        return min(found, key=lambda encoded: encoded.nbytes, default=None)

    def _make_plan(self) -> bool:
        tail = _PRELIMINARY * len(self._budgets) * self._caution**2
        self._reduced = self._reduced or _reduced(self._scaled, tail)
        if self._reduced is None:
            return False
        target = self._caution * (1 - _PRELIMINARY) * float(self._weights @ self._weights)
        self._plan = make_plan(self._reduced[0], self._weights, self._scales, target, self._plan)
        return True

    def _carry_out_plan(self) -> Encoded | None:
        """Also moves the weights towards the steps that fared worst."""
        plan = self._plan
        assert plan and self._reduced
        coded = [
            columns.quantised(plan.delta, rank)
            for columns, rank in zip(plan.factors[1:], plan.ranks[1:], strict=True)
        ]
        space = [_kernels.restore_factor(factor, True).T for factor in coded]
        fit, loss = None, np.zeros(len(self._budgets))
        if 4 * math.prod(self._reduced[0].shape) < math.prod(self._scaled.shape):
            loss = self._reduced[1] + self._reduced[0].projected(space)[1]  # a cheap forecast
        else:
            self._reduced = None  # to save memory
        if loss.max() <= _SPATIAL_LIMIT:
            fit, loss = self._fitted(space, plan)
        if fit is None:
            self._weights = reweighted(self._weights, np.maximum(loss, 0.5), 2)
            return None
        self._weights = fit.weights
        payload = _kernels.encode_tucker(
            self._exponent, fit.code, self._envelope.tolist(), [fit.time, *coded], fit.core
        )
        return Encoded(payload, fit.shares * self._budgets, fit.core.shape)

    def _fitted(self, space: list[Array], plan: RankPlan) -> tuple[Fit | None, Array]:
        """The rest of the model for these spatial factors, and each step's loss in space."""
        slices, loss = self._scaled.projected(space)
        if loss.max() > _SPATIAL_LIMIT:
            return None, loss
        slack = 4 * rounding_slack([*space, *(self._scaled.bases or ())])
        return CoreSearch(slices, loss, self._scales, slack, plan).run(self._weights), loss


def encode_tucker(cells: CellSteps, policy: Policy) -> Encoded | None:
    """For steps that are held as cells."""
    slack = 8 * ROUNDOFF * sum(n * min(n, 64) ** 0.5 + 100 for n in cells.shape[1:])
    if (
        slack * cells.tightness > _ROUNDING_SHARE
        or cells.budgets.max() > _WIDEST * cells.budgets.min()
    ):
        return None
    scaled = ScaledSteps(cells.shape, cells.over_budgets)
    if cells.valid is not None:
        steps = cells.stacked(np.float64)
        steps *= per_slice(1 / cells.budgets, steps.ndim)
        if policy.effort > Effort.HURRIED:
            with suppress(np.linalg.LinAlgError):
                complete(steps, cells.valid)
        scaled = ScaledSteps.of(steps)
    search = ModelSearch(scaled, cells.budgets, cells.units.exponent)
    return search.encode(2 if policy.effort == Effort.HIGH else 1)


def encode_projected(
    steps: Sequence[BufferedStep], bases: Bases, exponent: int, policy: Policy
) -> Encoded | None:
    """For steps whose values are coefficients in the leading columns of `bases`."""
    budgets = np.array([step.ledger.left for step in steps])
    slices = np.zeros((len(steps), *bases.ranks))
    for row, step in zip(slices, steps, strict=True):
        row[tuple(map(slice, step.values.shape))] = step.values
    slices /= per_slice(budgets, slices.ndim)
    search = ModelSearch(ScaledSteps.of(slices, bases.factors), budgets, exponent)
    return search.encode(1 if policy.effort == Effort.HURRIED else 2)


def _reduced(scaled: ScaledSteps, tail: float) -> tuple[ScaledSteps, Array] | None:
    """The steps in bases that lose about `tail` in all, and what each step loses."""
    for sketch in (True, False) if scaled.sketchable else (False,):
        maps = scaled.spanning(tail, sketch)
        if maps is None:
            return None
        reduced, loss = scaled.reduced(maps)
        if loss.sum() < 3 * tail:  # or else the sketch has missed something
            break
    return reduced, loss


def _envelope(budgets: Array) -> NDArray[np.intc]:
    """Powers of two that even out the budgets. Their jumps cost bits, so mild changes get none."""
    octaves = np.log2(budgets / budgets.min())
    return np.floor(octaves * (octaves.max() > 3)).astype(np.intc)
