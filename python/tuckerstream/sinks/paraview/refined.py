"""A refined mesh as one unstructured grid, of the finest cell at each place.

VTK's own AMR types cannot do this job. They need a coarser patch under each finer one, have no
form for one dimension, and leave a gap in every contour wherever two patches meet.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...archive import Field
from ...patches.layout import Ints, Layout, as_table, carve, from_table
from ..view import Array
from .grids import Layer, blank, row_of

# A cell's corners in VTK's order, x first. Lines have the first two, and quadrilaterals four.
_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


@dataclass(frozen=True)
class BoxBatch:
    """Boxes of one shape, each the part of a patch that is shown. They are handled together."""

    rows: Ints  # in the layout
    levels: Ints
    starts: Ints  # in the cells of each one's level
    shape: tuple[int, ...]
    visible: Array  # for each box and cell: whether no finer patch hides it


class FinestCells:
    """The cells that `levels` have within a box of level 0, but for those under finer ones.

    They come from the patches of all the `layers`. Every array goes by cell, in one order.
    """

    def __init__(
        self, layers: Sequence[Layer], step: int, levels: range, box: Sequence[slice]
    ) -> None:
        """`box` goes x first."""
        self._step = step
        fields = [_field(layer) for layer in layers]
        assert fields[0].mesh is not None
        self._mesh = fields[0].mesh
        along = layers[0].axes
        self._directions = [along.index(a) for a in sorted(a for a in along if a is not None)]
        tables = (as_table(f.layout(row)) for f in fields if (row := row_of(f, step)) is not None)
        distinct = {table.tobytes(): table for table in tables}
        none = np.empty((0, 1 + 2 * len(self._directions)), np.int64)
        self._layout = from_table(np.concatenate([none, *distinct.values()]))
        sources = np.arange(len(distinct)).repeat([len(table) for table in distinct.values()])
        # Finer patches hide coarser ones, and on one level a later field's hide an earlier one's.
        precedence = self._layout.levels * len(distinct) + sources
        self._batches = list(self._find(levels, box, precedence))

    def __bool__(self) -> bool:
        return bool(self._batches)

    def _corners_of(self, box: Sequence[slice]) -> tuple[Ints, Ints]:
        low, high = np.array([(box[d].start, box[d].stop) for d in self._directions]).T
        return low, high

    def _find(self, levels: range, box: Sequence[slice], precedence: Ints) -> Iterator[BoxBatch]:
        layout = self._layout
        rows = np.flatnonzero(np.isin(layout.levels, levels))
        asked, ratio = layout[rows], self._mesh.ratio
        finest = int(asked.levels.max(initial=0))
        corners = (corner * ratio**finest for corner in self._corners_of(box))
        scales = ratio ** (finest - asked.levels)[:, None]
        ranked = Layout(precedence[rows], asked.starts * scales, asked.shapes * scales)
        _, owners, lows, highs = carve(ranked, 1, int(precedence.max(initial=0)), *corners)
        held = owners >= 0
        scales = scales[owners[held]]
        rows, owners = np.unique(rows[owners[held]], return_inverse=True)
        # The parts in their patches' own cells. A cell that is only partly hidden stays.
        lows, highs = lows[held] // scales, -(-highs[held] // scales)
        starts, stops = (layout.starts + layout.shapes)[rows], layout.starts[rows]
        np.minimum.at(starts, owners, lows)
        np.maximum.at(stops, owners, highs)
        visible = [np.zeros(shape, bool) for shape in (stops - starts).tolist()]
        parts = (owners, lows - starts[owners], highs - starts[owners])
        for owner, low, high in zip(*(column.tolist() for column in parts), strict=True):
            visible[owner][tuple(map(slice, low, high))] = True
        alike: dict[tuple[int, ...], list[int]] = {}
        for number, mask in enumerate(visible):
            alike.setdefault(mask.shape, []).append(number)
        for shape, numbers in alike.items():
            masks = np.stack([visible[number] for number in numbers])
            yield BoxBatch(
                rows[numbers], layout.levels[rows[numbers]], starts[numbers], shape, masks
            )

    def geometry(self) -> tuple[Array, Array]:
        """The points, and each cell's corners among them. Neighbouring cells share theirs."""
        mesh, axes = self._mesh, range(len(self._directions))
        finest = max(int(batch.levels.max()) for batch in self._batches)
        edges = [
            [_indices(b, axis, 1) * mesh.ratio ** (finest - _by_box(b, b.levels)) for axis in axes]
            for b in self._batches
        ]
        # A point's key counts only the planes that are in use, or deep meshes would overflow it.
        planes = [np.unique(np.concatenate([e[axis].ravel() for e in edges])) for axis in axes]
        counts = [len(each) for each in planes]
        keys = [np.ravel_multi_index(tuple(map(np.searchsorted, planes, e)), counts) for e in edges]
        unique, numbers = np.unique(np.concatenate([k.ravel() for k in keys]), return_inverse=True)
        points = np.zeros((len(unique), 3))
        for axis, plane in enumerate(np.unravel_index(unique, counts)):
            positions = mesh.lower[axis] + planes[axis] * mesh.spacing(finest)[axis]
            points[:, self._directions[axis]] = positions[plane]

        offsets = _CORNERS[: 2 ** len(axes), np.argsort(np.argsort(self._directions))].tolist()
        total = sum(np.count_nonzero(batch.visible) for batch in self._batches)
        corners = np.empty((total, len(offsets)), "i4" if total * len(offsets) < 2**31 else "i8")
        cell = point = 0
        for batch, own in zip(self._batches, keys, strict=True):
            lattice = numbers[point : point + own.size].reshape(own.shape)
            cells = corners[cell : cell + np.count_nonzero(batch.visible)]
            for corner, offset in enumerate(offsets):
                box = (slice(at, at + n) for at, n in zip(offset, batch.shape, strict=True))
                cells[:, corner] = lattice[(slice(None), *box)][batch.visible]
            cell, point = cell + len(cells), point + own.size
        return points, corners

    def levels(self) -> Array:
        return self._by_cell([_by_box(b, b.levels.astype(np.uint8)) for b in self._batches])

    def outside(self, box: Sequence[slice]) -> Array:
        """Which cells lie outside another box of level 0."""
        found = []
        for batch in self._batches:
            outside = np.zeros((), bool)
            for axis, (low, high) in enumerate(zip(*self._corners_of(box), strict=True)):
                roots = _indices(batch, axis, 0) // self._mesh.ratio ** _by_box(batch, batch.levels)
                outside = outside | (roots < low) | (roots >= high)
            found.append(outside)
        return self._by_cell(found)

    def read(self, layer: Layer) -> Array:
        """Where another field has finer patches, this one's values are repeated."""
        field, layout = _field(layer), self._layout
        row = row_of(field, self._step)
        if row is None:
            return self._by_cell([blank(field, ()) for _ in self._batches])
        rows = np.concatenate([batch.rows for batch in self._batches])
        rows.sort()
        patches = {}
        if np.array_equal(as_table(field.layout(row)), as_table(layout)):
            patches = dict(zip(rows.tolist(), field.patches(row, which=rows), strict=True))

        def values(number: int, level: int, start: Ints, shape: tuple[int, ...]) -> Array:
            low = (start - layout.starts[number] if patches else start).tolist()
            key = layer.key(slice(at, at + n) for at, n in zip(low, shape, strict=True))
            box = patches[number].values[key] if patches else field.at_level(level)[(row, *key)]
            return np.asarray(box)

        stacks = [
            np.stack(
                [
                    values(*box, b.shape)
                    for box in zip(b.rows.tolist(), b.levels.tolist(), b.starts, strict=True)
                ]
            )
            for b in self._batches
        ]
        return layer.shown(self._by_cell(stacks))

    def _by_cell(self, arrays: Sequence[Array]) -> Array:
        """From an array for each batch, which broadcasts to its boxes and their cells."""
        masks = (batch.visible for batch in self._batches)
        pairs = zip(arrays, masks, strict=True)
        return np.concatenate([np.broadcast_to(array, mask.shape)[mask] for array, mask in pairs])


def _field(layer: Layer) -> Field:
    assert isinstance(layer.item.data, Field)
    return layer.item.data


def _by_box(batch: BoxBatch, values: Array) -> Array:
    """One value for each box, in a shape that broadcasts to their cells."""
    return values.reshape(-1, *[1] * len(batch.shape))


def _indices(batch: BoxBatch, axis: int, more: int) -> Array:
    """Of the boxes' cells along an axis; with one `more`, of their edges."""
    along = np.arange(batch.shape[axis] + more).reshape(-1, *[1] * (len(batch.shape) - axis - 1))
    return _by_box(batch, batch.starts[:, axis]) + along
