"""The picture that `plot` saves. It uses no window, and none of pyplot's state."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from ..archive import Field
from ..sinks.view import Array, Item, View
from ..tucker.optional import require
from .common import format_bytes
from .comparison import Deviation, is_missing

_MOST_CELLS = 1500  # along an axis of a picture
_MISSING_COLOUR = "0.75"


def draw(
    view: View, field: Field, row: int, original: Array | None, errors: Mapping[int, Deviation]
) -> Figure:
    """`row` is the field's index to show, and `errors` go by the archive's step."""
    with matplotlib.rc_context({"text.parse_math": False, "axes.formatter.useoffset": False}):
        figure = Figure(figsize=(14, 7.5), layout="constrained")
        top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(5, 4)).flat
        item = view.items[field.name]
        place = _draw_step(top, view, item, field, row, original)
        time = _time_text(field.times[row], view.items[item.dims[0]].attrs)
        when = f"step {field.steps[row]}, {time}"
        figure.suptitle(", ".join([_label(item), when, *place]), fontsize="x-large")
        ranks, error, size = bottom.subplots(1, 3, sharex=True)
        _draw_ranks(ranks, field, ("time", *item.dims[1:]))
        _draw_error(error, field, errors)
        _draw_bytes(size, field)
        for axes in (ranks, error, size):
            axes.set_xlabel("step")
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
            axes.axvline(field.steps[row], color="0.6", linewidth=0.8, linestyle=":")
            axes.set_ylim(0, axes.get_ylim()[1] * 1.2)
            axes.grid(alpha=0.25)
    return figure


def _time_text(time: float, attrs: Mapping[str, Any]) -> str:
    with suppress(ImportError, KeyError, ValueError, OverflowError):  # then it is no date
        cftime = require("cftime", "showing a date")
        return str(cftime.num2date(time, str(attrs["units"]), attrs.get("calendar", "standard")))
    return f"time {time:.10g} {attrs.get('units', '')}".strip()


def _draw_step(
    panel: Any, view: View, item: Item, field: Field, row: int, original: Array | None
) -> list[str]:
    """Returns where the plane lies along the axes that are not shown."""
    shape = np.shape(field[row]) if item.is_ragged else field.shape[1:]
    spans = [range(size)[cut] for size, cut in zip(shape, item.cuts[1:], strict=False)]
    long = [axis for axis, span in enumerate(spans) if len(span) > 1]
    spatial = [axis for axis in long if axis != field.variable_axis] or long
    shown = ([axis for axis in spatial if len(spans[axis]) > 4] if len(spatial) > 2 else [])[-2:]
    shown = shown if len(shown) == 2 else spatial[-2:]
    key: list[Any] = [span[len(span) // 2] if span else 0 for span in spans]
    for axis in shown:
        span = spans[axis]
        key[axis] = slice(span.start, span.stop, span.step * -(-len(span) // _MOST_CELLS))
    place = [
        f"{item.dims[1 + k]} index {key[k]}"
        for k in range(len(key))
        if k not in shown and shape[k] > 1
    ]

    if not shown:  # one number a step: its history says more
        axes = panel.subplots()
        if not item.is_ragged and all(shape):
            axes.plot(field.steps, _plottable(field[(slice(None), *key)], field), marker=".")
        axes.set(xlabel="step", ylabel=_label(item))
        return place
    planes = {"decompressed": _plottable(field[(row, *key)], field)}
    if original is not None:
        planes = {"original": _plottable(original[tuple(key)], field), **planes}
        planes["decompressed − original"] = planes["decompressed"] - planes["original"]
    grid = [_positions(view, item.dims[1 + axis], shape[axis], key[axis]) for axis in shown]
    if len(shown) == 1:
        _draw_lines(panel, planes, *grid[0])
    else:
        _draw_planes(panel, planes, grid)
    return place


def _draw_lines(panel: Any, lines: Mapping[str, Array], x: Array, label: str) -> None:
    for axes, (title, line) in zip(
        np.ravel(panel.subplots(1, len(lines))), lines.items(), strict=True
    ):
        axes.plot(x, line)
        axes.set(title=title, xlabel=label)


def _draw_planes(panel: Any, planes: Mapping[str, Any], grid: list[tuple[Array, str]]) -> None:
    (y, y_label), (x, x_label) = grid
    reference = next(iter(planes.values()))
    limits = (reference.min(), reference.max()) if reference.count() else (0, 1)
    aspect = float(np.clip(len(y) / len(x), 0.5, 1.4))
    row = np.ravel(panel.subplots(1, len(planes), sharey=True))
    for number, (axes, (title, plane)) in enumerate(zip(row, planes.items(), strict=True)):
        colours, (low, high) = "viridis", limits
        if number == 2:
            high = (abs(plane).max() if plane.count() else 0) or 1
            colours, low = "RdBu_r", -high
        mesh = axes.pcolormesh(
            x, y, plane, cmap=colours, vmin=low, vmax=high, shading="nearest", rasterized=True
        )
        axes.set(title=title, xlabel=x_label, facecolor=_MISSING_COLOUR, box_aspect=aspect)
        panel.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    row[0].set_ylabel(y_label)


def _plottable(values: Array, field: Field) -> Any:
    real = np.abs(values) if values.dtype.kind == "c" else values
    return np.ma.array(real.astype(np.float64), mask=is_missing(values, field) | ~np.isfinite(real))


def _positions(view: View, dim: str, size: int, cut: slice) -> tuple[Array, str]:
    """An axis's coordinate and its label; or its indices, if it has none that runs one way."""
    scale = view.items.get(dim)
    if scale is not None and isinstance(scale.data, np.ndarray) and scale.data.shape == (size,):
        values = scale.data[cut].astype(np.float64) if scale.dtype.kind in "iuf" else np.zeros(2)
        if (np.diff(values) > 0).all() or (np.diff(values) < 0).all():
            return values, _label(scale)
    return np.arange(size)[cut], f"{dim} index"


