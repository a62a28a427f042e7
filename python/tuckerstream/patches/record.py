"""A window of patches as bytes: its layout record, and the parts that its stacks were coded in."""

import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import DamagedError
from ..store import arrays, wire
from ..store.lazy import lazy
from ..store.records import Mesh
from .bricks import BrickGrid, Lives, Stack, cut, stacks
from .layout import Ints, Layout, as_table, from_table

_INTEGER = np.dtype(np.int64)
_MOST_ROWS = 1 << 32  # patches or bricks in one record


@dataclass(frozen=True, eq=False)
class LayoutRecord:
    """One rank's patches over a window. Fields and windows that agree in it share one copy."""

    kept: Sequence[int]  # the window's step for each of the segment's; empty if they are the same
    patches: Lives
    grids: Mapping[int, BrickGrid]
    stack_of: Ints  # each brick's
    # If the mesh is a box of the one that the patches were put on: its start there, on level 0.
    origin: Sequence[int] = ()

    def shifts(self, levels: Ints, mesh: Mesh) -> Ints:
        """For patches of these levels, their start in the record less their start on the mesh."""
        return np.outer(mesh.ratio**levels, self.origin or [0] * len(mesh.shape))

    def on_mesh(self, boxes: Layout, mesh: Mesh) -> tuple[NDArray[np.intp], Layout]:
        """Which of these boxes of the record reach into the mesh, and their parts in it."""
        if not self.origin:
            return np.arange(len(boxes)), boxes
        starts = boxes.starts - self.shifts(boxes.levels, mesh)
        ends = np.minimum(starts + boxes.shapes, np.outer(mesh.ratio**boxes.levels, mesh.shape))
        starts = starts.clip(0)
        rows = np.flatnonzero((starts < ends).all(axis=1))
        return rows, Layout(boxes.levels, starts, ends - starts)[rows]

    @lazy
    def stacks(self) -> list[Stack]:
        whole = cut(self.patches, self.grids)
        numbers = np.unique(self.stack_of)
        if len(whole.bricks.boxes) != len(self.stack_of) or (numbers != range(len(numbers))).any():
            raise DamagedError("the stacks of a layout record do not fit its patches")
        return stacks(whole, self.stack_of)


class StackPart(NamedTuple):
    """Some steps of a box of a stack, as a codec has left them."""

    stack: int
    steps: range  # of the window
    start: tuple[int, ...]
    count: tuple[int, ...]  # type: ignore[assignment]  # hides tuple.count


def pack_layout(record: LayoutRecord) -> bytes:
    boxes, first, end = record.patches
    table = np.column_stack([as_table(boxes), first, end])
    return b"".join(
        (
            wire.numbers(record.kept),
            wire.numbers(()),  # of a box, which only `keep_box` makes
            wire.number(len(table)),
            arrays.pack_planes(_folded(np.diff(table, axis=0, prepend=0).T)),
            *(
                wire.numbers((*grid.origin, *grid.brick))
                for _, grid in sorted(record.grids.items())
            ),
            wire.number(len(record.stack_of)),
            arrays.pack_planes(record.stack_of),
        )
    )


def unpack_layout(data: bytes, mesh: Mesh) -> LayoutRecord:
    cursor, axes = wire.Cursor(data), len(mesh.shape)
    kept, box = cursor.numbers(wire.MAX_RUN), cursor.numbers(2 * axes)
    origin, whole = box[:axes], box[axes:]
    if box:
        ends = [start + count for start, count in zip(origin, mesh.shape, strict=False)]
        if len(whole) != axes or any(map(operator.gt, ends, whole)):
            raise DamagedError("the box of a layout record lies outside its mesh")
        mesh = replace(mesh, shape=whole)
    rows, columns = cursor.number(_MOST_ROWS), 3 + 2 * axes
    changes = _unfolded(arrays.unpack_planes(cursor, _INTEGER, rows * columns))
    table = changes.reshape(columns, rows).T.cumsum(axis=0)
    patches = Lives(from_table(table[:, :-2]), table[:, -2], table[:, -1])
    boxes, grids = patches.boxes, {}
    for level in np.unique(boxes.levels).tolist():
        own, numbers = boxes[boxes.levels == level], cursor.numbers(2 * axes)
        if not (
            0 <= level < mesh._most_levels
            and len(numbers) == 2 * axes
            and all(numbers[axes:])
            and own.starts.min() >= 0 < own.shapes.min()
            and (own.starts + own.shapes <= mesh.shape_at(level)).all()
        ):
            raise DamagedError("a patch of a layout record lies outside its mesh")
        grids[level] = BrickGrid(numbers[:axes], numbers[axes:])
    stack_of = arrays.unpack_planes(cursor, _INTEGER, cursor.number(_MOST_ROWS))
    return LayoutRecord(kept, patches, grids, stack_of, origin)


def keep_steps(layout: bytes, positions: Sequence[int]) -> bytes:
    """The layout record for a copy of a segment that has only these of its steps, ascending."""
    cursor = wire.Cursor(layout)
    kept = cursor.numbers(wire.MAX_RUN)
    return wire.numbers([kept[i] if kept else i for i in positions]) + cursor.rest()


def keep_box(layout: bytes, mesh: Mesh, start: Sequence[int]) -> bytes:
    """The layout record for a copy whose mesh is a box of `mesh`, from this cell of level 0 on."""
    cursor, axes = wire.Cursor(layout), len(mesh.shape)
    kept = cursor.numbers(wire.MAX_RUN)
    box = cursor.numbers(2 * axes) or (0,) * axes + mesh.shape
    box = (*map(operator.add, box[:axes], start), *box[axes:])
    return wire.numbers(kept) + wire.numbers(box) + cursor.rest()


def pack_part(part: StackPart, payload: bytes, mask: bytes | None) -> bytes:
    """A segment's payload is its parts, end to end."""
    place = part.stack, part.steps.start, len(part.steps), *part.start, *part.count
    return b"".join((wire.numbers(place), wire.block(mask or b""), wire.block(payload)))


def unpack_parts(data: bytes, record: LayoutRecord) -> Iterator[tuple[StackPart, slice, slice]]:
    """Each part, and where its payload and its mask lie in `data`."""
    cursor, axes = wire.Cursor(data), 1 + record.patches.boxes.starts.shape[1]
    while cursor.position < len(data):
        place = cursor.numbers(3 + 2 * axes)
        if len(place) != 3 + 2 * axes or place[0] >= len(record.stacks) or place[2] > wire.MAX_RUN:
            raise DamagedError("a segment's parts do not fit its layout record")
        stack, first, length = place[:3]
        mask, payload = _span(cursor), _span(cursor)
        box = place[3 : 3 + axes], place[3 + axes :]
        yield StackPart(stack, range(first, first + length), *box), payload, mask


def _span(cursor: wire.Cursor) -> slice:
    size = len(cursor.block())
    return slice(cursor.position - size, cursor.position)


def _folded(values: Ints) -> Ints:
    return (values << 1) ^ (values >> 63)


def _unfolded(values: Ints) -> Ints:
    return (values >> 1) ^ -(values & 1)
