"""A step of an archive's patches as a yt dataset."""

import math
import os
import re
from collections.abc import Iterator
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..codec.masks import valid_cells
from ..errors import InputError, SelectionError
from ..patches import _patches
from ..patches.layout import Layout
from ..store.records import MESH_AXES, Mesh
from ..tucker.optional import require
from .field import Field

if TYPE_CHECKING:
    from .archive import Archive


def load_step(archive: "Archive", step: int) -> Any:
    mesh, count = archive.mesh, len(archive.times)
    if not isinstance(step, Integral) or not -count <= step < count:
        raise SelectionError(f"the archive has no step {step!r}: it has {count}")
    present = {
        field: int(index)
        for field in archive.values()
        if field.mesh and field.dtype.kind != "c"
        for index in np.flatnonzero(field.steps == step % count)
    }
    if not present or not mesh:
        raise InputError(
            f"step {step} has no real field that was put as patches. Give an array to "
            "yt.load_uniform_grid instead."
        )
    yt = require("yt", "to_yt", "amr")
    layouts = (field.layout(index) for field, index in present.items())
    layout = _nested(max(layouts, key=lambda each: each.shapes.prod(axis=1).sum()), mesh)
    if (
        layout.levels[:, None] * ((layout.starts % mesh.ratio) | (layout.shapes % mesh.ratio))
    ).any():
        raise InputError(
            f"step {step} has a patch that ends within a cell of the level before, which yt cannot "
            "take. Read the step with at_level instead."
        )
    order = _axis_order(next(iter(present)))

    def in_xyz(values: Any, blank: float) -> list[Any]:
        return [values[axis] for axis in order] + [blank] * (MESH_AXES - len(order))

    variables = {
        name: (field, index, variable, _units(yt, field))
        for field, index in present.items()
        for name, variable in _variables(archive, field)
    }
    grids = []
    for level, start, shape in zip(
        layout.levels.tolist(), layout.starts, layout.shapes, strict=True
    ):
        left, right = (_position(mesh, level, cell) for cell in (start, start + shape))
        grid = {"left_edge": in_xyz(left, 0), "right_edge": in_xyz(right, 1), "level": level}
        grid["dimensions"] = in_xyz(shape, 1)
        box = list(map(slice, start.tolist(), (start + shape).tolist()))
        for name, (field, index, variable, units) in variables.items():
            grid[name] = partial(_read, field, index, variable, level, box, order), units
        grids.append(grid)
    dataset = yt.load_amr_grids(
        grids,
        in_xyz(mesh.shape, 1),
        bbox=np.array([in_xyz(mesh.lower, 0), in_xyz(mesh.upper, 1)]).T,
        sim_time=float(archive.times[step]),
        refine_by=mesh.ratio,
        dataset_name=f"{os.path.basename(archive._catalog.path)}_{step % count:04}",
    )
    # That gave each patch one parent, though it may lie over several. Now yt finds them all.
    dataset.stream_handler.parent_ids = None
    return dataset


def _nested(layout: Layout, mesh: Mesh) -> Layout:
    """yt hides cells only under the next level. Where that hides too few, keep the leaves."""
    finest = int(layout.levels.max())
    widths = mesh.ratio ** (finest - layout.levels[:, None])
    lows, highs = layout.starts * widths, (layout.starts + layout.shapes) * widths

    def uncovered(coarsest: int, finest_seen: int) -> Layout:
        rows = np.flatnonzero((coarsest <= layout.levels) & (layout.levels <= finest_seen))
        region = [0] * len(mesh.shape), mesh.shape_at(finest)
        owners, low, high = _patches.carve(*region, lows[rows], highs[rows], -layout.levels[rows])
        low, high, owners = low[owners >= 0], high[owners >= 0], rows[owners[owners >= 0]]
        return Layout(layout.levels[owners], low // widths[owners], (high - low) // widths[owners])

    def cells(boxes: Layout, level: int) -> int:
        return int(boxes.shapes[boxes.levels == level].prod(axis=1).sum())

    leaves = uncovered(0, finest)
    is_nested = all(cells(uncovered(n, n + 1), n) == cells(leaves, n) for n in range(finest - 1))
    return layout if is_nested else leaves


def _axis_order(field: Field) -> list[int]:
    """The mesh's axes as x, y and z: by those names if it has them, or else the fastest first."""
    assert field.mesh
    axes = len(field.mesh.shape)
    names = [dim.lower() for i, dim in enumerate(field.dims or ()) if i != field.variable_axis]
    if sorted(names) == list("xyz"[:axes]):
        return [names.index(name) for name in sorted(names)]
    return list(reversed(range(axes)))


def _position(mesh: Mesh, level: int, cell: NDArray[np.int64]) -> NDArray[np.float64]:
    """Of a cell's lower corner. yt wants the very bits of `linspace` on the level before."""
    if level:
        level, cell = level - 1, cell // mesh.ratio
    at_end = cell == mesh.shape_at(level)
    return np.where(at_end, mesh.upper, cell * np.array(mesh.spacing(level)) + mesh.lower)


def _variables(archive: "Archive", field: Field) -> Iterator[tuple[tuple[str, str], int | None]]:
    axis = field.variable_axis
    if axis is None:
        yield ("stream", field.name), None
        return
    named = archive.coords.get(field.dims[axis]) if field.dims else None
    names: Any = range(field.shape[1 + axis])
    if named and named.values.dtype.kind in "SU" and named.values.shape == (len(names),):
        names = named.values.astype(str)
    for variable, name in enumerate(names):
        yield ("stream", f"{field.name}_{name}"), variable


def _units(yt: Any, field: Field) -> str:
    """The field's, if yt knows them."""
    units = str(field.attrs.get("units", "")).replace("^", "**")
    try:
        yt.units.Unit(re.sub(r"code_\w+", "m", units))  # each dataset defines those itself
    except Exception:  # its parser raises errors of several kinds
        return ""
    return units


def _read(
    field: Field,
    index: int,
    variable: int | None,
    level: int,
    box: list[Any],
    order: list[int],
    *_: Any,
) -> NDArray[np.float64]:
    axis = field.variable_axis
    key = box if axis is None else [*box[:axis], variable, *box[axis:]]
    values = field.at_level(level)[index, *key].transpose(order)
    cells = values.astype(np.float64)
    if field.missing is not None:
        cells[~valid_cells(values, field.missing)] = math.nan
    return cells.reshape(cells.shape + (1,) * (MESH_AXES - cells.ndim))
