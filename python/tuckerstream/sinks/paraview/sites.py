"""Which coordinates place a field, along which directions, and whether on points or in cells."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...conventions import are_edges, centres, references
from ...store.records import Mesh
from ..directions import X, Y, Z, direction_of
from ..view import Array, Item
from .grids import EVERYWHERE, Grid, Layer


class Dimension(NamedTuple):
    name: str
    size: int


Space = Mapping[int, Dimension]  # the axes of a step that run along a direction


@dataclass(frozen=True, eq=False)
class Site:
    """Where the entries of a step lie."""

    grid: Grid
    in_cells: bool
    axes: tuple[int | None, ...]  # the axis that runs along x, y and z
    dimensions: tuple[Dimension | None, ...]  # of those axes

    def line(self, direction: int) -> Array | None:
        """The entries' positions along a direction, if a static coordinate gives them alone."""
        position = self.grid.positions[direction]
        if position is None or position.is_timed or position.axes[direction] is None:
            return None
        if position.axes.count(None) != 2:
            return None
        line = position.read(0, EVERYWHERE).ravel().astype(np.float64)
        return centres(line) if self.in_cells and len(line) > 1 else line


class Locator:
    def __init__(self, items: Mapping[str, Item], time_dim: str) -> None:
        self._numeric = {name: item for name, item in items.items() if item.dtype.kind in "iuf"}
        self._time_dim = time_dim

    def is_timed(self, item: Item) -> bool:
        return item.rows is not None or item.dims[:1] == (self._time_dim,)

    def dimensions(self, item: Item) -> list[Dimension]:
        """Those of one step."""
        return list(map(Dimension, item.dims, item.data.shape))[self.is_timed(item) :]

    def locate(self, owner: Item, space: Space) -> Site:
        """Entries are in cells if all their coordinates are edges. If only some are, as for a
        field on faces, they are on points, which lie half way between those edges.
        """
        scales = {axis: self._scale(owner, dimension) for axis, dimension in space.items()}
        curves = self._curves(owner, space)
        roles = {}
        for axis, scale in scales.items():
            role = direction_of(scale.name, scale.attrs) if scale else None
            roles[axis] = direction_of(space[axis].name, {}) if role is None else role
        axes = _directions(roles, preferred=set(curves))
        if mesh := mesh_of(owner):
            if getattr(owner.data, "levels", 1) > 1:  # no coordinate places finer cells
                scales, curves = dict.fromkeys(scales), {}
            for number, (axis, (dim, size)) in enumerate(space.items()):
                edges = np.linspace(mesh.lower[number], mesh.upper[number], size + 1)
                scales[axis] = scales[axis] or Item(f"mesh axis {number}", edges, (dim,), {}, ())

        # For each direction, its coordinate, and the axis of that which runs along each of ours.
        sources: dict[int, tuple[Item, dict[int, int]]] = {}
        for direction, running in enumerate(axes):
            if curve := curves.get(direction):
                sources[direction] = curve, self._matching(curve, space)
            elif running is not None and (scale := scales[running]):
                sources[direction] = scale, {running: 0}
        edged = {
            (direction, axis): self.dimensions(source)[own].size > space[axis].size
            for direction, (source, matching) in sources.items()
            for axis, own in matching.items()
        }
        flat = {axis for axis in space if space[axis].size == 1}
        flat -= {axis for (_, axis), is_edged in edged.items() if is_edged}
        extended = [is_edged for (_, axis), is_edged in edged.items() if axis not in flat]
        in_cells = bool(extended) and all(extended)

        positions: list[Layer | None] = [None] * 3
        for direction, (source, matching) in sources.items():
            along = tuple(None if axis is None else matching.get(axis) for axis in axes)
            places = tuple(
                np.arange(space[axis].size) + 0.5
                if axis is not None and edged.get((direction, axis)) and not in_cells
                else None
                for axis in axes
            )
            positions[direction] = Layer(source, self.is_timed(source), {}, along, places)
        sizes = tuple(
            1 if axis is None else space[axis].size + (in_cells and axis not in flat)
            for axis in axes
        )
        dimensions = tuple(None if axis is None else space[axis] for axis in axes)
        return Site(Grid(sizes, tuple(positions)), in_cells, axes, dimensions)

    def _candidates(self, owner: Item) -> tuple[list[Item], list[Item]]:
        """What may give positions: all that `coordinates` names, and any other exact numbers."""
        numeric = {name: item for name, item in self._numeric.items() if item is not owner}
        named = references(owner.name, owner.attrs, numeric, ["coordinates"])
        others = [item for name, item in numeric.items() if name not in named and not item.is_lossy]
        return [numeric[name] for name in named], others

    def _matching(self, item: Item, space: Space) -> dict[int, int]:
        """The item's own axis for each axis of `space`; empty unless all of its own have one."""
        own = self.dimensions(item)
        matching: dict[int, int] = {}
        for number, dimension in enumerate(own):
            same = [axis for axis in space if space[axis] == dimension]
            inside = [axis for axis in space if are_edges(*dimension, *space[axis])]
            matching |= dict.fromkeys((same + inside)[:1], number)
        return matching if len(matching) == len(own) else {}

    def _scale(self, owner: Item, dimension: Dimension) -> Item | None:
        """The positions along one dimension: of the entries if there are any, or else of edges."""
        named, others = self._candidates(owner)
        fitting = [
            item
            for item in [*filter(self._names_its_axis, named + others), *named]
            + [item for item in others if _is_position(item)]
            if self._matching(item, {0: dimension})
        ]
        return min(fitting, key=lambda item: item.data.shape[-1], default=None)

    def _names_its_axis(self, item: Item) -> bool:
        """As "x" does "x", or the "x_65" that stands in for that if its cells have the name."""
        names = [dimension.name for dimension in self.dimensions(item)]
        return len(names) == 1 and bool(re.fullmatch(rf"{re.escape(item.name)}(_\d+)?", names[0]))

    def _curves(self, owner: Item, space: Space) -> dict[int, Item]:
        """The coordinates that vary along several axes of `space`, by direction."""

        def fitting(items: list[Item]) -> list[Item]:
            found = [item for item in items if len(self._matching(item, space)) > 1]
            return sorted(found, key=lambda i: not set(self.dimensions(i)) <= set(space.values()))

        named, others = map(fitting, self._candidates(owner))
        curves: dict[int, Item] = {}
        for item in named + [item for item in others if _is_position(item)]:
            if (direction := direction_of(item.name, item.attrs)) is not None:
                curves.setdefault(direction, item)
        # Names that tell nothing count as x, y and z in the order in which they are listed.
        unknown = [item for item in named if direction_of(item.name, item.attrs) is None]
        if len(unknown) > 1 and not curves:
            curves = dict(zip((X, Y, Z), unknown, strict=False))
        elif unknown and len(space) == 3:
            curves.setdefault(Z, unknown[0])
        return curves


def mesh_of(item: Item) -> Mesh | None:
    return getattr(item.data, "mesh", None)


def _is_position(item: Item) -> bool:
    """A field must be marked as one: "x_velocity" and "zs" are no more than fields."""
    is_static = item.rows is None
    return direction_of(item.name if is_static else "", item.attrs) is not None


def _directions(roles: Mapping[int, int | None], preferred: set[int]) -> tuple[int | None, ...]:
    """The axis that runs along x, y and z. Those without a role fill up, the fastest first."""
    axes: list[int | None] = [None, None, None]
    for axis, role in reversed(list(roles.items())):
        if role is not None and axes[role] is None:
            axes[role] = axis
    rest = [axis for axis in reversed(list(roles)) if axis not in axes]
    free = sorted((d for d in (X, Y, Z) if axes[d] is None), key=lambda d: d not in preferred)
    for direction, axis in zip(sorted(free[: len(rest)]), rest, strict=True):
        axes[direction] = axis
    return tuple(axes)
