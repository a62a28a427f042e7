"""Finds the patches of a step in the ranks' segments, and gathers their cells from the bricks."""

import math
import operator
import zlib
from bisect import bisect_left
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import DamagedError
from ..patches import _patches
from ..patches.bricks import Stack, places_in
from ..patches.layout import Ints, Layout, as_table, from_table, moved, places_of, row_order
from ..patches.record import LayoutRecord, StackPart, unpack_layout, unpack_parts
from ..store.catalog import StoredField, StoredSegment
from ..store.records import FieldRecord
from .assembly import _WORTH_A_THREAD
from .cache import Cache
from .segment import naming_damage

_WINDOWS_KEPT = 4  # for each rank and variable


@dataclass(eq=False, slots=True)  # a frozen one takes three times as long to make
class Patch:
    level: int
    start: tuple[int, ...]  # in the cells of that level, along the mesh's axes
    values: NDArray[Any]


class StoredWindows:
    """Opens the segments of a field of patches, and remembers the latest. Threads may share it."""

    def __init__(self) -> None:
        self._layouts: dict[Any, LayoutRecord] = {}
        self._parts: dict[StoredSegment, list[tuple[StackPart, StoredSegment]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredWindows, ()

    def layout(self, segment: StoredSegment) -> LayoutRecord:
        if (record := self._layouts.get(segment.mask)) is None:
            with naming_damage(segment):
                if segment.mask is None or segment.definition.mesh is None:
                    raise DamagedError("a segment of patches has no layout record")
                record = unpack_layout(segment.mask.read(), segment.definition.mesh)
                if record.kept and len(record.kept) != len(segment.label.steps):
                    raise DamagedError("a layout record does not fit its segment's steps")
            _remember(self._layouts, segment.mask, record, segment.label.shape[0])
        return record

    def parts(self, segment: StoredSegment) -> list[tuple[StackPart, StoredSegment]]:
        """Each part that has one of the segment's steps, and the same as a segment of its stack."""
        if (parts := self._parts.get(segment)) is None:
            record = self.layout(segment)
            with naming_damage(segment):
                data = segment.payload.read()
                found = (
                    (part, _as_segment(segment, record, part, data, payload, mask))
                    for part, payload, mask in unpack_parts(data, record)
                )
                parts = [(part, own) for part, own in found if own.indices]
            _remember(self._parts, segment, parts, math.prod(segment.label.shape))
        return parts

    def levels(self, field: StoredField) -> int:
        finest = 0
        for number in range(field.segment_count):
            try:
                segment = field.segment(number)
                record = self.layout(segment)
            except DamagedError:  # which a read of those steps reports
                if field.is_superseded():
                    raise
                continue
            kept, (boxes, first, end) = _kept(segment, record), record.patches
            kept = kept[: len(segment.indices)]
            seen = np.searchsorted(kept, first) < np.searchsorted(kept, end)
            assert field.definition.mesh
            _, visible = record.on_mesh(boxes[seen], field.definition.mesh)
            finest = int(visible.levels.max(initial=finest))
        return finest + 1


def _remember(known: dict[Any, Any], key: Any, value: Any, in_a_step: int) -> None:
    if len(known) >= _WINDOWS_KEPT * in_a_step:
        known.clear()
    known[key] = value


def _kept(segment: StoredSegment, record: LayoutRecord) -> Sequence[int]:
    """The window's step for each of the segment's."""
    return record.kept or range(len(segment.label.steps))


def _as_segment(
    whole: StoredSegment,
    record: LayoutRecord,
    part: StackPart,
    data: bytes,
    payload: slice,
    mask: slice,
) -> StoredSegment:
    def blob(span: slice) -> Any:
        offset, content = whole.payload.offset + span.start, memoryview(data)[span]
        return replace(
            whole.payload, offset=offset, size=len(content), checksum=zlib.crc32(content)
        )

    kept, numbers, shape = _kept(whole, record), whole.label.steps, record.stacks[part.stack].shape
    steps = [numbers[min(bisect_left(kept, step), len(kept) - 1)] for step in part.steps]
    indices = whole.indices[
        bisect_left(kept, part.steps.start) : bisect_left(kept, part.steps.stop)
    ]
    label = replace(whole.label, steps=steps, shape=shape, start=part.start, count=part.count)
    own_mask = blob(mask) if mask.stop > mask.start else None
    nbytes = payload.stop - mask.start
    return StoredSegment(whole.definition, label, indices, blob(payload), own_mask, nbytes)


class _Rank(NamedTuple):
    segments: Sequence[StoredSegment]  # one for each variable
    record: LayoutRecord
    step: int  # of its window
    alive: NDArray[np.intp]  # the step's patches among the record's


class _Wanted(NamedTuple):
    """Boxes of cells, and where they go."""

    lows: Ints
    highs: Ints
    places: Ints


class StoredStep:
    """One step of a field of patches, over all the ranks that wrote it."""

    def __init__(
        self,
        index: int,
        segments: Sequence[StoredSegment],
        windows: StoredWindows,
        cache: Cache,
    ) -> None:
        """`segments` are in the order of their ranks, and then of their variables."""
        self.definition: FieldRecord = segments[0].definition
        self.variables = segments[0].label.shape[1]
        self._windows, self._cache = windows, cache
        self._number = segments[0].label.steps[index - segments[0].indices.start]
        assert self.definition.mesh
        self._mesh, self._ranks, tables = self.definition.mesh, [], []
        for first in range(0, len(segments), self.variables):
            record = windows.layout(segments[first])
            step = _kept(segments[first], record)[index - segments[first].indices.start]
            own = segments[first : first + self.variables]
            alive = record.patches.alive(step)
            rows, boxes = record.on_mesh(record.patches.boxes[alive], self._mesh)
            self._ranks.append(_Rank(own, record, step, alive[rows]))
            tables.append(as_table(boxes))
        table = np.concatenate(tables)
        order = row_order(table) if len(self._ranks) > 1 or record.origin else slice(None)
        self.layout = from_table(table[order])
        counts = [len(rank.alive) for rank in self._ranks]
        self._rank_of = np.repeat(np.arange(len(counts)), counts)[order]
        self._life_of = np.concatenate([rank.alive for rank in self._ranks])[order]

    def patches(self, rows: NDArray[np.intp]) -> list[NDArray[Any]]:
        """The values of these rows of the layout."""
        once, back = np.unique(rows, return_inverse=True)
        boxes, axis = self.layout[once], self.definition.variable_axis
        each = [self.arrays(variable, once, boxes) for variable in range(self.variables)]
        arrays = (
            each[0] if axis is None else [np.stack(one, axis) for one in zip(*each, strict=True)]
        )
        return [arrays[i] for i in back.tolist()]

    def arrays(self, variable: int, rows: NDArray[np.intp], boxes: Layout) -> list[NDArray[Any]]:
        """A box of each of these patches."""
        sizes = boxes.shapes.prod(axis=1)
        ends = sizes.cumsum()
        cells = np.empty(int(sizes.sum()), self.definition.dtype)
        self.copy(variable, rows, boxes, cells, places_of(ends - sizes, boxes.shapes))
        if len(rows) and (boxes.shapes == boxes.shapes[0]).all():
            return list(cells.reshape(-1, *boxes.shapes[0]))
        spans = zip((ends - sizes).tolist(), ends.tolist(), boxes.shapes.tolist(), strict=True)
        return [cells[first:end].reshape(shape) for first, end, shape in spans]

    def copy(
        self, variable: int, rows: NDArray[np.intp], boxes: Layout, out: NDArray[Any], places: Ints
    ) -> None:
        """Copy a box of each of these patches, of which none comes twice, to its place in `out`."""
        lows = boxes.starts + self._ranks[0].record.shifts(boxes.levels, self._mesh)
        wanted, cells = _Wanted(lows, lows + boxes.shapes, places), int(boxes.shapes.prod(1).sum())
        jobs = []
        ranks = self._rank_of[rows]
        order = ranks.argsort(kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(ranks[order])) + 1) if len(rows) else ():
            rank = self._ranks[ranks[own[0]]]
            box_of = np.full(len(rank.record.patches.first), -1)
            box_of[self._life_of[rows[own]]] = own
            for part, segment in self._windows.parts(rank.segments[variable]):
                if rank.step in part.steps:
                    stack, step = rank.record.stacks[part.stack], rank.step - part.steps.start
                    jobs.append(partial(self._copy_part, segment, step, stack, box_of, wanted, out))
        workers = min(self._cache.threads, len(jobs), cells // _WORTH_A_THREAD)
        if workers > 1:
            with ThreadPoolExecutor(workers, "tuckerstream-read") as pool:
                copied = sum(pool.map(operator.call, jobs))
        else:
            copied = sum(job() for job in jobs)
        if copied != cells:
            with naming_damage(self._ranks[0].segments[variable]):
                raise DamagedError("the bricks do not cover the patches")

    def _copy_part(
        self,
        segment: StoredSegment,
        step: int,
        stack: Stack,
        box_of: NDArray[np.intp],
        wanted: _Wanted,
        out: NDArray[Any],
    ) -> int:
        """Returns the cells copied. Corners here are those of the stack, with the brick first."""
        pieces = np.flatnonzero(box_of[stack.patch_of] >= 0)
        box, corners = box_of[stack.patch_of[pieces]], stack.corners[pieces]
        origin = stack.pieces.boxes.starts[pieces] - corners[:, 1:]  # of the brick, in its level
        start = np.array(segment.label.start)
        end = start + segment.label.count
        lows, highs = np.maximum(corners, start), np.minimum(corners + 1, end)
        lows[:, 1:] = np.maximum(lows[:, 1:], wanted.lows[box] - origin)
        ends = np.minimum(corners[:, 1:] + stack.pieces.boxes.shapes[pieces], end[1:])
        highs[:, 1:] = np.minimum(ends, wanted.highs[box] - origin)
        hit = np.flatnonzero((lows < highs).all(axis=1))
        if not len(hit):
            return 0
        box, origin, lows, highs = box[hit], origin[hit], lows[hit], highs[hit]
        targets = moved(wanted.places[box], lows[:, 1:] + origin - wanted.lows[box])
        shapes, low, high = (highs - lows)[:, 1:], lows.min(axis=0), highs.max(axis=0)
        bricks, position = np.unique(lows[:, 0] - start[0], return_inverse=True)
        index: list[Any] = list(map(slice, (low - start).tolist(), (high - start).tolist()))
        lows -= low
        if 2 * len(bricks) < high[0] - low[0]:  # or else a run of bricks is the faster to rebuild
            index[0], lows[:, 0] = bricks, position
        with naming_damage(segment):
            values = self._cache.get(segment, step=self._number).read(
                (slice(step, step + 1), *index)
            )
        self._cache.account(segment, step=self._number)
        cells = np.ascontiguousarray(values[0])
        _patches.copy_boxes(cells, places_in(cells.shape, lows), out, targets, shapes)
        return int(shapes.prod(axis=1).sum())
