"""The error that a field may have: one value, from the options to the disk and back."""

import dataclasses
import math
import sys
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# Rounding is relative, and the ledger allows for it, except among subnormal numbers. Taking two
# units in the last place off makes up for it there, and changes no other number.
SUBNORMAL_ROUNDING = 2 * math.ulp(0.0)


@dataclass(frozen=True)
class Bound:
    """What holds for each step Y with N valid cells y, when it is read back as Ŷ. 0 means unset.

    On the norm:   ‖Y − Ŷ‖ ≤ max(tolerance · ‖Y‖, abs_tolerance · √N)
    On each cell:  |y − ŷ| ≤ max(max_error, max_error_of_range · range, max_error_of_value · |y|)

    The range is the step's largest valid value less its smallest. Where both kinds are set, both
    hold. Under `variable_axis`, each variable counts as a step of its own.
    """

    tolerance: float = 0.0
    abs_tolerance: float = 0.0
    max_error: float = 0.0
    max_error_of_range: float = 0.0
    max_error_of_value: float = 0.0
    keep_range: bool = False
    keep_zeros: bool = False

    @property
    def on_norm(self) -> bool:
        return bool(self.tolerance or self.abs_tolerance)

    @property
    def on_cells(self) -> bool:
        return bool(self.max_error or self.max_error_of_range or self.max_error_of_value)

    def settings(self) -> dict[str, float | bool]:
        """The options that are set, by their keys."""
        return {key: value for key, value in dataclasses.asdict(self).items() if value}

    def loosest(self, other: "Bound") -> "Bound":
        """What holds for a field whose steps have either of two bounds."""
        keys = ["tolerance", "abs_tolerance"] if self.on_norm and other.on_norm else []
        if self.on_cells and other.on_cells:
            keys += ["max_error", "max_error_of_range", "max_error_of_value"]
        return Bound(
            **{key: max(getattr(self, key), getattr(other, key)) for key in keys},
            keep_range=self.keep_range and other.keep_range,
            keep_zeros=self.keep_zeros and other.keep_zeros,
        )

    def allowances(self, cells: NDArray[Any]) -> NDArray[np.float64]:
        """The error allowed in each of `cells`, which are all the valid cells of one step."""
        wide = cells.astype(np.result_type(cells, np.float64))
        least = self.max_error
        if self.max_error_of_range and cells.size:
            # Complex values have no order, so their range is that of the modulus.
            ordered = np.abs(wide) if wide.dtype.kind == "c" else wide
            least = max(least, self.of_range(float(ordered.min()), float(ordered.max())))
        return np.maximum(self.max_error_of_value * np.abs(wide), least)

    def of_range(self, lowest: float, highest: float) -> float:
        """The error that `max_error_of_range` allows, even where the range itself overflows."""
        if highest - lowest < float("inf"):
            return self.max_error_of_range * (highest - lowest)
        return self.max_error_of_range * highest - self.max_error_of_range * lowest

    @property
    def needs_corrections(self) -> bool:
        """Whether single cells have to be checked, and not just the norm."""
        return self.on_cells or self.keep_range or self.keep_zeros

    def allowance(self, rms: float, lowest: float, highest: float) -> "Allowance":
        """For a whole step with this root mean square, and these extremes if the range counts."""
        on_norm = on_cells = math.inf
        if self.on_norm:
            on_norm = max(self.tolerance * rms - SUBNORMAL_ROUNDING, self.abs_tolerance)
        if self.on_cells:
            of_range = self.of_range(lowest, highest) if lowest < highest else 0.0
            on_cells = min(max(self.max_error, of_range - SUBNORMAL_ROUNDING), sys.float_info.max)
        return Allowance(on_norm, on_cells)


class Allowance(NamedTuple):
    """What one block may lose in one step, in the field's units. Infinite if unbounded."""

    rms: float  # over its valid cells
    cell: float  # in each cell, unless `max_error_of_value` allows that one more


class Ledger(NamedTuple):
    """The account of one step's error in the 2-norm. Every loss on the way is charged to it.

    By the triangle inequality, the step is within its budget as long as `left` is not negative.
    """

    norm: float  # of the step
    budget: float
    left: float

    def charged(self, loss: float) -> "Ledger":
        return Ledger(self.norm, self.budget, self.left - loss)

    @property
    def spent(self) -> float:
        """As a share of the budget."""
        return 1 - self.left / self.budget
