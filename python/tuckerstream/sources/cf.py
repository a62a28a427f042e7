"""Undo what the CF conventions do to values: their packing, and each file's own epoch."""

import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..conventions import BOUNDS, FILLS, VALID_LIMITS, references
from ..errors import InputError
from ..tucker.optional import require
from .model import Array, Piece, Variable

_PACKING = ("scale_factor", "add_offset")
_SIGNS = {"true": "u", "false": "i"}  # by the attribute _Unsigned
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


def markers(attrs: Mapping[str, Any], dtype: np.dtype[Any]) -> list[Any]:
    """The values of this type that are declared to stand for a missing cell."""
    declared = [np.real(number) for key in FILLS for number in numbers(attrs, key)]
    with np.errstate(over="ignore", invalid="ignore"):
        typed = [np.array(number).astype(dtype)[()] for number in declared]
    return [t for t, n in zip(typed, declared, strict=True) if dtype.kind == "f" or t == n]


def holding(values: Array, marks: Iterable[Any]) -> Array:
    """Which cells hold one of `marks`."""
    found = np.zeros(values.shape, bool)
    with np.errstate(over="ignore"):
        for mark in marks:
            found |= values == mark if mark == mark else np.isnan(values)
    return found


def decoded(variable: Variable) -> Variable:
    """The variable with the type and attributes of its physical values, which `unpack` gives.

    Packed values have the type of their scale, unless that cannot tell them apart, and NaN where
    they are missing.
    """
    stored, attrs = variable.dtype.newbyteorder("="), dict(variable.attrs)
    sign = _SIGNS.get(str(attrs.pop("_Unsigned", "")).lower())
    counted = np.dtype(f"{sign}{stored.itemsize}") if sign and stored.kind in "iu" else stored
    scales, offsets = (numbers(attrs, key)[:1] for key in _PACKING)
    is_scaled = scales not in ([], [1]) or any(offsets)
    is_packed = is_scaled or bool(scales + offsets and stored.kind != "f")
    if stored.kind not in "iuf" or not (is_packed or counted != stored):
        return variable
    for key in (*FILLS, *VALID_LIMITS) if counted != stored else ():
        if np.asarray(attrs.get(key, "")).dtype.kind in "iu":
            attrs[key] = np.asarray(attrs[key]).astype(counted)[()]
    if not is_packed:
        return replace(variable, dtype=counted, attrs=attrs, unpack=lambda v: v.astype(counted))
    dtype = np.result_type(stored, np.float32, *(np.asarray(n).dtype for n in scales + offsets))
    marks = [*markers(attrs, counted), *filter(None, [variable.default_fill])]

    def scaled(counts: Array) -> Array:
        values = counts.astype(dtype)
        values *= scales[0] if scales else 1
        values += offsets[0] if offsets else 0
        return values

    def unpack(values: Array) -> Array:
        counts = values.astype(counted) if values.dtype == stored != counted else values
        return np.where(holding(counts, marks), dtype.type(math.nan), scaled(counts))

    unpacked = {key: dtype.type(math.nan) for key in FILLS if key in attrs}
    for key in attrs.keys() & {*VALID_LIMITS, "actual_range"}:
        limits = np.asarray(attrs[key])
        if limits.dtype.kind in "iu" or (key in VALID_LIMITS and limits.dtype.kind == stored.kind):
            del attrs[key]  # it is in packed units
            other = _OPPOSITE.get(key, key) if scales and scales[0] < 0 else key
            unpacked[other] = np.sort(scaled(limits.ravel())).reshape(limits.shape)[()]
    attrs = {key: value for key, value in attrs.items() if key not in _PACKING} | unpacked
    return replace(
        variable, dtype=dtype, attrs=attrs, unpack=unpack, is_scaled=is_scaled, default_fill=None
    )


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
