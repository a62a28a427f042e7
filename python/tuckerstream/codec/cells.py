"""Steps as they wait for the end of their window."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..bound import Ledger
from ..tucker.linalg import Array
from . import _kernels
from .basics import Box, coded_shape, extents, per_slice
from .masks import avoid_marker, valid_cells
from .pages import large_empty

_SINGLE_ROUNDING = 2.0**-23  # of a norm, for a copy in float32
SINGLE = 1e5  # norms in a budget, up to which transforms in float32 are accurate enough
_FILLED_CELLS = 1 << 20  # whose missing cells are filled at once, which shares the work on a mask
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

    def plain(self) -> "BufferedStep":
        """In C order and in the machine's byte order, as the kernels take cells."""
        native = self.values.dtype.newbyteorder("=")
        return self._replace(values=np.ascontiguousarray(self.values, native))

    def copied(self, units: Units, empty: Callable[[DTypeLike], NDArray[Any]]) -> "BufferedStep":
        """With cells of its own, in an array from `empty`: in float32 if the budget can pay."""
        ledger, exponent = self.ledger, units.exponent * self.exact
        if self.values.itemsize == 4 or self.masked or ledger.norm >= _LOOSE * ledger.left:
            values = empty(self.values.dtype.newbyteorder("="))
            values[...] = self.values
            return self._replace(values=values)
        values = empty(np.float32)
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
    def is_tight(self) -> bool:
        return self.tightness > SINGLE

    @property
    def per_budget(self) -> Array:
        """What takes each step's numbers to units of its budget."""
        return self._scales / self.budgets

    @property
    def valid(self) -> NDArray[np.bool_] | None:
        if self.masked and self._valid is None:
            assert self.units.missing is not None
            self._valid = large_empty(self.shape, bool)
            for row, step in zip(self._valid, self.steps, strict=True):
                row[...] = valid_cells(step.values, self.units.missing) if step.masked else True
        return self._valid

    def some(self, steps: slice) -> "CellSteps":
        return CellSteps(self.steps[steps], self.units)

    def each_step(
        self, measure: Callable[[NDArray[Any], float, float | None], Array], steps: Iterable[int]
    ) -> Iterator[Array]:
        """`measure` of those steps' cells, with their budget per cell and their missing value."""
        root = math.sqrt(math.prod(self.shape[1:]))
        for t in steps:
            missing = self.units.missing if self.steps[t].masked else None
            yield measure(self._values[t], self.budgets[t] / root / self._scales[t], missing)

    def within(self, boxes: Sequence[Box], budgets: Array) -> "CellSteps":
        """A copy of a box, or a stack of several of one size, with budgets of its own."""
        shape = (len(boxes), *extents(boxes[0]))
        copies = list(self._empties(shape))
        for values, copy in zip(self._values, copies, strict=True):
            for box, own in zip(boxes, copy, strict=True):
                own[...] = values[box]
        steps = [
            step._replace(values=copy.reshape(coded_shape(shape)))
            for step, copy in zip(self.steps, copies, strict=True)
        ]
        steps = [
            step._replace(masked=not valid_cells(step.values, self.units.missing).all())
            if step.masked
            else step
            for step in steps
        ]
        return CellSteps(steps, self.units).with_budgets(budgets, measure=True)

    def with_budgets(self, budgets: Array, measure: bool = False) -> "CellSteps":
        """If `measure`, the norms are taken anew."""
        norms = self.norms.tolist()
        if measure:
            norms = _kernels.step_errors(self._values, self._scales.tolist(), None, self.valid)
        ledgers = (Ledger(norm, b, b) for norm, b in zip(norms, budgets.tolist(), strict=True))
        steps = [step._replace(ledger=new) for step, new in zip(self.steps, ledgers, strict=True)]
        return CellSteps(steps, self.units)

    def with_last_axis(self, axis: int) -> "CellSteps":
        """With that axis of a step moved to the end."""
        if axis == len(self.shape) - 2:
            return self
        shape = np.moveaxis(self._values[0], axis, -1).shape
        steps = []
        for step, copy in zip(self.steps, self._empties(shape), strict=True):
            copy[...] = np.moveaxis(step.values, axis, -1)
            steps.append(step._replace(values=copy))
        return CellSteps(steps, self.units)

    def _empties(self, shape: tuple[int, ...]) -> Iterator[NDArray[Any]]:
        """One for each step. Those of one type share an array, which gets huge pages."""
        counts = Counter(values.dtype for values in self._values)
        rows = {dtype: iter(large_empty((count, *shape), dtype)) for dtype, count in counts.items()}
        return (next(rows[values.dtype]) for values in self._values)

    def stacked(self, dtype: DTypeLike, threads: int = 1) -> NDArray[Any]:
        """In the window's units, with smooth filler in the missing cells."""
        values = large_empty(self.shape, dtype)
        _kernels.stack_steps(self._values, self._scales.tolist(), values, threads)
        if self.valid is not None:
            _kernels.fill_smoothly(values, self.valid)
        return values

    def filled(self) -> Iterator[tuple[BufferedStep, float]]:
        """Each step and its `per_budget`, with filler whose errors count as if it were valid."""
        at_once = (
            max(_FILLED_CELLS // math.prod(self.shape[1:]), 1) if self.masked else self.shape[0]
        )
        for first in range(0, self.shape[0], at_once):
            some = self.some(slice(first, first + at_once))
            if some.masked:
                values = some.stacked(np.result_type(*{step.dtype for step in some._values}))
                steps = list(map(BufferedStep, values, (step.ledger for step in some.steps)))
                some = CellSteps(steps, self.units).with_budgets(some.budgets, measure=True)
            yield from zip(some.steps, some.per_budget.tolist(), strict=True)

    def spread(self, most: int) -> "CellSteps":
        """At most so many of the steps, evenly spaced."""
        count = self.shape[0]
        return self.some(slice(count // (2 * most), None, -(-count // most)))

    def over_budgets(self, steps: slice) -> Array:
        """These steps, each divided by its budget. None may have missing cells."""
        chosen = self._values[steps]
        values = np.empty((len(chosen), *self.shape[1:]))
        scales, budgets = self._scales[steps], self.budgets[steps]
        if abs(self.units.exponent) < 900:
            _kernels.stack_steps(chosen, (scales / budgets).tolist(), values, 1)
        else:  # that quotient could leave the range of float64
            _kernels.stack_steps(chosen, scales.tolist(), values, 1)
            values /= per_slice(budgets, values.ndim)
        return values

    def checked(self, packets: Any, payload: bytes, most: int) -> tuple[bytes, Array, Array]:
        """A wavelet payload's patches, and the steps' errors without and with them."""
        steps = self._values, self._scales.tolist(), self.valid
        patches, before, after = packets.check(payload, *steps, self.budgets.tolist(), most)
        return patches, np.array(before), np.array(after)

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
