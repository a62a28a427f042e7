"""The index: a row for each frame of a file, so that a reader need not visit the frames.

It is written in pages. Each but the first lists the frame of the page before it in its row 0.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..errors import DamagedError
from . import arrays, wire
from .encoding import SegmentLabel
from .records import SegmentRecord

PAGE_FRAMES = 1024  # a commit packs the open page again, and a reader makes one read for each page
FIRST_FIELD = 128  # in a row's `what`, above the kinds of frame
NO_AXIS = (-1, 0, 1)  # pads the boxes that have fewer axes than others
_BOXES_REMEMBERED = 1 << 16  # an exact field may have a new shape at every step

ROW = np.dtype(
    [
        ("what", "u4"),  # the frame's kind; for a segment, FIRST_FIELD and its field's number
        ("box", "u4"),  # a segment's box, by number, and its first and last step
        ("first", "u4"),
        ("last", "u4"),
        ("checksum", "u4"),  # of the header
        ("start", "u8"),
        ("size", "u8"),  # with the header
    ]
)
Rows = NDArray[np.void]
Boxes = NDArray[np.int64]  # for each box and axis: the step's extent, the start, the count


class Indexer:
    """Collects rows. A page has those since the last one, and the fields and boxes new in them."""

    def __init__(self) -> None:
        self.rows: list[tuple[int, ...]] = []
        self.new_fields: list[str] = []
        self._new_boxes: list[tuple[Sequence[int], ...]] = []
        self._fields: dict[str, int] = {}
        self._boxes: dict[tuple[Sequence[int], ...], int] = {}
        self._earlier_boxes = 0
        self._page: bytes | None = None

    def add(
        self,
        kind: int,
        start: int,
        size: int,
        checksum: int,
        segment: SegmentRecord | SegmentLabel | None,
    ) -> None:
        self._page = None
        if segment is None:
            self.rows.append((kind, 0, 0, 0, checksum, start, size))
            return
        if segment.field not in self._fields:
            self._fields[segment.field] = FIRST_FIELD + len(self._fields)
            self.new_fields.append(segment.field)
        box = tuple(segment.shape), tuple(segment.start), tuple(segment.count)
        if box not in self._boxes:
            self._boxes[box] = self._earlier_boxes + len(self._new_boxes)
            self._new_boxes.append(box)
        what, steps = self._fields[segment.field], segment.steps
        self.rows.append((what, self._boxes[box], steps[0], steps[-1], checksum, start, size))

    def new_boxes(self) -> Boxes:
        axes = max((len(shape) for shape, _, _ in self._new_boxes), default=0)
        padded = [
            [*zip(*box, strict=True), *[NO_AXIS] * (axes - len(box[0]))] for box in self._new_boxes
        ]
        return np.array(padded, np.int64).reshape(len(padded), axes, 3)

    def page(self) -> bytes:
        if self._page is None:
            rows = np.array(self.rows, ROW)
            rows["last"] -= rows["first"]
            rows["start"][1:] -= rows["start"][:-1] + rows["size"][:-1]
            self._page = b"".join(
                (
                    wire.texts(self.new_fields),
                    arrays.pack_array(self.new_boxes()),
                    wire.number(len(rows)),
                    arrays.pack_planes(rows),
                )
            )
        return self._page

    def turn_page(self) -> bytes:
        page = self.page()
        self._earlier_boxes += len(self._new_boxes)
        self.rows, self.new_fields, self._new_boxes = [], [], []
        if len(self._boxes) > _BOXES_REMEMBERED:
            self._boxes.clear()
        return page


def unpack_page(cursor: wire.Cursor, most_rows: int) -> tuple[list[str], Boxes, Rows]:
    fields, boxes = cursor.texts(), arrays.unpack_array(cursor)
    rows = arrays.unpack_planes(cursor, ROW, cursor.number(most_rows, "the number of rows"))
    shaped = boxes.ndim == 3 and boxes.shape[1] <= wire.MAX_AXES and boxes.shape[2] == 3
    if not (len(rows) and shaped and boxes.dtype == np.int64 and len(boxes) <= len(rows)):
        raise DamagedError("a page of the index contradicts itself")
    rows["last"] += rows["first"]
    rows["start"] = np.cumsum(rows["start"] + rows["size"]) - rows["size"]
    return fields, boxes, rows


def join_boxes(lists: Sequence[Boxes]) -> Boxes:
    axes = max((boxes.shape[1] for boxes in lists), default=0)
    joined = np.full((sum(map(len, lists)), axes, 3), NO_AXIS, np.int64)
    at = 0
    for boxes in filter(len, lists):
        joined[at : at + len(boxes), : boxes.shape[1]] = boxes
        at += len(boxes)
    return joined
