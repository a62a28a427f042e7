"""What an archive holds, as plain data for JSON, and as a table. Nothing is decoded."""

import dataclasses
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..archive import Archive, Field
from ..bound import ON_CELLS, SCALES
from ..errors import DamagedError
from ..sinks.claims import bound_of, segment_bound
from ..sources.model import listing, shape_text
from .common import columns, format_bytes

_ON_CELLS = {key: f" of {SCALES[key]}" if key in SCALES else "" for key in ON_CELLS}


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
        "mesh": archive.mesh and dataclasses.asdict(archive.mesh),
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
    levels = _levels(field) if field.mesh else None
    if levels is not None:
        cells = sum(level["cells"] for level in levels)
        cells *= 1 if field.variable_axis is None else field.shape[1 + field.variable_axis]
    elif None in field.shape:
        sizes = ((len(s.steps), *(b.stop - b.start for b in s.block)) for s in field.segments)
        cells = sum(map(math.prod, sizes))
    else:
        cells = math.prod(field.shape)
    raw, stored = cells * field.dtype.itemsize, field.nbytes
    return {
        "dtype": field.dtype.name,
        "shape": field.shape,
        "dims": field.dims,
        "exact": field.exact,
        **dataclasses.asdict(bound_of(field)),
        "variable_axis": field.variable_axis,
        "layer_axis": field.layer_axis,
        "levels": levels,
        "missing": field.missing,
        "bytes": stored,
        "raw_bytes": raw,
        "ratio": raw / max(stored, 1),
        "attrs": field.attrs,
    }


def _levels(field: Field) -> list[dict[str, Any]]:
    """The fewest and the most patches that each level has in a step, and its cells in all steps."""
    patches, cells = np.zeros((2, len(field), field.levels), np.int64)
    for row in range(len(field)):
        with suppress(DamagedError):  # which `damage` and `verify` report
            layout = field.layout(row)
            patches[row] = np.bincount(layout.levels, minlength=field.levels)
            cells[row] = np.bincount(layout.levels, layout.shapes.prod(axis=1), field.levels)
    return [
        {"level": level, "patches": [int(own.min()), int(own.max())], "cells": int(total)}
        for level, (own, total) in enumerate(zip(patches.T, cells.sum(axis=0), strict=True))
        if len(own)
    ]


def levels_table(about: Mapping[str, Any]) -> str:
    """Fields that have the same patches share their rows."""
    alike: dict[tuple[tuple[str, ...], ...], list[str]] = {}
    for name, field in about["fields"].items():
        rows = []
        for level in field["levels"] or ():
            shape = [n * about["mesh"]["ratio"] ** level["level"] for n in about["mesh"]["shape"]]
            cells = level["cells"] / field["shape"][0]
            patches = " to ".join(dict.fromkeys(map(str, level["patches"])))
            counts = patches, f"{cells:.0f}", f"{cells / math.prod(shape):.1%}"
            rows.append((str(level["level"]), shape_text(shape), *counts))
        alike.setdefault(tuple(rows), []).append(name)
    table: list[tuple[str, ...]] = [
        ("fields", "level", "grid", "patches", "cells a step", "of the grid")
    ]
    for own, names in alike.items():
        table += [(listing(names, 3) * (not k), *row) for k, row in enumerate(own)]
    return columns(table)


def from_segments(field: Field) -> dict[str, Any]:
    """The rest of a field's summary, which takes a read of each segment's label."""
    segments = field.segments
    spent = [] if field.exact else [(s.error_bound, segment_bound(s)) for s in segments]
    ranks = [segment.ranks for segment in segments if segment.ranks and not field.mesh]
    return {
        "guaranteed_error": max((share * b.tolerance for share, b in spent), default=0.0),
        "guaranteed_abs_error": max((share * b.abs_tolerance for share, b in spent), default=0.0),
        "ranks": [max(axis) for axis in zip(*ranks, strict=True)],
        "segments": [
            {
                "steps": [segment.steps.start, segment.steps.stop],
                "block": [[span.start, span.stop] for span in segment.block],
                "ranks": segment.ranks,
                "bytes": segment.nbytes,
                "bound": segment_bound(segment).settings(),
                "share_of_bound": segment.error_bound,
            }
            for segment in segments
        ],
    }


def table(fields: Mapping[str, Any], brief: bool = False) -> str:
    """Unless it is `brief`, each field's summary must include `from_segments`."""
    rows = [_row(name, about, brief) for name, about in fields.items()]
    if not rows:
        return "no fields"
    heads = list(rows[0])
    for optional in ("each cell", "also"):
        if all(row[optional] == "-" for row in rows):
            heads.remove(optional)
    return columns([heads, *([row[head] for head in heads] for row in rows)])


def _row(name: str, about: Mapping[str, Any], brief: bool) -> dict[str, str]:
    row = {
        "field": name,
        "type": about["dtype"],
        "shape": shape_text(about["shape"]),
        "tolerance": _on_norm(about, "tolerance", "abs_tolerance"),
    }
    if not brief:
        row["guaranteed"] = _on_norm(about, "guaranteed_error", "guaranteed_abs_error")
    row["each cell"] = _on_cells(about)
    row["also"] = _also(about)
    if not brief:
        row |= {"ranks": _ranks(about), "segments": str(len(about["segments"]))}
    return row | {"size": format_bytes(about["bytes"]), "ratio": format_ratio(about["ratio"])}


def format_ratio(ratio: float) -> str:
    return f"{ratio:.3g}" if ratio < 100 else f"{ratio:.0f}"


def headline(path: object, about: Mapping[str, Any]) -> str:
    steps = f"{about['steps']} step{'s' * (about['steps'] != 1)}"
    sizes = f"{format_bytes(about['raw_bytes'])} in {format_bytes(about['bytes'])}"
    return f"{path}: {steps}, {sizes}, ratio {format_ratio(about['ratio'])}"


def _ranks(about: Mapping[str, Any]) -> str:
    modelled = sum(bool(segment["ranks"]) for segment in about["segments"])
    if not about["ranks"]:
        return "-" if about["exact"] or about["levels"] else "no model"
    ranks, segments = ",".join(map(str, about["ranks"])), len(about["segments"])
    return ranks if modelled == segments else f"{ranks} (in {modelled} of {segments})"


def _on_norm(about: Mapping[str, Any], relative: str, absolute: str) -> str:
    if about["exact"]:
        return "exact"
    parts = [f"{about[relative]:.4g}"] if about["tolerance"] else []
    if about["abs_tolerance"]:
        parts.append(f"rms {about[absolute]:.4g}")
    if parts or any(about[key] for key in _ON_CELLS):
        return " or ".join(parts) or "-"
    segments = about.get("segments")
    is_unbounded = segments and not any(segment["bound"] for segment in segments)
    return "none" if is_unbounded else "varies"  # between appends


def _on_cells(about: Mapping[str, Any]) -> str:
    limits = " or ".join(f"{about[key]:.4g}{of}" for key, of in _ON_CELLS.items() if about[key])
    kept = [key for key in ("keep_range", "keep_zeros") if about[key]]
    return ", ".join(filter(None, [limits, *kept])) or "-"


def _also(about: Mapping[str, Any]) -> str:
    """The parts that keep the bounds by themselves, and whether their sums come back."""
    dims = about["dims"] or range(len(about["shape"]))
    axes = [key for key in ("variable_axis", "layer_axis") if about[key] is not None]
    words = [f"{key}={dims[about[key]]}" for key in axes]
    return ", ".join(words + ["keep_sum"] * about["keep_sum"]) or "-"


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
