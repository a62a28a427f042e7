"""A row of `plot`'s picture: a field's ranks, errors and bytes, step by step."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.ticker import EngFormatter

from ..archive import Field
from ..bound import ON_CELLS, ON_NORM, SCALES, Bound
from ..sinks.claims import step_bounds
from ..sinks.view import Array
from .common import format_bytes
from .deviation import Deviation
from .measure_panels import whole_numbers

Errors = Mapping[int, Deviation]  # by the archive's step
_LIMIT_STYLE = {"color": "C3", "linestyle": "--", "zorder": 3}


def draw_history(panel: Any, field: Field, dims: tuple[str, ...], row: int, errors: Errors) -> None:
    """Only what there is gets a panel. `row` is marked in each."""
    bounds = step_bounds(field)
    is_measured = any(error.pointwise for error in errors.values())
    drawings: list[Callable[[Any], None]] = []
    if not field.mesh and any(segment.ranks for segment in field.segments):
        drawings.append(partial(_draw_ranks, field=field, dims=dims))
    if field.mesh:
        drawings.append(partial(_draw_patches, field=field))
    if is_measured or any(bound.on_norm for bound in bounds):
        drawings.append(partial(_draw_norm_error, field=field, bounds=bounds, errors=errors))
    if is_measured or any(bound.on_cells for bound in bounds):
        drawings.append(partial(_draw_cell_error, field=field, bounds=bounds, errors=errors))
    drawings.append(partial(_draw_bytes, field=field))
    for axes, drawing in zip(
        np.ravel(panel.subplots(1, len(drawings), sharex=True)), drawings, strict=True
    ):
        drawing(axes)
        axes.set_xlabel("step")
        axes.xaxis.set_major_locator(whole_numbers())
        axes.axvline(field.steps[row], color="0.6", linewidth=0.8, linestyle=":")
        axes.set_ylim(0, axes.get_ylim()[1] * 1.2)  # room for the legend
        axes.grid(alpha=0.25)


def _draw_ranks(axes: Any, field: Field, dims: tuple[str, ...]) -> None:
    ranks = np.full((len(field), field.ndim), np.nan)
    for segment in field.segments:
        if segment.ranks:
            rows = slice(segment.steps.start, segment.steps.stop)
            ranks[rows] = np.fmax(ranks[rows], segment.ranks)
    axes.set_title("ranks")
    axes.yaxis.set_major_locator(whole_numbers())
    for axis, dim in enumerate(dims):
        if axis - 1 != field.variable_axis:
            _stairs(
                axes, field, ranks[:, axis], label=dim, linestyle=("-", "--", "-.", ":")[axis % 4]
            )
    if (other := np.isnan(ranks[:, 0])).any():
        shade = {"fill": True, "color": "0.9", "transform": axes.get_xaxis_transform()}
        axes.stairs(other, _edges(field), label="no Tucker model", **shade)
    _legend(axes)


def _draw_patches(axes: Any, field: Field) -> None:
    counts = [
        np.bincount(field.layout(k).levels, minlength=field.levels) for k in range(len(field))
    ]
    for level, own in enumerate(np.transpose(counts)):
        _stairs(axes, field, own, label=f"level {level}")
    axes.set_title("patches")
    axes.yaxis.set_major_locator(whole_numbers())
    _legend(axes)


def _draw_norm_error(axes: Any, field: Field, bounds: list[Bound], errors: Errors) -> None:
    key, limits = _limits(bounds, ON_NORM)
    if not np.isnan(limits).all():
        spent = np.zeros(len(field))
        for segment in field.segments:
            rows = slice(segment.steps.start, segment.steps.stop)
            spent[rows] = np.maximum(spent[rows], segment.error_bound)
        _stairs(axes, field, limits, label="tolerance", **_LIMIT_STYLE)
        _stairs(axes, field, limits * spent, label="guaranteed", color="C0")
    title, figure = {
        "tolerance": ("relative error", "relative"),
        "abs_tolerance": ("rms error", "rms"),
        None: ("error, as a share of the bound", "share"),
    }[key]
    _finish_errors(axes, title, {step: getattr(error, figure) for step, error in errors.items()})


def _draw_cell_error(axes: Any, field: Field, bounds: list[Bound], errors: Errors) -> None:
    key, limits = _limits(bounds, ON_CELLS)
    if not np.isnan(limits).all():
        _stairs(axes, field, limits, label="guaranteed", **_LIMIT_STYLE)
    at_step = dict(zip(field.steps.tolist(), limits, strict=True))
    measured = {
        step: e.pointwise if key == "max_error" else e.cell_share * at_step.get(step, np.nan)
        for step, e in errors.items()
    }
    unit = "bound" if key is None else SCALES.get(key)
    _finish_errors(axes, "largest cell error" + (f" / {unit}" if unit else ""), measured)


def _limits(bounds: list[Bound], keys: tuple[str, ...]) -> tuple[str | None, Array]:
    """The option in whose terms errors are drawn, and its value at each index, or NaN.

    It is the one of `keys` that is set, or else the first. Where several are, it is None: errors
    are then drawn as shares of the bound, which is 1.
    """
    values = np.array([[getattr(bound, key) for key in keys] for bound in bounds])
    used = [key for key, column in zip(keys, values.T, strict=True) if column.any()] or keys[:1]
    if len(used) > 1:
        return None, np.where(values.any(axis=1), 1.0, np.nan)
    return used[0], np.where(values.any(axis=1), values.max(axis=1), np.nan)


def _finish_errors(axes: Any, title: str, measured: Mapping[int, float]) -> None:
    if measured:
        style = {"color": "C1", "markersize": 4, "label": "measured"}
        axes.plot(list(measured), list(measured.values()), ".", **style)
    axes.set_title(title)
    axes.ticklabel_format(axis="y", style="sci", scilimits=(-3, 3))
    _legend(axes)


def _draw_bytes(axes: Any, field: Field) -> None:
    sizes = np.zeros(len(field))
    for segment in field.segments:
        sizes[segment.steps.start : segment.steps.stop] += segment.nbytes / len(segment.steps)
    _stairs(axes, field, sizes, color="C2")
    axes.yaxis.set_major_formatter(EngFormatter("B"))
    axes.set_title(f"bytes per step ({format_bytes(field.nbytes)} in all)")


def _legend(axes: Any) -> None:
    axes.legend(ncols=4, loc="upper center", fontsize="small", columnspacing=1, handlelength=1.5)


def _stairs(axes: Any, field: Field, values: Array, **style: Any) -> None:
    axes.stairs(values, _edges(field), baseline=None, linewidth=1.6, **style)


def _edges(field: Field) -> Array:
    return np.append(field.steps, field.steps[-1] + 1) - 0.5
