"""Missing cells. Each file marks them in its own way, and a field has one way for all its steps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..conventions import FILLS, VALID_LIMITS
from ..errors import InputError
from . import cf
from .model import Array, Attrs, Request, Variable, same


@dataclass(frozen=True)
class Gaps:
    """The cells that attributes call missing: those that hold a marker, or lie outside limits."""

    markers: frozenset[Any]  # but for NaN, which always marks a cell
    limits: tuple[Any, Any]

    @classmethod
    def of(cls, attrs: Mapping[str, Any], dtype: np.dtype[Any]) -> "Gaps":
        limits = cf.numbers(attrs, "valid_range")
        if len(limits) != 2:
            low, high = cf.numbers(attrs, "valid_min"), cf.numbers(attrs, "valid_max")
            limits = [low[0] if low else -math.inf, high[0] if high else math.inf]
        with np.errstate(over="ignore"):
            lowest, highest = np.real(limits).astype(dtype if dtype.kind == "f" else object)
        markers = frozenset(mark for mark in cf.markers(attrs, dtype) if mark == mark)
        return cls(markers, (lowest, highest) if lowest < highest else (-math.inf, math.inf))

    def invalid(self, values: Array) -> Array:
        return np.asarray((values < self.limits[0]) | (values > self.limits[1]))


def physical(values: Array, attrs: Mapping[str, Any]) -> Array:
    """What stored values mean by their attributes: unpacked, with NaN in the missing cells."""
    if values.dtype.kind not in "iuf":
        return values
    variable = cf.decoded(Variable(Path(), None, values.shape, values.dtype, attrs=dict(attrs)))
    values = variable.unpack(values) if variable.unpack else values
    gaps = Gaps.of(variable.attrs, values.dtype)
    missing = cf.holding(values, gaps.markers) | gaps.invalid(values)
    return np.where(missing, math.nan, values) if missing.any() else values


def agree(first: Array, attrs: Attrs, second: Array, other_attrs: Attrs) -> bool:
    """Whether two arrays mean the same, each by its own attributes."""
    return same(physical(first, attrs), physical(second, other_attrs))


class Marking:
    """How one field marks its missing cells, given its `variables` in all the files.

    Attributes:
        missing: the one value that the archive keeps in them.
        attrs: the fill values and valid limits that are true of all its steps.
    """

    def __init__(
        self,
        name: str,
        variables: Sequence[Variable],
        dtype: np.dtype[Any],
        exact: bool,
        request: Request,
    ) -> None:
        self._name, self._dtype, self._exact = name, dtype, exact
        self.missing = _missing(name, variables, dtype, exact, request)
        stored = request.stored.get(name)
        first = variables[0].attrs if stored is None else stored.attrs
        self.attrs = {key: first[key] for key in (*FILLS, *VALID_LIMITS) if key in first}
        is_asked = name in request.missing or ("" in request.missing and not exact)
        # An archive that declares no marker has its own from a flag, and `verify` stores nothing.
        self._is_strict = not request.only_stored
        self._minds_clashes = not is_asked and (stored is None or bool(first.keys() & FILLS))
        self._leaves_all = dtype.kind not in "iuf" or (
            self.missing is None and (is_asked or (request.only_stored and not exact))
        )
        if dtype.kind in "iuf":
            self._unite([Gaps.of(variable.attrs, variable.dtype) for variable in variables])
        is_new = stored is None and self.missing not in cf.markers(first, dtype)
        if self.missing is not None and dtype.kind in ("iuf" if is_new else "f"):
            # An integer needs the attribute, since the archive's `missing` is a float64.
            keys = first.keys() & FILLS or ["_FillValue"] * (dtype.kind != "f")
            self.attrs |= dict.fromkeys(keys, dtype.type(self.missing))

    def apply(self, values: Array, variable: Variable, mask_invalid: bool) -> tuple[Array, int]:
        """One file's values as the field has them, and how many lay outside the valid limits."""
        joined = values.astype(self._dtype, copy=False)
        if self._leaves_all:
            return joined, 0
        own, shared = Gaps.of(variable.attrs, variable.dtype), Gaps.of(self.attrs, self._dtype)
        marker, marks = self.missing, {*own.markers}
        if self._dtype.kind != "f":
            marker = next(iter(cf.markers(self.attrs, self._dtype)), marker)
            marks -= shared.markers
        elif marker is None:
            marker = math.nan
        else:
            marks |= {variable.default_fill or marker, *[math.nan] * (marker == marker)}
            if variable.unpack:  # --missing gives the number that the file holds
                marks |= {*variable.unpack(np.array([marker]))} - {math.nan}
        if self._is_strict and self._minds_clashes:
            self._refuse_clashes(joined, {marker, *shared.markers} - own.markers, variable)
        gaps, invalid = cf.holding(values, marks - {marker}), 0
        if mask_invalid and own.limits != (shared.limits if self._exact else (-math.inf, math.inf)):
            outside = own.invalid(values) & ~cf.holding(values, {*marks, *own.markers, marker})
            gaps, invalid = gaps | outside, int(np.count_nonzero(outside))
        if not gaps.any() or (marker is None and not self._is_strict):
            return joined, 0
        if marker is None:
            raise InputError(
                f'"{self._name}" has missing cells in {variable.path}, but no value to mark them '
                f"with in all its steps. Write a new archive, with --missing {self._name}=VALUE."
            )
        return np.where(gaps, self._dtype.type(marker), joined), invalid

    def _refuse_clashes(self, values: Array, foreign: set[Any], variable: Variable) -> None:
        for mark in foreign - {None}:
            if mark == mark and (values == mark).any():
                raise InputError(
                    f'"{self._name}" has the value {mark} in {variable.path}, but in other steps '
                    f"that marks missing cells. Compress all the files with --missing {self._name}="
                    "VALUE, where no valid cell holds VALUE."
                )

    def _unite(self, gaps: Sequence[Gaps]) -> None:
        """The limits widen to admit every file's valid cells."""
        own = Gaps.of(self.attrs, self._dtype).limits
        lows, highs = zip(own, *(each.limits for each in gaps), strict=True)
        if (min(lows), max(highs)) != own:
            kind = np.finfo(self._dtype) if self._dtype.kind == "f" else np.iinfo(self._dtype)
            both = np.array([max(min(lows), kind.min), min(max(highs), kind.max)], self._dtype)
            united = {"valid_min": both[0], "valid_max": both[1], "valid_range": both}
            self.attrs |= {key: united[key] for key in united.keys() & self.attrs.keys()}


def _missing(
    name: str, variables: Sequence[Variable], dtype: np.dtype[Any], exact: bool, request: Request
) -> float | None:
    """Of the files' markers, NaN or else the largest is the least likely to be another's data."""
    if name in request.stored:
        return request.stored[name].missing
    if name in request.missing and (dtype.kind not in "iu" or request.missing[name] is None):
        return request.missing[name]
    if dtype.kind not in "iuf":
        return None if exact else request.missing.get("")
    if asked := cf.markers({"_FillValue": request.missing.get(name, [])}, dtype):
        return int(asked[0])
    if dtype.kind == "f" and any(v.unpack and v.dtype.kind == "f" for v in variables):
        return math.nan
    if "" in request.missing and not exact:
        return request.missing[""]
    declared = [mark.item() for v in variables for mark in cf.markers(v.attrs, v.dtype)[:1]]
    found: float | None = max(
        declared, key=lambda mark: (mark != mark, abs(mark)), default=None if exact else math.nan
    )
    return found
