"""The picture that `plot` saves. It uses no window, and none of pyplot's state."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..archive import Coordinate, Field
from ..archive.patches import Patch
from ..errors import InputError
from ..sinks.view import Array, Item, View, texts
from ..tucker.optional import require
from .comparison import Original
from .deviation import Deviation
from .grid import StepGrid, coordinate_along, is_missing, positions_of
from .history import draw_history
from .measure_panels import STYLE, draw_measures
from .measures import Measures
from .patch_figure import Section

Scale = tuple[str, Coordinate] | None  # the coordinate along an axis, and its name
_MOST_CELLS = 1500  # along an axis of a picture
_MISSING_COLOUR = "0.75"
_DIVERGING = "RdBu_r"
_LESSER_SIGN = 0.05  # of the greater; less is more likely an undershoot than a sign that matters


def draw(
    view: View,
    coords: Mapping[str, Coordinate],
    field: Field,
    row: int,
    original: Original | None,
    errors: Mapping[int, Deviation],
    measured: tuple[Array, Measures, StepGrid] | None,
) -> Figure:
    """`row` is the field's index to show. `errors` and `measured` go by the archive's step."""
    heights = (5, 4, 4) if measured else (5, 4)
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(14, sum(heights) / 1.2), layout="constrained")
        panels = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights).flat
        item = view.items[field.name]
        place = _draw_step(panels[0], coords, item, field, row, original)
        time = _time_text(field.times[row], view.items[item.dims[0]].attrs)
        when = f"step {field.steps[row]}, {time}"
        figure.suptitle(", ".join([_quantity(item), when, *place]), fontsize="x-large")
        draw_history(panels[1], field, ("time", *item.dims[1:]), row, errors)
        if measured:
            draw_measures(panels[2], *measured)
    return figure


def _time_text(time: float, attrs: Mapping[str, Any]) -> str:
    with suppress(ImportError, KeyError, ValueError, OverflowError):  # then it is no date
        cftime = require("cftime", "showing a date")
        return str(cftime.num2date(time, str(attrs["units"]), attrs.get("calendar", "standard")))
    return f"time {time:.10g} {attrs.get('units', '')}".strip()


def _draw_step(
    panel: Any,
    coords: Mapping[str, Coordinate],
    item: Item,
    field: Field,
    row: int,
    original: Original | None,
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
    hidden = [axis for axis in range(len(key)) if axis not in shown]
    if shown:
        key = _with_cells(field, row, key, {axis: spans[axis] for axis in hidden})
    dims = field.dims if field.dims and len(field.dims) == len(shape) else item.dims[1:]
    found = (
        coordinate_along(field.name, field.attrs, *a, coords)
        for a in zip(dims, shape, strict=False)
    )
    scales = [None if name is None else (name, coords[name]) for name in found]
    place = {
        k: _position_text(scales[k], dims[k], shape[k], key[k]) for k in hidden if shape[k] > 1
    }

    if not shown:  # one number a step: its history says more
        axes = panel.subplots()
        rows = slice(row, row + 1) if item.is_ragged else slice(None)
        axes.plot(field.steps[rows], _plottable(field[(rows, *key)], field), marker=".")
        axes.set(xlabel="step", ylabel=_quantity(item))
        return [*place.values()]
    grid = [_positions(scales[axis], dims[axis], shape[axis], key[axis]) for axis in shown]
    section = None
    if field.mesh and field.variable_axis not in shown:
        section = Section(field, row, key, _MOST_CELLS)
        names = {k: dim if "dim_" not in dim else f"axis {k}" for k, dim in enumerate(dims)}
        if field.levels > 1 or not any(scales):  # a coordinate has only the cells of level 0
            grid = [(section.positions(axis), names[axis]) for axis in shown]
            on_mesh = [axis for axis in place if axis != field.variable_axis]
            place |= {k: f"{names[k]} = {section.positions(k)[0]:.6g}" for k in on_mesh}
        else:
            section = None
    decoded = section.painted(section.patches) if section else field[(row, *key)]
    planes = {"decompressed": _plottable(decoded, field)}
    if original is not None:
        given = _cut(original, key, section)
        planes = {"original": _plottable(given, field), **planes}
        difference = planes["decompressed"] - planes["original"]
        if field.dtype.kind == "c":  # the bound is on the error's modulus, not the moduli's error
            difference = np.ma.array(np.abs(decoded - given), mask=difference.mask)
        if difference.filled(0).any():
            planes["decompressed − original"] = difference
    if len(shown) == 1:
        _draw_lines(panel, planes, *grid[0])
    else:
        _draw_planes(panel, planes, grid)
    if section:
        section.draw_outlines(panel.axes[min(len(planes), 2) - 1], panel)
    return [*place.values()]


def _cut(original: Original, key: list[Any], section: Section | None) -> Array:
    if section is None:
        if isinstance(original, list):
            raise InputError("--against cannot draw patches along this axis; choose with --box")
        return original[tuple(key)]
    whole = [] if isinstance(original, list) else [Patch(0, (0,) * section.axes, original)]
    return section.painted(whole or list(original))


def _with_cells(field: Field, row: int, key: list[Any], free: Mapping[int, range]) -> list[Any]:
    """`key`, or if all its cells are missing, the nearest plane along one axis that has some."""
    if field.missing is None:
        return key
    moves = [(abs(index - key[axis]), axis, index) for axis, span in free.items() for index in span]
    for _, axis, index in sorted(moves):
        moved = [*key[:axis], index, *key[axis + 1 :]]
        if not is_missing(field[(row, *moved)], field.missing).all():
            return moved
    return key


def _draw_lines(panel: Any, lines: Mapping[str, Array], x: Array, label: str) -> None:
    for axes, (title, line) in zip(
        np.ravel(panel.subplots(1, len(lines))), lines.items(), strict=True
    ):
        axes.plot(x, line)
        axes.set(title=title, xlabel=label)


def _draw_planes(panel: Any, planes: Mapping[str, Any], grid: list[tuple[Array, str]]) -> None:
    (y, y_label), (x, x_label) = grid
    reference = next(iter(planes.values()))
    aspect = float(np.clip(len(y) / len(x), 0.5, 1.4))
    row = np.ravel(panel.subplots(1, len(planes), sharey=True))
    for number, (axes, (title, plane)) in enumerate(zip(row, planes.items(), strict=True)):
        is_difference = number == 2
        colours, low, high = _colours(plane if is_difference else reference, is_difference)
        mesh = axes.pcolormesh(
            x, y, plane, cmap=colours, vmin=low, vmax=high, shading="nearest", rasterized=True
        )
        axes.set(title=title, xlabel=x_label, facecolor=_MISSING_COLOUR, box_aspect=aspect)
        if not plane.count():
            axes.text(0.5, 0.5, "every cell is missing", ha="center", transform=axes.transAxes)
        panel.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    row[0].set_ylabel(y_label)


def _colours(plane: Any, is_difference: bool) -> tuple[str, float, float]:
    """A colour map and its ends. Values of both signs get one that is white at 0."""
    low, high = (float(plane.min()), float(plane.max())) if plane.count() else (0.0, 1.0)
    greater, lesser = max(-low, high), min(-low, high)
    if lesser > _LESSER_SIGN * greater or (is_difference and low < 0):
        return _DIVERGING, -greater, greater
    return "viridis", low, high


def _plottable(values: Array, field: Field) -> Any:
    real = np.abs(values) if values.dtype.kind == "c" else values
    return np.ma.array(
        real.astype(np.float64), mask=is_missing(values, field.missing) | ~np.isfinite(real)
    )


def _positions(scale: Scale, dim: str, size: int, cut: slice) -> tuple[Array, str]:
    """An axis's coordinate and its label; or its indices, if it has none that runs one way."""
    if scale is not None and (positions := positions_of(scale[1].values, size)) is not None:
        return positions[cut], _label(scale[0], scale[1].attrs)
    return np.arange(size)[cut], f"{dim} index"


def _position_text(scale: Scale, dim: str, size: int, index: int) -> str:
    """As in "z = 2.5 m" or "species = OH"; or "z index 3", without a coordinate."""
    if scale is None:
        return f"{dim} index {index}"
    name, coordinate = scale
    positions = positions_of(coordinate.values, size)
    value = texts(coordinate.values[index, ...] if positions is None else positions[index, ...])
    text = f"{value:.6g}" if value.dtype.kind == "f" else str(value).strip()
    return f"{name} = {text} {coordinate.attrs.get('units', '')}".strip()


def _quantity(item: Item) -> str:
    return "modulus of " * (item.dtype.kind == "c") + _label(item.name, item.attrs)


def _label(name: str, attrs: Mapping[str, Any]) -> str:
    return f"{name} [{attrs['units']}]" if attrs.get("units") else name
