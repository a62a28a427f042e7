"""A step of an archive's patches as a yt dataset."""

import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..codec.masks import valid_cells
from ..errors import InputError, SelectionError
from ..patches.layout import Layout, as_table, carve, from_table
from ..store.records import MESH_AXES, Mesh
from ..tucker.optional import require
from .field import Field


def load_step(
    path: str,
    fields: Iterable[Field],
    times: NDArray[np.float64],
    coordinates: Mapping[str, NDArray[Any]],
    step: int,
) -> Any:
    count = len(times)
    if not isinstance(step, Integral) or not -count <= step < count:
        raise SelectionError(f"the archive has no step {step!r}: it has {count}")
    present = {
        field: int(index)
        for field in fields
        if field.mesh and field.dtype.kind != "c"
        for index in np.flatnonzero(field.steps == step % count)
    }
    mesh = next((field.mesh for field in present), None)
    if mesh is None:
        raise InputError(
            f"step {step} has no real field that was put as patches. Give an array to "
            "yt.load_uniform_grid instead."
        )
    yt = require("yt", "to_yt", "amr")
    layouts = (field.layout(index) for field, index in present.items())
    layout = _nested(max(layouts, key=_cells), mesh)
    order = _axis_order(next(iter(present)))

    def in_xyz(values: Any, blank: float) -> list[Any]:
        return [values[axis] for axis in order] + [blank] * (MESH_AXES - len(order))

    variables = {
        name: (field, index, variable, _units(yt, field))
        for field, index in present.items()
        for name, variable in _variables(field, coordinates)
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
        sim_time=float(times[step]),
        refine_by=mesh.ratio,
        dataset_name=f"{os.path.basename(path)}_{step % count:04}",
    )
    # That gave each patch one parent, though it may lie over several. Now yt finds them all.
    dataset.stream_handler.parent_ids = None
    for patch in dataset.index.grids if len(order) == 1 else ():
        patch.dds.d[1] = 1  # yt 4.4 refines a line's width too, which would spoil its integrals
    return dataset


def _nested(layout: Layout, mesh: Mesh) -> Layout:
    """yt wants patches to end on the faces of the level before, and hides only that under them.

    Where these patches do not suit it, each level gets the boxes that it would have in AMReX.
    """
    levels, finer = [], layout[:0]
    for level in range(int(layout.levels.max()), -1, -1):
        own, unit = layout[layout.levels == level], mesh.ratio if level else 1
        lows = np.concatenate([own.starts, finer.starts // mesh.ratio]) // unit
        highs = np.concatenate(
            [own.starts + own.shapes, (finer.starts + finer.shapes) // mesh.ratio]
        )
        boxes = Layout(np.full(len(lows), level), lows * unit, (-(-highs // unit) - lows) * unit)
        levels.append(finer := _union(boxes, mesh))
    nested = from_table(np.concatenate([as_table(boxes) for boxes in reversed(levels)]))
    is_aligned = not (as_table(layout[layout.levels > 0])[:, 1:] % mesh.ratio).any()
    suits = _cells(layout) in (_cells(nested), _cells(_union(layout, mesh)))  # or they are leaves
    return layout if is_aligned and suits else nested


def _union(layout: Layout, mesh: Mesh) -> Layout:
    """The same region with each place in only one box, and that of the coarsest level."""
    finest, owners, lows, highs = carve(layout, mesh.ratio, 0, [0] * len(mesh.shape), mesh.shape)
    levels, lows, highs = layout.levels[owners[owners >= 0]], lows[owners >= 0], highs[owners >= 0]
    widths = mesh.ratio ** (finest - levels[:, None])
    return Layout(levels, lows // widths, (highs - lows) // widths)


def _cells(layout: Layout) -> int:
    return int(layout.shapes.prod(axis=1).sum())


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


def _variables(
    field: Field, coordinates: Mapping[str, NDArray[Any]]
) -> Iterator[tuple[tuple[str, str], int | None]]:
    axis = field.variable_axis
    if axis is None:
        yield ("stream", field.name), None
        return
    named = coordinates.get(field.dims[axis]) if field.dims else None
    names: Any = range(field.shape[1 + axis])
    if named is not None and named.dtype.kind in "SU" and named.shape == (len(names),):
        names = named.astype(str)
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
