"""What an export says about a field: that it is lossy, within which bound, and nothing untrue."""

import functools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ..archive import Field, Segment
from ..archive.composition import compose, over_all_parts, within_box
from ..bound import LIMITS, RULES, Bound
from ..conventions import FILLS, VALID_LIMITS
from ..options import AXES

LOSSY = "lossy_compression"  # the bound, in words
_PREFIX = "tuckerstream_"  # and before each option's key, as numbers
_KEYS = (*LIMITS, *RULES)
_OURS = "Compressed by tuckerstream, with loss."
_AGAIN = "The values were compressed more than once, and all those errors are counted."
_RESAMPLED = "That is true of the patches, from which these values are averaged or repeated."
_A_PART = "These values are only a part of each step."

# Attributes that were true of the values before they were compressed.
_OUTDATED = re.compile(
    "|".join(
        [
            r"_?quantiz.*",  # netCDF-C's _QuantizeBitGroom..., and CF's quantization_nsd
            r".*significant_?(digit|bit)s?.*",  # netCDF4-python and NCO
            r"precision|keepbits|GRIB_(bitsPerValue|packingError)",
            r"actual_(range|min|max)|data_(min|max)|checksum",
            f"{_PREFIX}({'|'.join([*_KEYS, *AXES])})",  # of an earlier compression
        ]
    ),
    re.IGNORECASE,
)


def bound_of(field: Field) -> Bound:
    """What holds for all its steps. After an append under another kind of bound, nothing may."""
    return field._stored.definition.bound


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
    splits = {key: axis for key in AXES if (axis := getattr(field, key)) is not None}
    bounds = [bound_of(field)]
    if not (bounds[0].on_norm or bounds[0].on_cells):
        bounds = list(dict.fromkeys(map(segment_bound, field.segments))) or bounds
    # A writer that was given an export's values and attributes has recorded only its own bound.
    if (earlier := earlier_bound([attrs], splits.values())) is not None:
        bounds, attrs = [compose(earlier, bound) for bound in bounds], recoded_attrs(attrs)
    attrs = {key: value for key, value in attrs.items() if not _OUTDATED.fullmatch(key)}
    attrs |= _as_attrs(functools.reduce(Bound.loosest, bounds))
    attrs |= {_PREFIX + key: np.int8(axis) for key, axis in splits.items()}
    before = str(attrs.get(LOSSY, ""))
    if before and before != _AGAIN:
        before = f"Before that: {before}"
    return attrs | {LOSSY: f"{_in_words(bounds, list(splits))} {before}".strip()}


def in_a_box(attrs: dict[str, Any], cut_axes: Collection[int]) -> dict[str, Any]:
    """Exported attributes, for values that are cut along these axes of a step."""
    bound = _stated(attrs)
    if bound is None or _split_axes(attrs).issuperset(cut_axes):
        return attrs
    words = str(attrs[LOSSY]).removesuffix(f" {_A_PART}")
    return _with_bound(attrs, within_box(bound)) | {LOSSY: f"{words} {_A_PART}"}


def resampled(attrs: dict[str, Any]) -> dict[str, Any]:
    """Exported attributes, for a field with several levels that is read on the grid of one."""
    if _stated(attrs) is None:
        return attrs
    return _with_bound(attrs, Bound()) | {LOSSY: f"{attrs[LOSSY]} {_RESAMPLED}"}


def earlier_bound(
    exports: Sequence[Mapping[str, Any]], split_axes: Collection[int]
) -> Bound | None:
    """What holds for a field that has these attributes in its files, unless none is our export.

    It holds for each entry along `split_axes`, as the bound of a second compression will.
    """
    bounds = []
    for attrs in exports:
        if (bound := _stated(attrs)) is not None:
            own, wanted = _split_axes(attrs), set(split_axes)
            fit = over_all_parts if wanted < own else within_box
            bounds.append(bound if own == wanted else fit(bound))
    return functools.reduce(Bound.loosest, bounds) if bounds else None


def joined_attrs(first: dict[str, Any], exports: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The attributes of a field that is copied exactly, from files whose bounds may differ."""
    bound = earlier_bound(exports, _split_axes(first))
    if bound is None or bound == _stated(first):
        return first
    return _with_bound(first, bound) | {LOSSY: _in_words([bound], _split_names(first))}


def recoded_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """An export's attributes once it is compressed again, when its bounds hold no longer."""
    return {k: v for k, v in attrs.items() if not k.startswith(_PREFIX)} | {LOSSY: _AGAIN}


def _stated(attrs: Mapping[str, Any]) -> Bound | None:
    if not str(attrs.get(LOSSY)).startswith(_OURS):
        return None
    given = {key: np.ravel(attrs[_PREFIX + key])[0] for key in _KEYS if _PREFIX + key in attrs}
    return Bound(**{key: bool(v) if key in RULES else v.item() for key, v in given.items()})


def _as_attrs(bound: Bound) -> dict[str, Any]:
    """NetCDF has no booleans."""
    settings = bound.settings().items()
    return {_PREFIX + key: np.int8(1) if v is True else np.float64(v) for key, v in settings}


def _with_bound(attrs: Mapping[str, Any], bound: Bound) -> dict[str, Any]:
    stale = {_PREFIX + key for key in _KEYS}
    return {key: value for key, value in attrs.items() if key not in stale} | _as_attrs(bound)


def _split_names(attrs: Mapping[str, Any]) -> list[str]:
    return [key for key in AXES if _PREFIX + key in attrs]


def _split_axes(attrs: Mapping[str, Any]) -> set[int]:
    return {int(axis) for key in AXES for axis in np.ravel(attrs.get(_PREFIX + key, []))}


def _fill(field: Field) -> dict[str, Any]:
    """Names the missing value, so that other tools mask it."""
    if field.missing is None or field.attrs.keys() & set(FILLS):
        return {}
    # NaN speaks for itself, unless it stands for cells that a valid range used to mask.
    if math.isnan(field.missing) and (field.exact or not field.attrs.keys() & set(VALID_LIMITS)):
        return {}
    return {"_FillValue": field.dtype.type(field.missing)}


def _in_words(bounds: Sequence[Bound], splits: Sequence[str]) -> str:
    """In ASCII, since NetCDF stores other text in a type that older tools cannot read."""
    if not all(bound.on_norm or bound.on_cells for bound in bounds):
        return f"{_OURS} No bound is promised."
    scope = "each layer of " * ("layer_axis" in splits) + "each step"
    scope += " of each variable" * ("variable_axis" in splits)
    return f"{_OURS} In {scope} as a whole, {'. Or else, '.join(map(Bound.promises, bounds))}."
