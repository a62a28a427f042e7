"""An archive's fields as VTK has them: named arrays on the points of structured grids.

A grid has three directions, x, y and z, of which some may be one point long. Each axis of a step
either runs along a direction, or is split into an array for each entry.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...archive import Archive, Field
from ...conventions import FILLS, references
from ..directions import X, Y, Z, direction_of
from ..names import unused
from ..view import Array, Item, View, texts

_MOST_NAMES = 256  # an axis with more names than this is a list of places, and not of variables
_ROUNDINGS = 4  # evenly spaced points are within this many of their type's roundings of a line


@dataclass(frozen=True)
class Layer:
    """Values on a grid: an item, or one entry of the axes of it that run along no direction."""

    item: Item
    is_timed: bool
    picks: Mapping[int, int]  # the index along each axis of a step that is split
    axes: tuple[int | None, ...]  # the axis of a step that runs along x, y and z

    def read(self, step: int, spans: Sequence[slice]) -> Array:
        """The points in `spans`, which go x first. The result goes z first, as VTK stores it.

        Missing cells are NaN, and so is all of a step that the field skips.
        """
        along = {
            axis: span for axis, span in zip(self.axes, spans, strict=True) if axis is not None
        }
        key = [
            along[axis] if axis in along else self.picks[axis]
            for axis in range(len(along) + len(self.picks))
        ]
        data = self.item.data
        if isinstance(data, Field):
            rows = np.flatnonzero(data.steps == step)
            if len(rows):
                values = np.asarray(data[(int(rows[0]), *key)])
            else:
                blank = np.array(np.nan, np.result_type(data.dtype, np.float32))
                values = np.broadcast_to(blank, data.shape[1:])[(*key, ...)]
        else:
            values = np.asarray((data[step] if self.is_timed else data)[(*key, ...)])
        order = [sorted(along).index(axis) for axis in self.axes[::-1] if axis is not None]
        absent = [place for place, axis in enumerate(self.axes[::-1]) if axis is None]
        return np.expand_dims(self._with_nan(values).transpose(order), absent)

    def _with_nan(self, values: Array) -> Array:
        marks = [np.ravel(self.item.attrs.get(key, [])) for key in FILLS]
        if isinstance(self.item.data, Field) and self.item.data.missing is not None:
            marks.append(np.ravel(self.item.data.missing))
        for mark in itertools.chain(*(m for m in marks if m.dtype.kind in "iufc")):
            with np.errstate(over="ignore"):
                rounded = values.dtype.type(mark.real) if values.dtype.kind in "fc" else mark
            if (missing := values == rounded).any():
                values = np.where(missing, np.nan, values)
        return values


@dataclass(frozen=True)
class Grid:
    """`positions` gives each point's x, y and z. Where one is None, the index stands in."""

    sizes: tuple[int, ...]
    positions: tuple[Layer | None, ...]
    arrays: dict[str, Layer]

    @property
    def is_curvilinear(self) -> bool:
        return any(
            axis is not None and other != direction
            for direction, position in enumerate(self.positions)
            for other, axis in enumerate(position.axes if position else ())
        )

    def coordinates(self, step: int, spans: Sequence[slice]) -> Iterator[Array]:
        """x, y and z, each of which broadcasts to the points in `spans`."""
        for direction, position in enumerate(self.positions):
            if position is not None:
                yield position.read(step, spans)
            else:
                indices = np.arange(self.sizes[direction], dtype=np.float64)[spans[direction]]
                yield indices.reshape([-1 if d == direction else 1 for d in (Z, Y, X)])

    def lattice(self) -> list[tuple[float, float]] | None:
        """The origin and spacing along each direction, if the points are evenly spaced."""
        if self.is_curvilinear or any(p is not None and p.is_timed for p in self.positions):
            return None
        lattice = []
        for coordinate in self.coordinates(0, [slice(None)] * 3):
            line = coordinate.ravel().astype(np.float64)
            spacing = (line[-1] - line[0]) / (len(line) - 1) if len(line) > 1 else 1.0
            rounding = np.finfo(np.result_type(coordinate, np.float32)).eps * np.abs(line).max()
            offsets = np.abs(line[0] + spacing * np.arange(len(line)) - line)
            if not (spacing > 0 and offsets.max() <= _ROUNDINGS * rounding):
                return None
            lattice.append((float(line[0]), float(spacing)))
        return lattice


