"""The frames of one file as rows of numbers: from its index, or from a scan."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import DamagedError
from . import encoding, wire
from .index import FIRST_FIELD, ROW, Boxes, Indexer, Rows, join_boxes, unpack_page
from .records import Kind
from .scan import Blob, Found, FrameReader, StoredFile

IGNORED = FIRST_FIELD - 1  # in `what`, for a segment that is superseded or cannot be used
_SMALLEST_FRAME = 14  # bytes


@dataclass(eq=False)
class FrameTable:
    file: StoredFile
    rows: Rows
    fields: dict[str, int]  # the `what` of each field's segments
    boxes: Boxes
    # After a scan, each row's frame and the masks by sequence number. With an index these are
    # read when needed, and a row's number is its sequence number.
    scanned: tuple[Sequence[Found], dict[int, Blob]] | None = None

    def frame(self, reader: FrameReader, row: int) -> Found:
        if self.scanned is not None:
            return self.scanned[0][row]
        return _listed_frame(reader, self.rows[row])

    def segment(self, row: int) -> tuple[Found, encoding.SegmentLabel, Blob | None]:
        """Its frame, its label and its mask."""
        if self.scanned is not None:
            found = self.scanned[0][row]
            label = encoding.unpack_label(wire.Cursor(found.label))
            return found, label, self.scanned[1][label.mask] if label.mask else None
        with self.file.open() as reader:
            found = self.frame(reader, row)
            label = encoding.unpack_label(wire.Cursor(found.label))
            if label.mask >= row:
                raise DamagedError("a segment's mask does not precede it")
            return found, label, self.frame(reader, label.mask).payload if label.mask else None

    def rows_of(self, *kinds: Kind) -> Iterator[int]:
        others = np.flatnonzero(self.rows["what"] < IGNORED)
        return (int(row) for row in others[np.isin(self.rows["what"][others], kinds)])


def read_index(reader: FrameReader, last_page: Blob, records: int, chain: int) -> FrameTable:
    """The first `records` frames. Raises DamagedError unless the whole index can be trusted."""
    if records * _SMALLEST_FRAME > reader.size:
        raise DamagedError("the file is shorter than its index says")
    rows = np.empty(records, ROW)
    fields: list[str] = []
    boxes: list[Boxes] = []
    page, unlisted = last_page.read(), records
    while True:
        new_fields, new_boxes, listed = unpack_page(wire.Cursor(page), unlisted)
        rows[unlisted - len(listed) : unlisted] = listed
        unlisted -= len(listed)
        fields[:0] = new_fields
        boxes.append(new_boxes)
        if not unlisted:
            break
        page = reader.checked(_listed_frame(reader, listed[0]).payload)
    numbers = {name: what for what, name in enumerate(fields, FIRST_FIELD)}
    table = FrameTable(reader.file, rows, numbers, join_boxes(boxes[::-1]))
    if (
        zlib.crc32(rows["checksum"].astype("<u4").data) != chain
        or rows["last"].max() >= wire.MAX_STEPS
        or (rows["box"] >= len(table.boxes)).any(where=rows["what"] >= FIRST_FIELD)
    ):
        raise DamagedError("the index does not fit the commit")
    _listed_frame(reader, rows[-1])  # or else the file is cut short, or is another run's
    return table


def tabulate(
    file: StoredFile, frames: Sequence[Found], masks: dict[int, Blob], damage: list[str]
) -> FrameTable:
    """From a scan. Adds to `masks`, which segments may share with those of an earlier file."""
    indexer = Indexer()
    for found in frames:
        kind, label = found.kind, None
        if kind == Kind.MASK:
            masks[found.sequence] = found.payload
        elif kind == Kind.SEGMENT:
            try:
                label = encoding.unpack_label(wire.Cursor(found.label))
            except DamagedError as error:
                damage.append(unreadable(found.kind, found.start, file, error))
            if label is None or (label.mask and label.mask not in masks):
                kind, label = IGNORED, None
        indexer.add(kind, found.start, found.end - found.start, found.checksum, label)
    fields = {name: what for what, name in enumerate(indexer.new_fields, FIRST_FIELD)}
    rows = np.array(indexer.rows, ROW)
    return FrameTable(file, rows, fields, indexer.new_boxes(), (frames, masks))


def unreadable(kind: int, start: int, file: StoredFile, error: DamagedError) -> str:
    return f"the {Kind(kind).name.lower()} record at byte {start} of {file.path} is lost: {error}"


def _listed_frame(reader: FrameReader, row: np.void) -> Found:
    found = reader.frame_at(int(row["start"]))
    if found is None or found.checksum != row["checksum"]:
        raise reader.file.fault(
            f"the frame at byte {row['start']} of {reader.file.path} fails its checksum"
        )
    return found
