"""Where a field's segments lie. They stay rows of numbers until they are read."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import DamagedError
from .encoding import SegmentLabel
from .index import Boxes, join_boxes
from .lazy import lazy
from .presence import UNKNOWN, name_steps
from .records import FieldRecord, Kind
from .scan import Blob, OutdatedError
from .table import FrameTable

_SEGMENTS_REMEMBERED = 1 << 14  # of a field, so that reading step by step opens no file again
_PLACE = np.dtype([(name, "i4") for name in ("holder", "row", "box", "start", "stop")])


@dataclass(frozen=True)
class StoredSegment:
    """A segment that still counts. A restart may have cut off its later steps."""

    definition: FieldRecord = field(compare=False)  # as of its own session
    label: SegmentLabel = field(compare=False)
    indices: range = field(compare=False)  # of the field; they are the label's first steps
    payload: Blob
    mask: Blob | None = field(compare=False)
    nbytes: int = field(compare=False)


class Holder(NamedTuple):
    """A file with segments of a field, and the steps that its session still contributes."""

    table: FrameTable
    definition: FieldRecord
    first: int
    end: int

    def rows(self) -> NDArray[np.intp]:
        rows = self.table.rows
        own = np.flatnonzero(rows["what"] == self.table.fields[self.definition.name])
        first = rows["first"][own]
        return own[(first >= self.first) & (first < self.end)]

    def nbytes(self, rows: NDArray[np.int32]) -> int:
        """A mask counts towards the first segment that has it, whose frame is the next."""
        table, before = self.table.rows, rows[rows > 0] - 1
        masks = before[table["what"][before] == Kind.MASK]
        return int(table["size"][rows].sum() + table["size"][masks].sum())


class StoredField:
    """Its segments are numbered in the order of their first steps."""

    def __init__(
        self, definition: FieldRecord, steps: NDArray[np.int64], holders: Sequence[Holder]
    ) -> None:
        self.definition = definition  # the latest, with the loosest bound of any session
        self.steps = steps  # the archive's step number at each index; UNKNOWN only after damage
        self._holders = holders
        self._loaded: dict[int, StoredSegment] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Without what reads have worked out."""
        return StoredField, (self.definition, self.steps, self._holders)

    @property
    def segment_count(self) -> int:
        return len(self._layout[0])

    @property
    def segments(self) -> tuple[StoredSegment, ...]:
        """In order of their first step, then of their box."""
        return tuple(sorted(map(self.segment, range(self.segment_count)), key=order))

    @lazy
    def nbytes(self) -> int:
        places = self._layout[0]
        by_holder = np.argsort(places["holder"], kind="stable")
        ends = np.cumsum(np.bincount(places["holder"], minlength=len(self._holders)))
        shares = np.split(places["row"][by_holder], ends)
        return sum(holder.nbytes(rows) for holder, rows in zip(self._holders, shares, strict=False))

    def is_superseded(self) -> bool:
        return any(holder.table.file.is_superseded() for holder in self._holders)

    def segment(self, number: int) -> StoredSegment:
        if (segment := self._loaded.get(number)) is None:
            if len(self._loaded) >= _SEGMENTS_REMEMBERED:
                self._loaded.clear()
            segment = self._loaded[number] = self._load(number)
        return segment

    def during(self, first: int, last: int) -> NDArray[np.intp]:
        """The numbers of the segments that have an index from `first` to `last`."""
        starts, reach = self._search_keys
        # In the arrays' own type, or NumPy would convert them for each search.
        low = reach.searchsorted(np.int32(first), "right")
        high = starts.searchsorted(np.int32(last), "right")
        return low + np.flatnonzero(self._layout[0]["stop"][low:high] > first)

    def touching(self, axes: Sequence[range | NDArray[np.intp]]) -> Iterator[StoredSegment]:
        """The segments with a cell in the outer product of these ascending positions."""
        places, boxes = self._layout
        numbers = self.during(axes[0][0], axes[0][-1])
        if len(numbers) > 1:
            near = places[numbers]
            hit = _hits(axes[0], near["start"], near["stop"])
            for axis, positions in enumerate(axes[1 : 1 + boxes.shape[1]]):
                _, start, count = boxes[near["box"], axis].T
                hit &= _hits(positions, start, start + count)
            numbers = numbers[hit]
        return map(self.segment, numbers.tolist())

    def shapes(self, numbers: NDArray[np.intp] | slice = slice(None)) -> set[tuple[int, ...]]:
        """Of the steps that these segments are part of."""
        places, boxes = self._layout
        extents = boxes[np.unique(places["box"][numbers]), :, 0].tolist()
        return {tuple(extent for extent in shape if extent >= 0) for shape in extents}

    def holes(self) -> NDArray[np.intp]:
        """The indices whose boxes do not add up to the whole step."""
        places, boxes = self._layout
        cells = np.abs(boxes[:, :, 0]).prod(axis=1)[places["box"]]
        filled = boxes[:, :, 2].prod(axis=1)[places["box"]]

        def total(values: NDArray[np.int64] | int) -> NDArray[np.int64]:
            """At each index, the sum over the segments that have it."""
            changes = np.zeros(len(self.steps) + 1, np.int64)
            np.add.at(changes, places["start"], values)
            np.subtract.at(changes, places["stop"], values)
            return changes.cumsum()[:-1]

        count = total(1)
        return np.flatnonzero((count == 0) | (total(filled) * count != total(cells)))

    @lazy
    def _layout(self) -> tuple[NDArray[np.void], Boxes]:
        """Each segment's place, and the boxes. One that does not fit is as good as lost."""
        known = np.flatnonzero(self.steps != UNKNOWN).astype(np.int32)
        numbers = self.steps[known].astype(np.uint32)
        selected = [holder.rows().astype(np.int32) for holder in self._holders]
        places = np.empty(sum(map(len, selected)) if len(known) else 0, _PLACE)
        boxes = join_boxes([holder.table.boxes for holder in self._holders])
        suits = _have_shape(boxes, None if self.definition.mesh else self.definition.shape)
        placed = first_box = 0
        for number, (holder, own) in enumerate(zip(self._holders, selected, strict=True)):
            for rows in _batches(own) if len(known) else ():
                table = holder.table.rows[rows]
                last = np.minimum(table["last"], holder.end - 1)
                low = numbers.searchsorted(table["first"]).clip(max=len(known) - 1)
                high = numbers.searchsorted(last, "right") - 1
                box = first_box + table["box"]
                fits = (numbers[low] == table["first"]) & (low <= high) & suits[box]
                fits &= known[high] - known[low] == high - low
                batch = places[placed : placed + np.count_nonzero(fits)]
                batch["holder"], batch["row"], batch["box"] = number, rows[fits], box[fits]
                batch["start"], batch["stop"] = known[low[fits]], known[high[fits]] + 1
                placed += len(batch)
            first_box += len(holder.table.boxes)
        places = places[:placed]
        if (places["start"][1:] < places["start"][:-1]).any():
            ascending = np.argsort(places["start"], kind="stable")
            for column in _PLACE.names or ():
                places[column] = places[column][ascending]
        return places, boxes

    @lazy
    def _search_keys(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """Each segment's first index, and how far it and those before it reach."""
        places = self._layout[0]
        return places["start"].copy(), np.maximum.accumulate(places["stop"])

    def _load(self, number: int) -> StoredSegment:
        places, boxes = self._layout
        holder_number, row, box, start, stop = places[number].item()
        holder = self._holders[holder_number]
        try:
            found, label, mask = holder.table.segment(row)
            kept = label.steps[: bisect_left(label.steps, holder.end)]
            own_box = [
                list(axis) for axis in zip(label.shape, label.start, label.count, strict=True)
            ]
            if (
                label.field != self.definition.name
                or list(kept) != self.steps[start:stop].tolist()
                or own_box != [axis for axis in boxes[box].tolist() if axis[0] >= 0]
            ):
                raise DamagedError("a segment's label contradicts the other records")
        except OutdatedError:
            raise
        except DamagedError as error:
            steps = name_steps(np.arange(start, stop))
            raise DamagedError(f'field "{self.definition.name}", {steps}: {error}') from None
        nbytes = holder.nbytes(np.array([row], np.int32))
        indices = range(start, stop)
        return StoredSegment(holder.definition, label, indices, found.payload, mask, nbytes)


def order(segment: StoredSegment) -> tuple[int, tuple[int, ...]]:
    return segment.indices.start, segment.label.start


def _batches(rows: NDArray[np.int32]) -> Iterator[NDArray[np.int32]]:
    """Few enough at a time that the temporaries stay small."""
    size = 1 << 15
    return (rows[at : at + size] for at in range(0, len(rows), size))


def _have_shape(boxes: Boxes, shape: tuple[int, ...] | None) -> NDArray[np.bool_]:
    if shape is None or len(shape) > boxes.shape[1]:
        return np.full(len(boxes), shape is None)
    padded = shape + (-1,) * (boxes.shape[1] - len(shape))
    return np.asarray((boxes[:, :, 0] == padded).all(axis=1))


def _hits(
    positions: range | NDArray[np.intp], start: NDArray[np.integer], stop: NDArray[np.integer]
) -> NDArray[np.bool_]:
    """Whether any of the ascending positions lies in each interval."""
    if isinstance(positions, range):
        skipped = np.maximum(-((positions.start - start.astype(np.int64)) // positions.step), 0)
        return (skipped < len(positions)) & (positions.start + skipped * positions.step < stop)
    return positions.searchsorted(start) < positions.searchsorted(stop)
