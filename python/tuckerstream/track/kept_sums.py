"""`keep_sum` under a bound on the norm alone, for which only each step's sum has to be held."""

import math
import operator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..bound import Allowance
from ..codec.kept_sums import Total, keep_sums, total_of
from . import EncodedWindow, Measure, StreamSpec
from .kept_base import WrappingStream

_BOOKKEEPING = 250  # bytes for a step's total
# In units of the type's epsilon, times the step's rms and its allowance: what the shift may add to
# the error. It is rounded, and so is each shifted cell, at most twice.
_ROUNDING = 2


class SummedStream(WrappingStream):
    def __init__(self, spec: StreamSpec) -> None:
        super().__init__(spec._replace(bound=spec.bound.without_sum), _BOOKKEEPING)
        self._dtype = spec.dtype

    @property
    def ranks(self) -> tuple[int, ...]:
        return self._base.ranks

    def measure(self, values: NDArray[Any]) -> Measure:
        return self._base.measure(values)

    def stage(self, measure: Measure, allowance: Allowance) -> None:
        info, total = np.finfo(self._dtype), total_of(measure.values)
        # More than this is of no use, since a step of zeros would be within it.
        allowed = min(allowance.rms, 4 * measure.rms)
        rounding = _ROUNDING * float(info.eps) * (measure.rms + allowed)
        # Rounding is relative only away from the ends of the type's range.
        is_ordinary = (
            total.sizes / measure.cells > float(info.smallest_normal / info.eps)
            and 4 * (measure.rms + allowed) * measure.cells < float(np.finfo(float).max)
            and 4 * (measure.rms + allowed) * math.sqrt(measure.cells) < float(info.max)
        )
        if not (is_ordinary and allowed > rounding):
            self._base.stage(measure, allowance._replace(rms=0.0))
            self._staged = None
            return
        self._base.stage(measure, allowance._replace(rms=allowed - rounding))
        self._staged = total, (allowed - rounding) / allowance.rms, rounding / allowance.rms

    def _wrap(self, base: EncodedWindow, held: list[Any]) -> EncodedWindow:
        totals: list[Total | None] = [step and step[0] for step in held]
        parts = keep_sums(base.parts, totals, self._dtype) if any(totals) else base.parts
        if not base.spent and all(
            map(operator.is_, parts, base.parts)
        ):  # all cells are as they were put
            return base
        spent = max((base.spent * share + own for _, share, own in filter(None, held)), default=1)
        return EncodedWindow(parts, min(spent, 1.0))
