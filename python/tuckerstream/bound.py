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


def _limit(on: str, *, scale: str | None, help: str, promise: str) -> float:
    """A limit `on` the norm or on the cells. It is a share of `scale`, or else absolute."""
    about = {"on": on, "scale": scale, "help": help, "promise": promise}
    return dataclasses.field(default=0.0, metadata=about)


def _rule(*, help: str, promise: str) -> bool:
    about = {"on": "rule", "scale": None, "help": help, "promise": promise}
    return dataclasses.field(default=False, metadata=about)


@dataclass(frozen=True)
class Bound:
    """What holds for each step Y with N valid cells y, when it is read back as Ŷ. 0 means unset.

    On the norm:   ‖Y − Ŷ‖ ≤ max(tolerance · ‖Y‖, abs_tolerance · √N)
    On each cell:  |y − ŷ| ≤ max(max_error, max_error_of_range · range, max_error_of_value · |y|)
    With keep_sum: |Σy − Σŷ| ≤ u · (Σ|y| + Σ|ŷ|), where u is the unit roundoff of the field's type

    The range is the step's largest valid value less its smallest. Where both kinds are set, both
    hold. Each variable along `variable_axis`, and each layer along `layer_axis`, counts as a step
    of its own.

    Each attribute becomes an option in every language, and a flag of the commands, with its `help`.
    Its `promise` is how exported files and messages state it.
    """

    tolerance: float = _limit(
        "norm",
        scale="norm",
        help="each step's error, relative to its 2-norm, such as 1e-3",
        promise="{} of the rms value",
    )
    abs_tolerance: float = _limit(
        "norm", scale=None, help="root-mean-square error that is always allowed", promise="{}"
    )
    max_error: float = _limit(
        "cells", scale=None, help="no cell is off by more than this", promise="{}"
    )
    max_error_of_range: float = _limit(
        "cells",
        scale="range",
        help="the same, as a share of the step's range of values",
        promise="{} of the range",
    )
    max_error_of_value: float = _limit(
        "cells",
        scale="value",
        help="the same, as a share of the cell's own magnitude",
        promise="{} of its own magnitude",
    )
    keep_range: bool = _rule(
        help="no cell comes back outside its step's range of values",
        promise="no cell leaves the range",
    )
    keep_zeros: bool = _rule(help="cells that are zero come back as zero", promise="zeros are kept")
    keep_sum: bool = _rule(
        help="each step's sum comes back, to the rounding of its type", promise="the sum is kept"
    )

    @property
    def on_norm(self) -> bool:
        return any(getattr(self, key) for key in ON_NORM)

    @property
    def on_cells(self) -> bool:
        return any(getattr(self, key) for key in ON_CELLS)

    @property
    def needs_corrections(self) -> bool:
        """Whether single cells have to be checked, and not just the norm."""
        return self.on_cells or any(getattr(self, rule) for rule in RULES)

    @property
    def needs_extremes(self) -> bool:
        """Whether the allowance depends on the step's smallest and largest values."""
        return bool(self.max_error_of_range)

    @property
    def scales_with_step(self) -> bool:
        """Whether a few huge cells would loosen the bound on all the others."""
        return bool(self.tolerance or self.max_error_of_range)

    @property
    def has_floor(self) -> bool:
        """Whether a limit on the cells allows some error even in a cell that is zero."""
        return bool(self.max_error or self.max_error_of_range)

    @property
    def without_sum(self) -> "Bound":
        return dataclasses.replace(self, keep_sum=False)

    def settings(self) -> dict[str, float | bool]:
        """The limits and the rules that are set, by their keys."""
        return {key: value for key in (*LIMITS, *RULES) if (value := getattr(self, key))}

    def promises(self) -> str:
        """What holds, in words.

        >>> Bound(max_error=0.5, keep_zeros=True).promises()
        "each cell's error is at most 0.5; zeros are kept"
        """
        settings, found = self.settings(), []
        for subject, keys in (("the rms error", ON_NORM), ("each cell's error", ON_CELLS)):
            limits = [_PROMISES[k].format(f"{settings[k]:.12g}") for k in keys if k in settings]
            if limits:
                larger = ", whichever is more" if len(limits) > 1 else ""
                found.append(f"{subject} is at most {' or '.join(limits)}{larger}")
        return "; ".join(found + [_PROMISES[rule] for rule in RULES if rule in settings])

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

    def allowance(self, rms: float, lowest: float, highest: float) -> "Allowance":
        """What a whole step may lose. Its extremes count only if the bound `needs_extremes`."""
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
        """`allowance` for many layers at once, as a row of `rms` and a row of `cell`."""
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
# What each relative limit is a share of.
SCALES = {key.name: scale for key in dataclasses.fields(Bound) if (scale := key.metadata["scale"])}
_PROMISES = {key.name: key.metadata["promise"] for key in dataclasses.fields(Bound)}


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