class Scene:
    """All that ParaView can show of an archive.

    Attributes:
        grids: the largest first.
        numbers: what has one value in a step.
    """

    def __init__(self, archive: Archive) -> None:
        self._view = View(archive)
        self._items = {n: i for n, i in self._view.items.items() if not i.is_ragged and i.nbytes}
        self.numbers: dict[str, Layer] = {}
        grids: dict[Any, Grid] = {}
        found = [(item, *self._place(item)) for item in self._showable()]
        placing = {p.item.name for _, grid, _ in found for p in grid.positions if p is not None}
        found = [entry for entry in found if entry[0].name not in placing]
        uses = Counter(name for _, _, layers in found for name, _ in layers)
        taken: set[str] = set()
        for item, grid, layers in found:
            key = (grid.sizes, *(p and (p.item.name, p.axes) for p in grid.positions))
            for name, layer in layers:
                is_shared = uses[name] > 1 and name != item.name
                name = unused(f"{item.name}_{name}" if is_shared else name, taken)
                taken.add(name)
                if all(axis is None for axis in layer.axes):
                    self.numbers[name] = layer
                else:
                    grids.setdefault(key, grid).arrays[name] = layer
        self.grids = sorted(grids.values(), key=lambda grid: -math.prod(grid.sizes))

    def _showable(self) -> Iterator[Item]:
        """The fields, and static arrays that are like them, such as a mask."""
        for name, item in self._items.items():
            if item.rows is not None:
                if item.is_lossy or name in self._view.chosen:
                    yield item
            elif item.dtype.kind in "biufc" and len(item.dims) > 1:
                others = self._items.values()
                if any(o.rows is not None and set(item.dims) <= set(o.dims) for o in others):
                    yield item

    def _is_timed(self, item: Item) -> bool:
        return item.rows is not None or item.dims[:1] == (self._view.time_dim,)

    def _step_axes(self, item: Item) -> tuple[tuple[str, ...], tuple[int, ...]]:
        """The dimensions and the shape of one step."""
        first = int(self._is_timed(item))
        return item.dims[first:], item.data.shape[first:]

    def _place(self, item: Item) -> tuple[Grid, list[tuple[str, Layer]]]:
        """The item's grid, as yet without arrays, and the arrays that it gives."""
        dims, shape = self._step_axes(item)
        split = self._split_axes(item)
        space = [axis for axis in range(len(dims)) if axis not in split]
        scales = {axis: self._scale(item, dims[axis], shape[axis]) for axis in space}
        curves = self._curves(item, {dims[axis] for axis in space})
        roles = {}
        for axis, scale in scales.items():
            role = direction_of(scale.name, scale.attrs) if scale else None
            roles[axis] = direction_of(dims[axis], {}) if role is None else role
        axes = _directions(roles, preferred=set(curves))
        positions: list[Layer | None] = []
        for direction, running in enumerate(axes):
            source = curves.get(direction) or (None if running is None else scales[running])
            if source is None:
                positions.append(None)
                continue
            own = self._step_axes(source)[0]
            along = [None if a is None or dims[a] not in own else own.index(dims[a]) for a in axes]
            if direction not in curves:  # by its axis, as a dimension may be used twice
                along = [0 if d == direction else None for d in (X, Y, Z)]
            positions.append(Layer(source, self._is_timed(source), {}, tuple(along)))
        layers = []
        for indices in itertools.product(*(range(shape[axis]) for axis in split)):
            picks = dict(zip(split, indices, strict=True))
            layer = Layer(item, self._is_timed(item), picks, axes)
            layers.append((_array_name(item.name, picks, split, shape), layer))
        sizes = tuple(1 if axis is None else shape[axis] for axis in axes)
        return Grid(sizes, tuple(positions), {}), layers

    def _split_axes(self, item: Item) -> dict[int, list[str] | None]:
        """The axes that are not space, with the names of their entries if they have any."""
        dims, shape = self._step_axes(item)
        split = {}
        for axis, dim in enumerate(dims):
            names = self._entry_names(dim, shape[axis])
            is_named = names is not None and len(names) <= _MOST_NAMES
            if is_named or axis == getattr(item.data, "variable_axis", None):
                split[axis] = names
        # Of more than three that remain, the shortest are most likely to be components.
        rest = sorted((a for a in range(len(dims)) if a not in split), key=lambda a: shape[a])
        return dict(sorted((split | dict.fromkeys(rest[:-3])).items()))

    def _entry_names(self, dim: str, size: int) -> list[str] | None:
        for item in self._items.values():
            if item.dtype.kind in "SU" and item.dims[:1] == (dim,):
                values = np.asarray(item.data)
                names = texts(values.reshape(size, -1) if values.dtype == "S1" else values)
                if names.shape == (size,):
                    return [name.strip() for name in names.tolist()]
        return None

    def _candidates(self, owner: Item) -> tuple[list[Item], list[Item]]:
        """What may give positions: all that `coordinates` names, and any other exact numbers."""
        numeric = {n: i for n, i in self._items.items() if i.dtype.kind in "iuf" and i is not owner}
        named = references(owner.name, owner.attrs, numeric, ["coordinates"])
        others = [item for name, item in numeric.items() if name not in named and not item.is_lossy]
        return [numeric[name] for name in named], others

    def _scale(self, owner: Item, dim: str, size: int) -> Item | None:
        """The positions along one dimension."""
        named, others = self._candidates(owner)
        own = next((item for item in named + others if item.name == dim), None)
        if own is not None and self._step_axes(own)[0] == (dim,):
            return own
        if own is not None and isinstance(own.data, np.ndarray) and own.shape == (size + 1,):
            edges = own.data.astype(np.float64)
            return replace(own, data=(edges[1:] + edges[:-1]) / 2, dims=(dim,))
        placing = [i for i in others if _is_position(i)]
        return next((i for i in named + placing if self._step_axes(i)[0] == (dim,)), None)

    def _curves(self, owner: Item, space: set[str]) -> dict[int, Item]:
        """The coordinates that vary along several of the dimensions `space`, by direction."""

        def fits(item: Item) -> bool:
            dims = self._step_axes(item)[0]
            return len(set(dims)) == len(dims) > 1 and set(dims) <= space

        named, others = (list(filter(fits, items)) for items in self._candidates(owner))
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


def _array_name(
    field: str,
    picks: Mapping[int, int],
    split: Mapping[int, list[str] | None],
    shape: Sequence[int],
) -> str:
    """An entry's own name, such as "OH"; without one, the field's and the index, as in "Y_3"."""
    names = [entries[picks[axis]] for axis, entries in split.items() if entries]
    numbers = [
        str(picks[axis]) for axis, entries in split.items() if not entries and shape[axis] > 1
    ]
    return "_".join([*(list(filter(None, names)) or [field]), *numbers])
