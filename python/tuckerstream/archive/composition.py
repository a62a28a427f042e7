"""Which bound holds on the solver's values after they have been coded twice, or cut to a box."""

import dataclasses
import math
from typing import Any

from ..bound import LIMITS, RULES, Bound

_ROUNDED_UP = 1 + 2.0**-50  # covers the roundings of the few sums and products below

Limits = tuple[float, ...]  # a bound allows the largest of its limits, each times its own scale


def compose(earlier: Bound, later: Bound) -> Bound:
    """What holds between Y and Ŷ₂, if Ŷ₁ is within `earlier` of Y, and Ŷ₂ within `later` of Ŷ₁.

    The errors add. A relative limit of `later` also grows, as its scale is that of Ŷ₁. Where the
    two have no kind of limit in common, the result may promise nothing. A sum that both keep is
    off by two roundings, which is more than `keep_sum` promises.

    >>> f"{compose(Bound(tolerance=1e-3), Bound(tolerance=1e-2)).tolerance:g}"
    '0.01101'
    """
    kept = {key: getattr(earlier, key) and getattr(later, key) for key in RULES}
    on_cells = _composed_on_cells(earlier, later)
    on_norm: Limits = (0.0, 0.0)
    first, second = _on_norm(earlier), _on_norm(later)
    if (later.on_norm or not any(on_cells)) and any(first) and any(second):
        on_norm = _sum(first, 1 + second[0], second)  # ‖Ŷ₁‖ ≤ ‖Y‖ + ‖Y − Ŷ₁‖
    limits: dict[str, Any] = dict(zip(LIMITS, (*on_norm, *on_cells), strict=True))
    return Bound(**limits, **kept).without_sum


def within_box(bound: Bound) -> Bound:
    """What holds for any part of a step, with that part's own norm and range.

    All of a step's error may lie in the part, so only limits that concern a cell alone remain.
    """
    alone = Bound() if bound.max_error_of_range else bound
    return Bound(
        max_error=alone.max_error,
        max_error_of_value=alone.max_error_of_value,
        keep_zeros=bound.keep_zeros,
    )


def over_all_parts(bound: Bound) -> Bound:
    """What holds for a whole step, if `bound` holds for each of its variables or layers."""
    if not (bound.tolerance and bound.abs_tolerance):
        return bound
    both = math.sqrt(2) * _ROUNDED_UP  # some parts may use up one limit, and some the other
    return dataclasses.replace(
        bound, tolerance=both * bound.tolerance, abs_tolerance=both * bound.abs_tolerance
    )


def _composed_on_cells(earlier: Bound, later: Bound) -> Limits:
    """With an earlier error of e, |ŷ₁| ≤ |y| + e, and the range has grown by 2e at most."""
    of_range = 0.0 if earlier.keep_range else later.max_error_of_range
    # A share of the largest value widens the range by an amount that no limit can express.
    if not (earlier.on_cells and later.on_cells) or (of_range and earlier.max_error_of_value):
        return 0.0, 0.0, 0.0
    growth = 1 + max(2 * of_range, later.max_error_of_value)
    return _sum(_on_cells(earlier), growth, _on_cells(later))


def _on_cells(bound: Bound) -> Limits:
    return bound.max_error, bound.max_error_of_range, bound.max_error_of_value


def _on_norm(bound: Bound) -> Limits:
    """Its own limits, or else those that follow from its limits on each cell."""
    if not bound.on_norm and not bound.max_error_of_range:
        bound = over_all_parts(Bound(bound.max_error_of_value, bound.max_error))
    return bound.tolerance, bound.abs_tolerance


def _sum(first: Limits, growth: float, second: Limits) -> Limits:
    """Limits that allow as much as `growth` times `first` and `second` together, at any scales.

    They are the sums, times a factor from 1, if the two are in proportion, to 2.
    """
    terms = [[growth * limit for limit in first], list(second)]
    sums = [a + b for a, b in zip(*terms, strict=True)]
    factor = sum(max(a / s for a, s in zip(term, sums, strict=True) if s) for term in terms)
    return tuple(s * factor * _ROUNDED_UP for s in sums)
