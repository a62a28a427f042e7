"""Steps as they wait for the end of their window."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..bound import Ledger
from ..tucker.linalg import Array
from . import _kernels
from .basics import Box, coded_shape, extents, per_slice
from .masks import avoid_marker, fill_smoothly, valid_cells

_SINGLE_ROUNDING = 2.0**-23  # of a norm, for a copy in float32
_LOOSE = 2e4  # norms in a budget, up to which that copy costs under 0.25% of the budget


@dataclass(frozen=True)
class Units:
    """How a window's numbers relate to its field's."""

    exponent: int  # the window's unit is this power of two, which is near the budget per cell
    dtype: np.dtype[Any]
    missing: float | None


class BufferedStep(NamedTuple):
    values: Any  # cells, or coefficients in the window's factors
    ledger: Ledger  # in the window's units
    exact: bool = False  # `values` are the cells as they were put, and not in those units
    masked: bool = False

    def copied(self, units: Units, narrow: bool) -> "BufferedStep":
        """With cells of its own: if `narrow` and the budget can pay for it, in float32."""
        ledger, exponent = self.ledger, units.exponent * self.exact
        is_wide = self.values.itemsize > 4 and not self.masked
        if not (narrow and is_wide and ledger.norm < _LOOSE * ledger.left):
            native = self.values.dtype.newbyteorder("=")
            return self._replace(values=np.array(self.values, native, order="C"))
        values = np.empty(self.values.shape, np.float32)
        np.multiply(self.values, 2.0**-exponent, out=values, casting="same_kind")
        loss = _SINGLE_ROUNDING * ledger.norm + 2.0**-126 * math.sqrt(values.size)
        return BufferedStep(values, ledger.charged(loss))


class CellSteps:
    """Steps that are held as cells. `budgets` are what their ledgers have left for a codec."""

    def __init__(self, steps: Sequence[BufferedStep], units: Units) -> None:
        self.steps, self.units = steps, units
        self.shape = (len(steps), *steps[0].values.shape)
        self.budgets = np.array([step.ledger.left for step in steps])
        self.norms = np.array([step.ledger.norm for step in steps])
        self.masked = any(step.masked for step in steps)
        self._values = [step.values for step in steps]
        self._scales = np.array([2.0**-units.exponent if step.exact else 1.0 for step in steps])
        self._valid: NDArray[np.bool_] | None = None

    @property
    def tightness(self) -> float:
        """The largest ratio of a step's norm to its budget, which decides the precision needed."""
        return float((self.norms / self.budgets).max())

    @property
    def valid(self) -> NDArray[np.bool_] | None:
        if self.masked and self._valid is None:
            assert self.units.missing is not None
            self._valid = np.ones(self.shape, bool)
            for row, step in zip(self._valid, self.steps, strict=True):
                if step.masked:
                    row[...] = valid_cells(step.values, self.units.missing)
        return self._valid

    def some(self, steps: slice) -> "CellSteps":
        return CellSteps(self.steps[steps], self.units)

    def within(self, box: Box, budgets: Array) -> "CellSteps":
        """A copy of a box, with budgets of its own."""
        shape, steps = coded_shape(extents(box)), []
        for step, budget in zip(self.steps, budgets.tolist(), strict=True):
            native = step.values.dtype.newbyteorder("=")
            values = np.ascontiguousarray(step.values[box], native).reshape(shape)
            masked = step.masked and not valid_cells(values, self.units.missing).all()
            steps.append(BufferedStep(values, Ledger(0, budget, budget), step.exact, masked))
        cells = CellSteps(steps, self.units)
        cells.norms = cells.errors(np.zeros(cells.shape, np.float32))
        cells.steps = [
            step._replace(ledger=step.ledger._replace(norm=norm))
            for step, norm in zip(steps, cells.norms.tolist(), strict=True)
        ]
        return cells

    def with_budgets(self, budgets: Array) -> "CellSteps":
        pairs = zip(self.steps, budgets.tolist(), strict=True)
        steps = [step._replace(ledger=Ledger(step.ledger.norm, b, b)) for step, b in pairs]
        return CellSteps(steps, self.units)

    def central(self, most: int, longest: float) -> "CellSteps":
        """A copy of a box in the middle, of at most so many cells, with its share of budget."""
        shape = self.shape[1:]
        sides = [int(min(n, longest)) for n in shape]
        while math.prod(sides) > most:
            sides[sides.index(max(sides))] = max(sides) * 3 // 4
        box = tuple(slice((n - k) // 2, (n + k) // 2) for n, k in zip(shape, sides, strict=True))
        return self.within(box, self.budgets * math.sqrt(math.prod(sides) / math.prod(shape)))

    def stacked(self, dtype: DTypeLike) -> NDArray[Any]:
        """In the window's units, with smooth filler in the missing cells."""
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
                float32 = row.itemsize == 4
                row[...] = _kernels.round_values(step.values, self.units.exponent, float32)
                avoid_marker(row, self.units.missing)
        return values