def _label(item: Item) -> str:
    return f"{item.name} [{item.attrs['units']}]" if item.attrs.get("units") else item.name


def _draw_ranks(axes: Any, field: Field, dims: tuple[str, ...]) -> None:
    ranks = np.full((len(field), field.ndim), np.nan)
    for segment in field.segments:
        if segment.ranks:
            rows = slice(segment.steps.start, segment.steps.stop)
            ranks[rows] = np.fmax(ranks[rows], segment.ranks)
    axes.set_title("ranks")
    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    for axis, dim in enumerate(dims):
        if axis - 1 != field.variable_axis and np.isfinite(ranks[:, axis]).any():
            _stairs(axes, field, ranks[:, axis], label=dim, linestyle=("-", "--", "-.")[axis % 3])
    if (other := np.isnan(ranks[:, 0])).any():
        shade = {"fill": True, "color": "0.9", "transform": axes.get_xaxis_transform()}
        axes.stairs(other, _edges(field), label="no Tucker model", **shade)
    if other.all():
        axes.set_yticks([])
    axes.legend(ncols=4, loc="upper center", fontsize="small", columnspacing=1, handlelength=1.5)


def _draw_error(axes: Any, field: Field, errors: Mapping[int, Deviation]) -> None:
    """In the terms of the tolerance; if there are two, as a share of what they allow."""
    spent = np.zeros(len(field))
    for segment in field.segments:
        rows = slice(segment.steps.start, segment.steps.stop)
        spent[rows] = np.maximum(spent[rows], segment.error_bound)
    if field.exact:
        title, scale = "error (stored exactly)", 0.0
    elif field.tolerance and field.abs_tolerance:
        title, scale = "error, as a share of the bound", 1.0
    else:
        title = "relative error" if field.tolerance else "rms error"
        scale = field.tolerance or field.abs_tolerance
    axes.set_title(title)
    if scale:
        axes.axhline(scale, color="C3", linestyle="--", label="tolerance", zorder=3)
    _stairs(axes, field, scale * spent, label="guaranteed", color="C0")
    if errors:
        true = [scale * error.share if scale else error.relative for error in errors.values()]
        axes.plot(list(errors), true, ".", color="C1", markersize=4, label="measured")
    axes.ticklabel_format(axis="y", style="sci", scilimits=(-3, 3))
    axes.legend(ncols=3, loc="upper center", fontsize="small")


def _draw_bytes(axes: Any, field: Field) -> None:
    sizes = np.zeros(len(field))
    for segment in field.segments:
        sizes[segment.steps.start : segment.steps.stop] += segment.nbytes / len(segment.steps)
    _stairs(axes, field, sizes, color="C2")
    axes.yaxis.set_major_formatter(EngFormatter("B"))
    axes.set_title(f"bytes per step ({format_bytes(field.nbytes)} in all)")


def _stairs(axes: Any, field: Field, values: Array, **style: Any) -> None:
    axes.stairs(values, _edges(field), baseline=None, linewidth=1.6, **style)


def _edges(field: Field) -> Array:
    return np.append(field.steps, field.steps[-1] + 1) - 0.5
