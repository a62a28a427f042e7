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


def _limit(on: str, meaning: str, *, relative: bool) -> float:
    return dataclasses.field(
        default=0.0, metadata={"on": on, "help": meaning, "relative": relative}
    )


def _rule(meaning: str) -> bool:
    return dataclasses.field(default=False, metadata={"on": "rule", "help": meaning})


@dataclass(frozen=True)
class Bound:
    """What holds for each step Y with N valid cells y, when it is read back as Ŷ. 0 means unset.

    On the norm:   ‖Y − Ŷ‖ ≤ max(tolerance · ‖Y‖, abs_tolerance · √N)
    On each cell:  |y − ŷ| ≤ max(max_error, max_error_of_range · range, max_error_of_value · |y|)
    With keep_sum: |Σy − Σŷ| ≤ u · (Σ|y| + Σ|ŷ|), where u is the unit roundoff of the field's type

    The range is the step's largest valid value less its smallest. Where both kinds are set, both
    hold. Each variable along `variable_axis`, and each layer along `layer_axis`, counts as a step
    of its own.

    Each attribute becomes an option in every language, and a flag of the commands.
    """

    tolerance: float = _limit(
        "norm", "each step's error, relative to its 2-norm, such as 1e-3", relative=True
    )
    abs_tolerance: float = _limit(
        "norm", "root-mean-square error that is always allowed", relative=False
    )
    max_error: float = _limit("cells", "no cell is off by more than this", relative=False)
    max_error_of_range: float = _limit(
        "cells", "the same, as a share of the step's range of values", relative=True
    )
    max_error_of_value: float = _limit(
        "cells", "the same, as a share of the cell's own magnitude", relative=True
    )
    keep_range: bool = _rule("no cell comes back outside its step's range of values")
    keep_zeros: bool = _rule("cells that are zero come back as zero")
    keep_sum: bool = _rule("each step's sum comes back, to the rounding of its type")

    @property
    def on_norm(self) -> bool:
        return any(getattr(self, key) for key in ON_NORM)

    @property
    def on_cells(self) -> bool:
        return any(getattr(self, key) for key in ON_CELLS)

    def settings(self) -> dict[str, float | bool]:
        """The limits and the rules that are set, by their keys."""
        return {key: value for key in (*LIMITS, *RULES) if (value := getattr(self, key))}

    def loosest(self, other: "Bound") -> "Bound":
        """What holds for a field whose steps have either of two bounds."""
        limits = ON_NORM * (self.on_norm and other.on_norm)
        limits += ON_CELLS * (self.on_cells and other.on_cells)
        return Bound(
            **{key: max(getattr(self, key), getattr(other, key)) for key in limits},
            **{key: getattr(self, key) and getattr(other, key) for key in RULES},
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
        return self.on_cells or any(getattr(self, rule) for rule in RULES)

    @property
    def without_sum(self) -> "Bound":
        return dataclasses.replace(self, keep_sum=False)

    def allowance(self, rms: float, lowest: float, highest: float) -> "Allowance":
        """For a whole step with this root mean square, and these extremes if the range counts."""
        on_norm = on_cells = math.inf
        if self.on_norm:
            on_norm = max(self.tolerance * rms - SUBNORMAL_ROUNDING, self.abs_tolerance)
        if self.on_cells:
            of_range = self.of_range(lowest, highest) if lowest < highest else 0.0
            on_cells = min(max(self.max_error, of_range - SUBNORMAL_ROUNDING), sys.float_info.max)
        return Allowance(on_norm, on_cells)

    def layer_allowances(
        self, rms: NDArray[Any], lowest: NDArray[Any], highest: NDArray[Any]
    ) -> NDArray[np.float64]:
        """The same for many layers at once: a row for their rms errors, and one for their cells."""
        allowances, share = np.full((2, len(rms)), math.inf), self.max_error_of_range
        with np.errstate(all="ignore"):
            if self.on_norm:
                allowances[0] = np.maximum(
                    self.tolerance * rms - SUBNORMAL_ROUNDING, self.abs_tolerance
                )
            if self.on_cells:
                of_range = share * (highest - lowest)
                of_range = np.where(of_range < math.inf, of_range, share * highest - share * lowest)
                allowances[1] = np.fmax(of_range - SUBNORMAL_ROUNDING, self.max_error)
                allowances[1] = np.minimum(allowances[1], sys.float_info.max)
        return allowances


ON_NORM, ON_CELLS, RULES = (
    tuple(key.name for key in dataclasses.fields(Bound) if key.metadata["on"] == kind)
    for kind in ("norm", "cells", "rule")
)
LIMITS = ON_NORM + ON_CELLS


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
