"""Steps as they wait to be sealed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..tucker.bases import Bases
from ..tucker.linalg import Array, expand
from . import _kernels
from .basics import per_slice
from .decoding import avoid_marker, valid_cells
from .filling import fill_smoothly


@dataclass(frozen=True)
class Units:
    """How a run's numbers relate to its field's."""

    exponent: int  # the run's unit is this power of two
    dtype: np.dtype[Any]
    missing: float | None


class Held(NamedTuple):
    """One step. Its norms are in the run's units."""

    values: NDArray[Any]
    norm: float
    budget: float  # of the promise
    left: float  # for the codec, after tracking and rounding have had their part
    exact: bool  # `values` are the cells as they were put; otherwise they are in the run's units
    masked: bool = False


def as_cells(step: Held, bases: Bases) -> Held:
    """A projected step, expanded again."""
    factors = [basis[:, :r] for basis, r in zip(bases.factors, step.values.shape, strict=True)]
    values = np.ascontiguousarray(expand(step.values, factors))
    return step._replace(values=values, left=step.left - bases.slack * step.norm)


def narrowed(step: Held, exponent: int) -> Held:
    """A copy in float32 and in the run's units. Its budget pays for the rounding."""
    values = np.empty(step.values.shape, np.float32)
    np.multiply(step.values, 2.0**-exponent, out=values, casting="same_kind")
    rounding = 2.0**-23 * step.norm + 2.0**-126 * math.sqrt(values.size)
    return step._replace(values=values, left=step.left - rounding, exact=False)


class Cells:
    """A run whose steps are held as cells."""

    def __init__(self, steps: Sequence[Held], units: Units) -> None:
        self.steps, self.units = steps, units
        self.shape = (len(steps), *steps[0].values.shape)
        self.budgets = np.array([step.left for step in steps])
        self.norms = np.array([step.norm for step in steps])
        self._values = [step.values for step in steps]
        self._scales = np.array([2.0**-units.exponent if step.exact else 1.0 for step in steps])
        self.valid = None
        if units.missing is not None and any(step.masked for step in steps):
            self.valid = np.ones(self.shape, bool)
            for row, step in zip(self.valid, steps, strict=True):
                if step.masked:
                    row[...] = valid_cells(step.values, units.missing)

    def stacked(self, dtype: DTypeLike) -> NDArray[Any]:
        """In the run's units, with smooth filler in the missing cells."""
        values = np.empty(self.shape, dtype)
        _kernels.stack_steps(self._values, self._scales.tolist(), values)
        if self.valid is not None:
            fill_smoothly(values, self.valid)
        return values

    def over_budgets(self, steps: slice) -> Array:
        """These steps, each divided by its budget. None may have missing cells."""
        chosen = self._values[steps]
        values = np.empty((len(chosen), *self.shape[1:]))
        scales, budgets = self._scales[steps], self.budgets[steps]
        if abs(self.units.exponent) < 900:
            _kernels.stack_steps(chosen, (scales / budgets).tolist(), values)
        else:  # that quotient could leave the range of float64
            _kernels.stack_steps(chosen, scales.tolist(), values)
            values /= per_slice(budgets, values.ndim)
        return values

    def errors(self, decoded: NDArray[Any]) -> Array:
        return np.array(
            _kernels.step_errors(self._values, self._scales.tolist(), decoded, self.valid)
        )

    def in_own_type(self) -> NDArray[Any]:
        values = np.empty(self.shape, self.units.dtype)
        for row, step in zip(values, self.steps, strict=True):
            if step.exact:
                row[...] = step.values
            else:
                row[...] = _kernels.round_values(
                    step.values, self.units.exponent, row.itemsize == 4
                )
                avoid_marker(row, self.units.missing)
        return values
