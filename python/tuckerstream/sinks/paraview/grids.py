"""Arrays as VTK has them: on the points or in the cells of a structured grid.

A grid has three directions, x, y and z, of which some may be one point long. Each axis of a step
either runs along a direction, or is split into an array for each entry.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...archive import Field
from ...conventions import VALID_LIMITS
from ...errors import DamagedError
from ...sources.cf import holding
from ...sources.gaps import physical
from ..directions import X, Y, Z
from ..view import Array, Item

EVERYWHERE = (slice(None),) * 3
_ROUNDINGS = 4  # evenly spaced points are within this many of their type's roundings of a line


@dataclass(frozen=True, eq=False)
class Layer:
    """Values on a grid: an item, or one entry of the axes of it that run along no direction."""

    item: Item
    is_timed: bool
    picks: Mapping[int, int]  # the index along each axis of a step that is split
    axes: tuple[int | None, ...]  # the axis of a step that runs along x, y and z
    # Along a direction in which the item is staggered: the grid's places, as fractional indices.
    places: tuple[Array | None, ...] = (None, None, None)

    def read(self, step: int, spans: Sequence[slice]) -> Array:
        """The entries in `spans`, which go x first. The result goes z first, as VTK stores it.

        Missing cells are NaN, and so is all of a step that the field skips.
        """
        spans, shares = list(spans), {}
        for direction, (axis, places) in enumerate(zip(self.axes, self.places, strict=True)):
            if axis is not None and places is not None:
                size = self.item.data.shape[self.is_timed + axis]
                wanted = places[spans[direction]]
                below = np.clip(wanted.astype(int), 0, size - 2)
                spans[direction] = slice(int(below.min()), int(below.max()) + 2)
                shares[Z - direction] = below - below.min(), wanted - below
        values = self._stored(step, spans)
        for axis, (below, share) in shares.items():  # linearly, beyond the ends too
            share = share.astype(np.result_type(values, np.float32))
            share = share.reshape([-1 if other == axis else 1 for other in range(3)])
            values = (1 - share) * values.take(below, axis) + share * values.take(below + 1, axis)
        return values

    def key(self, spans: Iterable[slice]) -> tuple[int | slice, ...]:
        """The index into a step, given a span for each of its axes that is not split."""
        rest, count = iter(spans), len(self.picks) + 3 - self.axes.count(None)
        return tuple(self.picks[a] if a in self.picks else next(rest) for a in range(count))

    def shown(self, stored: Array) -> Array:
        """Stored values, unpacked, and with NaN for missing cells."""
        attrs = self.item.attrs
        if self.item.is_lossy:  # which may have moved a valid cell past a limit
            attrs = {key: value for key, value in attrs.items() if key not in VALID_LIMITS}
        values = physical(stored, attrs)
        marker = getattr(self.item.data, "missing", None)
        if marker is not None and (missing := holding(stored, [marker])).any():
            values = np.where(missing, np.nan, values)
        return values

    def _stored(self, step: int, spans: Sequence[slice]) -> Array:
        running = sorted(axis for axis in self.axes if axis is not None)
        key = self.key(spans[self.axes.index(axis)] for axis in running)
        data = self.item.data
        if not isinstance(data, Field):
            values = np.asarray((data[step] if self.is_timed else data)[(*key, ...)])
        elif (row := row_of(data, step)) is not None:
            values = np.asarray(data[(row, *key)])
        else:
            values = blank(data, data.shape[1:])[(*key, ...)]
        order = [running.index(axis) for axis in self.axes[::-1] if axis is not None]
        absent = [place for place, axis in enumerate(self.axes[::-1]) if axis is None]
        return np.expand_dims(self.shown(values).transpose(order), absent)


def row_of(field: Field, step: int) -> int | None:
    """The field's index at one of the archive's steps, unless it skips that."""
    return next(map(int, np.flatnonzero(field.steps == step)), None)


def blank(field: Field, shape: Sequence[int]) -> Array:
    return np.broadcast_to(np.array(np.nan, np.result_type(field.dtype, np.float32)), shape)


@dataclass(frozen=True)
class Grid:
    """`positions` gives each point's x, y and z. Where one is None, the index stands in."""

    sizes: tuple[int, ...]  # in points
    positions: tuple[Layer | None, ...]

    @property
    def identity(self) -> tuple[object, ...]:
        """Equal for grids that have the same points from the same coordinates."""
        sources = (
            p and (p.item.name, p.axes, *(places is None for places in p.places))
            for p in self.positions
        )
        return self.sizes, *sources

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

    def cells(self, spans: Sequence[slice]) -> list[slice]:
        """The cells between the points in `spans`. A single point has the cell beside it."""
        cells = []
        for size, span in zip(self.sizes, spans, strict=True):
            points = range(size)[span]
            first = min(points[0], max(size - 2, 0))
            cells.append(slice(first, max(points[-1], first + 1), points.step))
        return cells

    def descending(self) -> list[bool]:
        """Whether each of x, y and z falls along its own direction, in a rectilinear grid."""
        falls = [False] * 3
        for direction, position in enumerate(() if self.is_curvilinear else self.positions):
            with suppress(DamagedError):  # which must not keep the other steps from being shown
                if position is not None:
                    first = getattr(position.item.data, "steps", [0])[0]
                    line = position.read(first, EVERYWHERE).ravel()
                    falls[direction] = bool(line[0] > line[-1])
        return falls

    def lattice(self) -> list[tuple[float, float]] | None:
        """The origin and spacing along each direction, if the points are evenly spaced."""
        if self.is_curvilinear or any(p is not None and p.is_timed for p in self.positions):
            return None
        lattice = []
        for coordinate in self.coordinates(0, EVERYWHERE):
            line = coordinate.ravel().astype(np.float64)
            spacing = (line[-1] - line[0]) / (len(line) - 1) if len(line) > 1 else 1.0
            rounding = np.finfo(np.result_type(coordinate, np.float32)).eps * np.abs(line).max()
            offsets = np.abs(line[0] + spacing * np.arange(len(line)) - line)
            if not (spacing != 0 and offsets.max() <= _ROUNDINGS * rounding):
                return None
            lattice.append((float(line[0]), float(spacing)))
        return lattice
