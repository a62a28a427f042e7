"""What an export says about a field: that it is lossy, within which bound, and nothing untrue."""

import dataclasses
import math
import re
from typing import Any

import numpy as np

from ..archive import Field, Segment
from ..bound import Bound
from ..conventions import FILLS, VALID_LIMITS

LOSSY = "lossy_compression"  # the bound, in words
_PREFIX = "tuckerstream_"  # and before each option's key, as numbers
_KEYS = [each.name for each in dataclasses.fields(Bound)]

# Attributes that were true of the values before they were compressed.
_OUTDATED = re.compile(
    "|".join(
        [
            r"_?quantiz.*",  # netCDF-C's _QuantizeBitGroom..., and CF's quantization_nsd
            r".*significant_?(digit|bit)s?.*",  # netCDF4-python and NCO
            r"precision|keepbits|GRIB_(bitsPerValue|packingError)",
            r"actual_(range|min|max)|data_(min|max)|checksum",
            f"{_PREFIX}({'|'.join(_KEYS)})",  # an earlier compression's error adds to this one's
        ]
    ),
    re.IGNORECASE,
)


def bound_of(field: Field) -> Bound:
    """What holds for all its steps. After an append under another kind of bound, nothing may."""
    return Bound(**{key: getattr(field, key) for key in _KEYS})


def segment_bound(segment: Segment) -> Bound:
    """That of the writer which stored it."""
    return segment._stored.definition.bound


def step_bounds(field: Field) -> list[Bound]:
    """The bound at each of the field's indices."""
    bounds = [bound_of(field)] * len(field)
    for segment in field.segments:
        steps = segment.steps
        bounds[steps.start : steps.stop] = [segment_bound(segment)] * len(steps)
    return bounds


def exported_attrs(field: Field) -> dict[str, Any]:
    """The field's attributes as they go into another format, or into xarray."""
    attrs = field.attrs | _fill(field)
    if field.exact:
        return attrs
    attrs = {key: value for key, value in attrs.items() if not _OUTDATED.fullmatch(key)}
    for key, value in bound_of(field).settings().items():
        attrs[_PREFIX + key] = np.int8(1) if value is True else np.float64(value)  # NetCDF: no bool
    earlier = f" Before that: {attrs[LOSSY]}" if LOSSY in attrs else ""
    return attrs | {LOSSY: _in_words(field) + earlier}


def _fill(field: Field) -> dict[str, Any]:
    """Names the missing value, so that other tools mask it."""
    if field.missing is None or field.attrs.keys() & set(FILLS):
        return {}
    # NaN speaks for itself, unless it stands for cells that a valid range used to mask.
    if math.isnan(field.missing) and (field.exact or not field.attrs.keys() & set(VALID_LIMITS)):
        return {}
    return {"_FillValue": field.dtype.type(field.missing)}


def _in_words(field: Field) -> str:
    """In ASCII, since NetCDF stores other text in a type that older tools cannot read."""
    bounds = [bound_of(field)]
    if not (bounds[0].on_norm or bounds[0].on_cells):
        bounds = list(dict.fromkeys(map(segment_bound, field.segments)))
    scope = "each step" if field.variable_axis is None else "each step of each variable"
    promises = ". Or else, ".join(map(_promises, bounds))
    return f"Compressed by tuckerstream, with loss. In {scope} as a whole, {promises}."


def _promises(bound: Bound) -> str:
    on_norm = {"{} of the rms value": bound.tolerance, "{}": bound.abs_tolerance}
    on_cells = {
        "{}": bound.max_error,
        "{} of the range": bound.max_error_of_range,
        "{} of its own magnitude": bound.max_error_of_value,
    }
    promises = []
    for subject, limits in (("the rms error", on_norm), ("each cell's error", on_cells)):
        if stated := [form.format(limit) for form, limit in limits.items() if limit]:
            larger = ", whichever is more" if len(stated) > 1 else ""
            promises.append(f"{subject} is at most {' or '.join(stated)}{larger}")
    if bound.keep_range:
        promises.append("no cell leaves the range")
    if bound.keep_zeros:
        promises.append("zeros are kept")
    return "; ".join(promises)
