"""Steps that wait in 16 bits a cell, so that a bound on each cell need not mean short windows.

Every cell is checked against the step as it is held. That is normally a copy, of which little
memory takes only a few. A compact step is instead rounded to multiples of a power of two, its
`unit`. This is exact arithmetic in any floating-point type, and moves no cell by more than half a
unit. So much is taken off the step's allowance, and the triangle inequality keeps the bound.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..bound import Allowance, Bound
from ..codec.corrected import ExactStep
from ..codec.masks import valid_cells

CODE = np.dtype(np.uint16)
_MISSING = np.iinfo(CODE).max
_MOST_UNITS = _MISSING - 2  # in a step's range, whose ends may each be rounded outwards
# Of the allowance. It costs a cell a quarter of a bit at most, and admits 1e-4 of the range.
_MOST_LOSS = 1 / 6
_MARGIN = 1 - 1e-15  # covers the rounding of what is left of the allowance


def may_be_compact(bound: Bound) -> bool:
    """Rounding would change the sum, and the leading digits of small cells."""
    return bound.has_floor and not (bound.keep_sum or bound.max_error_of_value)


class Lattice(NamedTuple):
    """The values that a step's cells are rounded to: multiples of `unit`, within its extremes."""

    unit: float
    lowest: float
    highest: float
    missing: float | None

    @classmethod
    def within(
        cls, allowance: Allowance, ends: tuple[float, float], dtype: Any, missing: float | None
    ) -> "Lattice | None":
        """The finest that the codes can count, or None if it would not keep the bound."""
        lowest, highest = ends
        finest, tiny = (highest - lowest) / _MOST_UNITS, float(np.finfo(dtype).tiny)
        if not tiny < finest < 1 / tiny / 2:
            return None
        if missing is not None and lowest <= dtype.type(missing) <= highest:
            return None  # a cell might be rounded to the marker
        unit = math.ldexp(1, math.frexp(finest)[1])
        return (
            cls(unit, lowest, highest, missing) if unit / 2 <= _MOST_LOSS * min(allowance) else None
        )

    @property
    def first(self) -> float:
        """The multiple that has the code 0. The step's own type holds it exactly."""
        return float(round(self.lowest / self.unit))


class CompactStep(NamedTuple):
    """An `ExactStep` whose `cells` are codes."""

    cells: NDArray[np.uint16]
    rms: float
    valid: int
    allowance: Allowance  # that is left
    lattice: Lattice

    @classmethod
    def of(cls, step: ExactStep, lattice: Lattice, codes: NDArray[np.uint16]) -> "CompactStep":
        with np.errstate(all="ignore"):  # missing cells may be anything
            multiples = step.cells * (1 / lattice.unit)
            np.subtract(
                np.rint(multiples, out=multiples), lattice.first, out=codes, casting="unsafe"
            )
        if step.valid < codes.size:
            codes[~valid_cells(step.cells, lattice.missing)] = _MISSING
        left = Allowance(*((limit - lattice.unit / 2) * _MARGIN for limit in step.allowance))
        return cls(codes, step.rms, step.valid, left, lattice)

    def expanded(self, cells: NDArray[Any]) -> ExactStep:
        """Into `cells`, which has the field's type. Clipping only brings a cell nearer."""
        lattice = self.lattice
        np.add(self.cells, lattice.first, out=cells, dtype=cells.dtype)
        cells *= lattice.unit
        np.clip(cells, lattice.lowest, lattice.highest, out=cells)
        if self.valid < cells.size:
            cells[self.cells == _MISSING] = lattice.missing
        return ExactStep(cells, self.rms, self.valid, self.allowance)
