"""Undo what the CF conventions do to values: packing, fill values, and each file's own epoch."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..conventions import BOUNDS, FILLS, VALID_LIMITS, references
from ..errors import InputError
from ..tucker.optional import require
from .model import Array, Attrs, Piece, Variable

_PACKING = ("scale_factor", "add_offset")
_OPPOSITE = {"valid_min": "valid_max", "valid_max": "valid_min"}
_CALENDARS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}


def numbers(attrs: Mapping[str, Any], key: str) -> list[Any]:
    """An attribute's numbers. Some programs write them as text, such as "-999." or "1e20f"."""
    found = []
    for item in np.atleast_1d(attrs[key]).flat if key in attrs else ():
        with suppress(ValueError):
            is_text = isinstance(item, str)
            found.append(float(re.sub(r"(?<=[0-9.])f$", "", item)) if is_text else item)
    return found


def is_scaled(variable: Variable) -> bool:
    """Whether its packing, if it has any, changes the values."""
    scales, offsets = (numbers(variable.attrs, key) for key in _PACKING)
    return scales not in ([], [1]) or any(offsets)


def is_packed(variable: Variable) -> bool:
    declared = any(numbers(variable.attrs, key) for key in _PACKING)
    return declared and (
        variable.dtype.kind in "iu" or (variable.dtype.kind == "f" and is_scaled(variable))
    )


def unpacked_type(variable: Variable) -> np.dtype[Any]:
    """Packed values have the type of their scale, unless that cannot tell them apart."""
    dtype = variable.dtype.newbyteorder("=")
    if not is_packed(variable):
        return dtype
    factors = [np.asarray(n).dtype for key in _PACKING for n in numbers(variable.attrs, key)]
    return np.result_type(dtype, np.float32, *factors)


def markers(variable: Variable) -> list[Any]:
    """The stored values that stand for a missing cell."""
    declared = [number for key in FILLS for number in numbers(variable.attrs, key)]
    if variable.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return [variable.dtype.type(number) for number in declared]
    return declared


def unpacked_attrs(variable: Variable, dtype: np.dtype[Any], missing: float | None) -> Attrs:
    """The attributes that are true of the decoded values."""
    attrs = dict(variable.attrs)
    if is_packed(variable):
        is_reversed = any(scale < 0 for scale in numbers(attrs, "scale_factor"))
        for key in (*VALID_LIMITS, "actual_range"):
            limits = np.asarray(variable.attrs.get(key, ""))
            is_stored_type = key in VALID_LIMITS and limits.dtype.kind == variable.dtype.kind
            if limits.dtype.kind in "iu" or is_stored_type:  # in packed units
                unpacked = _unpack(limits.astype(variable.dtype).ravel(), variable, dtype)
                other = _OPPOSITE.get(key, key) if is_reversed else key
                if other not in variable.attrs:
                    del attrs[key]
                attrs[other] = np.sort(unpacked).reshape(limits.shape)[()]
        for key in (*_PACKING, "_Unsigned"):
            attrs.pop(key, None)
    if missing is not None and dtype.kind == "f":
        attrs |= {key: dtype.type(missing) for key in FILLS if key in attrs}
    return attrs


def _unpack(values: Array, variable: Variable, dtype: np.dtype[Any]) -> Array:
    if str(variable.attrs.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i":
        values = values.astype(f"u{values.dtype.itemsize}")
    values = values.astype(dtype)
    for scale in numbers(variable.attrs, "scale_factor")[:1]:
        values *= scale
    for offset in numbers(variable.attrs, "add_offset")[:1]:
        values += offset
    return values


def decode(values: Array, variable: Variable, dtype: np.dtype[Any], missing: float | None) -> Array:
    """Physical values, in which every kind of missing cell holds `missing`."""
    packed = is_packed(variable)
    decoded = _unpack(values, variable, dtype) if packed else values.astype(dtype, copy=False)
    if missing is None or dtype.kind != "f":
        return decoded
    marks = [*markers(variable), *filter(None, [variable.default_fill])]
    masks = [values == mark for mark in marks if mark == mark and (packed or mark != missing)]
    if packed and not math.isnan(missing):
        masks.append(values == missing)
    if not math.isnan(missing):
        masks.append(np.isnan(decoded))
    for mask in masks:
        if mask.any():
            decoded = np.where(mask, dtype.type(missing), decoded)
    return decoded


def masked_outside_limits(values: Array, variable: Variable, missing: float) -> tuple[Array, int]:
    """Decoded values with `missing` outside the declared valid range, and the count of those."""
    if values.dtype.kind != "f" or variable.attrs.keys().isdisjoint(VALID_LIMITS):
        return values, 0
    attrs = unpacked_attrs(variable, values.dtype, None)
    limits = numbers(attrs, "valid_range")
    if len(limits) != 2:
        low, high = numbers(attrs, "valid_min"), numbers(attrs, "valid_max")
        limits = [low[0] if low else -math.inf, high[0] if high else math.inf]
    with np.errstate(over="ignore"):
        lowest, highest = np.array(limits).real.astype(values.dtype)
    if not lowest < highest:
        return values, 0
    outside = ((values < lowest) | (values > highest)) & (values != missing)
    count = int(np.count_nonzero(outside))
    return np.where(outside, values.dtype.type(missing), values) if count else values, count


@dataclass(frozen=True)
class CfUnits:
    """A variable's units, and the calendar if they are those of dates."""

    text: str | None
    calendar: str

    @classmethod
    def of(cls, attrs: Mapping[str, Any]) -> "CfUnits":
        calendar = str(attrs.get("calendar", "standard")).lower()
        text = " ".join(str(attrs["units"]).split()) if "units" in attrs else None
        return cls(text, _CALENDARS.get(calendar, calendar))

    @classmethod
    def within(cls, name: str, piece: Piece) -> "CfUnits":
        """Bounds have the units of their coordinate."""
        variables = piece.variables
        if "units" not in variables[name].attrs:
            for owner, variable in variables.items():
                if name in references(owner, variable.attrs, variables, BOUNDS):
                    return cls.of(variable.attrs)
        return cls.of(variables[name].attrs)

    def conversion(self, target: "CfUnits", what: str) -> tuple[float, float] | None:
        """The factor and the shift that take dates to the target's units, where these differ."""
        if self == target or self.text is None or target.text is None:
            return None
        both = f'{what} is in "{self.text}", and elsewhere in "{target.text}"'
        if not all(" since " in text.lower() for text in (self.text, target.text)):
            raise InputError(f"{both}. Compress these files apart, or leave it out with --var.")
        if self.calendar != target.calendar:
            raise InputError(
                f"{what} has the calendar {self.calendar}, and elsewhere {target.calendar}. "
                "Compress these files apart."
            )
        cftime = require("cftime", "joining files with different time units", "io")
        try:
            (zero, one), (origin, unit) = (
                cftime.num2date([0, 1], text, self.calendar) for text in (self.text, target.text)
            )
        except ValueError as error:
            raise InputError(f"{both}, and these cannot be converted: {error}") from None
        return (one - zero) / (unit - origin), (zero - origin) / (unit - origin)
