"""What an archive holds, as plain data for JSON, and as a table. Nothing is decoded."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..archive import Archive, Field
from ..sources.model import shape_text
from .common import columns, format_bytes

_BRIEF = ("field", "type", "shape", "tolerance", "size", "ratio")


def summarise(archive: Archive) -> dict[str, Any]:
    fields = {name: _field(field) for name, field in archive.items()}
    raw = sum(about["raw_bytes"] for about in fields.values())
    raw += sum(coordinate.values.nbytes for coordinate in archive.coords.values())
    times = archive.times
    return {
        "steps": len(times),
        "bytes": archive.nbytes,
        "raw_bytes": raw,
        "ratio": raw / max(archive.nbytes, 1),
        "time": {
            "name": archive.time_name,
            "first": times[0] if len(times) else None,
            "last": times[-1] if len(times) else None,
            "attrs": archive.time_attrs,
        },
        "fields": fields,
        "coordinates": {
            name: {
                "dtype": c.values.dtype.name,
                "shape": c.values.shape,
                "dims": c.dims,
                "attrs": c.attrs,
            }
            for name, c in archive.coords.items()
        },
        "attrs": archive.attrs,
        "damage": archive.damage,
    }


def _field(field: Field) -> dict[str, Any]:
    segments = field.segments
    spent = 0.0 if field.exact else max((s.error_bound for s in segments), default=0.0)
    cells = sum(len(s.steps) * math.prod(b.stop - b.start for b in s.block) for s in segments)
    raw = cells * field.dtype.itemsize
    ranks = [segment.ranks for segment in segments if segment.ranks]
    return {
        "dtype": field.dtype.name,
        "shape": field.shape,
        "dims": field.dims,
        "exact": field.exact,
        "tolerance": field.tolerance,
        "abs_tolerance": field.abs_tolerance,
        "guaranteed_error": spent * field.tolerance,
        "guaranteed_abs_error": spent * field.abs_tolerance,
        "variable_axis": field.variable_axis,
        "missing": field.missing,
        "ranks": [max(axis) for axis in zip(*ranks, strict=True)],
        "bytes": field.nbytes,
        "raw_bytes": raw,
        "ratio": raw / max(field.nbytes, 1),
        "attrs": field.attrs,
        "segments": [
            {
                "steps": [segment.steps.start, segment.steps.stop],
                "block": [[span.start, span.stop] for span in segment.block],
                "ranks": segment.ranks,
                "bytes": segment.nbytes,
                "share_of_bound": segment.error_bound,
            }
            for segment in segments
        ],
    }


def table(fields: Mapping[str, Any], brief: bool = False) -> str:
    rows = [
        {
            "field": name,
            "type": about["dtype"],
            "shape": shape_text(about["shape"]),
            "tolerance": _bound(about, "tolerance", "abs_tolerance"),
            "guaranteed": _bound(about, "guaranteed_error", "guaranteed_abs_error"),
            "ranks": _ranks(about),
            "segments": str(len(about["segments"])),
            "size": format_bytes(about["bytes"]),
            "ratio": format_ratio(about["ratio"]),
        }
        for name, about in fields.items()
    ]
    if not rows:
        return "no fields"
    heads = _BRIEF if brief else tuple(rows[0])
    return columns([heads, *([row[head] for head in heads] for row in rows)])


def format_ratio(ratio: float) -> str:
    return f"{ratio:.3g}" if ratio < 100 else f"{ratio:.0f}"


def headline(path: object, about: Mapping[str, Any]) -> str:
    steps = f"{about['steps']} step{'s' * (about['steps'] != 1)}"
    sizes = f"{format_bytes(about['raw_bytes'])} in {format_bytes(about['bytes'])}"
    return f"{path}: {steps}, {sizes}, ratio {format_ratio(about['ratio'])}"


def _ranks(about: Mapping[str, Any]) -> str:
    modelled = sum(bool(segment["ranks"]) for segment in about["segments"])
    if not modelled:
        return "-" if about["exact"] else "no model"
    ranks, segments = ",".join(map(str, about["ranks"])), len(about["segments"])
    return ranks if modelled == segments else f"{ranks} (in {modelled} of {segments})"


def _bound(about: Mapping[str, Any], relative: str, absolute: str) -> str:
    if about["exact"]:
        return "exact"
    parts = [f"{about[relative]:.4g}"] if about["tolerance"] else []
    return " or ".join(parts + [f"rms {about[absolute]:.4g}"] * bool(about["abs_tolerance"]))


def for_json(value: Any) -> Any:
    """JSON has no NaN, infinity or complex numbers, so those become text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [for_json(item) for item in value]
    if value is None or isinstance(value, int | str):
        return value
    return value if isinstance(value, float) and math.isfinite(value) else str(value)
