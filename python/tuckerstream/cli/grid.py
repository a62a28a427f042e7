"""Where a field's cells lie, as far as its dimensions and the coordinates beside it say."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..archive import Coordinate
from ..conventions import are_edges, centres, references
from ..sinks.directions import direction_of
from ..sources import Source, marks
from ..sources.model import Array
from ..store.records import Mesh

_MOST_COMPONENTS = 4  # an axis no longer than this, with no coordinate, is not taken for space
_EVEN = 0.01  # the spread of spacings that counts as uniform; float32 positions are that coarse


@dataclass(frozen=True, eq=False)
class Ruler:
    """One axis of a step."""

    name: str  # of its dimension, or else such as "axis 1"
    positions: Array  # of the cells' centres, running one way
    is_placed: bool  # whether those come from a coordinate
    is_space: bool

    @property
    def spacing(self) -> float | None:
        """None where the axis is stretched, or has only one cell."""
        steps = np.abs(np.diff(self.positions))
        return float(steps.mean()) if len(steps) and np.ptp(steps) <= _EVEN * steps.mean() else None


@dataclass(frozen=True, eq=False)
class StepGrid:
    rulers: tuple[Ruler, ...]
    missing: float | None = None
    variable_axis: int | None = None
    layer_axis: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(ruler.positions) for ruler in self.rulers)

    @property
    def space(self) -> list[int]:
        """The axes along which the field has a gradient."""
        return [
            axis
            for axis, ruler in enumerate(self.rulers)
            if ruler.is_space and len(ruler.positions) > 1 and axis != self.variable_axis
        ]

    @property
    def least_spacing(self) -> float:
        steps = (np.abs(np.diff(self.rulers[axis].positions)).min() for axis in self.space)
        return float(min(steps, default=1))

    def cut(self, box: tuple[slice, ...]) -> "StepGrid":
        pairs = zip(self.rulers, box, strict=True)
        return replace(self, rulers=tuple(replace(r, positions=r.positions[c]) for r, c in pairs))


def rulers_of(
    name: str,
    shape: tuple[int, ...],
    dims: tuple[str, ...] | None,
    attrs: Mapping[str, Any],
    coords: Mapping[str, Coordinate],
    mesh: Mesh | None = None,
    variable_axis: int | None = None,
) -> tuple[Ruler, ...]:
    """An axis with neither a coordinate nor a mesh takes the others' mean spacing, or else 1."""
    dims = dims if dims and len(dims) == len(shape) else ("",) * len(shape)
    scales = [
        coordinate_along(name, attrs, *axis, coords) for axis in zip(dims, shape, strict=True)
    ]
    placed = [
        None if scale is None else positions_of(coords[scale].values, size)
        for scale, size in zip(scales, shape, strict=True)
    ]
    on_mesh = [axis for axis in range(len(shape)) if axis != variable_axis]
    for axis, positions in zip(on_mesh, mesh.centres(0) if mesh else (), strict=False):
        placed[axis] = positions if placed[axis] is None else placed[axis]
    spacings = [np.ptp(p) / (len(p) - 1) for p in placed if p is not None and len(p) > 1]
    spacing = float(np.mean(spacings)) if spacings else 1.0
    return tuple(
        Ruler(
            dim if dim and "dim_" not in dim else f"axis {axis}",
            spacing * np.arange(size) if positions is None else positions,
            positions is not None,
            not marks.names_variables(dim)
            and (positions is not None or marks.is_space(dim) or size > _MOST_COMPONENTS),
        )
        for axis, (dim, size, positions) in enumerate(zip(dims, shape, placed, strict=True))
    )


def coordinate_along(
    field: str, attrs: Mapping[str, Any], dim: str, size: int, coords: Mapping[str, Coordinate]
) -> str | None:
    """For one axis of a field: its namesake, a coordinate that the field lists, or an x, y or z."""
    along = [
        name
        for name, other in coords.items()
        # NetCDF's names are rows of characters.
        if other.values.ndim == 1 or (other.values.ndim == 2 and other.values.dtype == "S1")
        if (other.dims[0], len(other.values)) == (dim, size)
        or are_edges(other.dims[0], len(other.values), dim, size)
    ]
    listed = references(field, attrs, along, ["coordinates"])
    placing = [name for name in along if direction_of(name, coords[name].attrs) is not None]
    return next((name for name in [dim, *listed, *placing] if name in along), None)


def positions_of(values: Array, cells: int) -> Array | None:
    """The cells' centres, from those or from their edges; None unless they run one way."""
    if values.dtype.kind not in "iuf":
        return None
    positions = values.astype(np.float64) if len(values) == cells else centres(values)
    steps = np.diff(positions)
    return (
        positions if np.isfinite(steps).all() and ((steps > 0).all() or (steps < 0).all()) else None
    )


def coordinates_in(source: Source) -> dict[str, Coordinate]:
    """Those of the input's static arrays that could label one axis."""
    return {
        name: Coordinate(source.read_static(name), static.dims, static.variable.attrs)
        for name, static in source.statics.items()
        if len(static.dims) == 1
    }


def is_missing(values: Array, missing: float | None) -> Array:
    if missing is None:
        return np.zeros(values.shape, bool)
    return np.asarray(np.isnan(values) if np.isnan(missing) else values == missing)
