"""Which bound a copy may record, and what it says of those that no longer hold."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..archive.composition import within_box
from ..bound import Bound
from ..store import FieldRecord
from ..store.catalog import StoredSegment
from .excerpts import Portion
from .joining import Stretch

SOURCE_BOUND = "tuckerstream_source_bound"  # a field's attribute: what held before, in words
SUM_KEPT_TWICE = (
    "Coded twice with keep_sum. Each sum is within two roundings, where keep_sum promises one."
)
_ROUNDED_UP = 1 + 1e-9  # covers the rounding of a sum over all the cells of a step


def surviving(segment: StoredSegment, stretch: Stretch) -> Bound:
    """What holds for the chosen cells of a segment's steps."""
    definition = segment.definition
    return within_box(definition.bound) if _cuts_parts(definition, stretch) else definition.bound


def common(bounds: Sequence[Bound]) -> Bound:
    return functools.reduce(Bound.loosest, dict.fromkeys(bounds))


def spent(segment: StoredSegment, recorded: Bound) -> float:
    """The segment's share of its own bound, as a share of the looser one that is recorded."""
    own = segment.definition.bound
    if recorded.on_cells or not recorded.on_norm:  # the share is that of the norm's budget
        return segment.label.spent if recorded.on_norm == own.on_norm else 1.0
    pairs = (own.tolerance, recorded.tolerance), (own.abs_tolerance, recorded.abs_tolerance)
    return segment.label.spent * max(limit / looser for limit, looser in pairs if looser)


def lost_promises(stretches: Sequence[tuple[Stretch, Sequence[Portion]]], recorded: Bound) -> str:
    """What the sources promised, if `recorded` lacks any of it. In ASCII, for NetCDF's sake."""
    spans: dict[Bound, list[float]] = {}
    for stretch, own in stretches:
        for segment, (rows, *_), _ in own:
            spans.setdefault(segment.definition.bound, []).extend(stretch.times[rows][[0, -1]])
    if all(bound.settings().keys() <= recorded.settings().keys() for bound in spans):
        return ""
    stored = ", and ".join(
        in_words(bound) + (f" from time {min(times):g} to {max(times):g}" if len(spans) > 1 else "")
        for bound, times in spans.items()
    )
    stretch = stretches[0][0]
    if stretch.box is None or not _cuts_parts(stretch.definition, stretch):
        return f"Stored with {stored}."
    box = ",".join(
        f"{side[0]}:{side[-1] + 1}" + (f":{side.step}" if side.step > 1 else "")
        for side in stretch.box
    )
    shape = "x".join(map(str, stretch.field.shape[1:]))
    return (
        f"The box {box} of steps of {shape} cells, which were stored with {stored}. "
        f"That holds for the whole steps; for the box alone, {in_words(recorded)} holds."
    )


def share_used(earlier: Bound, wanted: Bound, cells: NDArray[Any]) -> float:
    """At most how much of `wanted` the first coding has used, if it gave these cells."""
    wide = cells.astype(np.result_type(cells, np.float64))
    sizes = np.abs(wide)
    ordered = sizes if cells.dtype.kind == "c" else wide
    largest, spread = float(sizes.max()), float(ordered.max()) - float(ordered.min())
    rms = largest and largest * float(np.sqrt(np.mean((sizes / largest) ** 2)))

    def of_original(limit: float, scale: float, shrinks: float = 1) -> float:
        """A relative limit's error: the original's scale is at most `shrinks` errors larger."""
        return limit and (
            limit * scale / (1 - shrinks * limit) if shrinks * limit < 1 else math.inf
        )

    on_norm = on_cell = math.inf
    if earlier.on_norm:
        on_norm = max(of_original(earlier.tolerance, rms), earlier.abs_tolerance)
    if earlier.on_cells:
        on_cell = max(
            earlier.max_error,
            of_original(earlier.max_error_of_range, spread, 2),
            of_original(earlier.max_error_of_value, largest),
        )
    on_norm, on_cell = min(on_norm, on_cell), min(on_cell, on_norm * math.sqrt(cells.size))
    pairs = []  # an error, and the least that is allowed for it
    if wanted.on_norm:
        pairs.append((on_norm, max(wanted.abs_tolerance, wanted.tolerance * (rms - on_norm))))
    if wanted.on_cells:
        of_range = wanted.max_error_of_range * (spread - 2 * on_cell)
        of_value = wanted.max_error_of_value * (float(sizes.min()) - on_cell)
        pairs.append((on_cell, max(wanted.max_error, of_range, of_value)))
    shares = [
        error and (error / allowed if 0 < allowed < math.inf else math.inf)
        for error, allowed in pairs
    ]
    return max(shares) * _ROUNDED_UP


def in_words(bound: Bound) -> str:
    settings = bound.settings().items()
    return ", ".join(k if v is True else f"{k}={v:g}" for k, v in settings) or "no bound"


def _cuts_parts(definition: FieldRecord, stretch: Stretch) -> bool:
    """Whether the box cuts through a step, a variable or a layer: that which a bound is about."""
    whole = definition.variable_axis, definition.layer_axis
    sides = zip(stretch.box or (), stretch.field.shape[1:], strict=False)
    return any(len(side) < n and axis not in whole for axis, (side, n) in enumerate(sides))
