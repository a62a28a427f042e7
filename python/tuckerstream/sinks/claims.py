"""What an export says about a field: that it is lossy, within which bound, and nothing untrue."""

import dataclasses
import math
import re
from typing import Any

import numpy as np

from ..archive import Field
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
    return Bound(**{key: getattr(field, key) for key in _KEYS})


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
    on_norm = {"{} of the rms value": field.tolerance, "{}": field.abs_tolerance}
    on_cells = {
        "{}": field.max_error,
        "{} of the range": field.max_error_of_range,
        "{} of its own magnitude": field.max_error_of_value,
    }
    promises = []
    for subject, limits in (("the rms error", on_norm), ("each cell's error", on_cells)):
        if stated := [form.format(limit) for form, limit in limits.items() if limit]:
            larger = ", whichever is more" if len(stated) > 1 else ""
            promises.append(f"{subject} is at most {' or '.join(stated)}{larger}")
    if field.keep_range:
        promises.append("no cell leaves the range")
    if field.keep_zeros:
        promises.append("zeros are kept")
    if not promises:
        return "Compressed by tuckerstream, with loss. Its steps have different kinds of bound."
    scope = "each step" if field.variable_axis is None else "each step of each variable"
    return f"Compressed by tuckerstream, with loss. In {scope} as a whole, {'; '.join(promises)}."
