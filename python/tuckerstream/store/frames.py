"""Frames: how records are delimited and checksummed, on their way to a file."""

import struct
import zlib

from . import encoding, wire
from .index import PAGE_FRAMES, Indexer
from .layout import PartId
from .records import Kind, SegmentRecord

MAGIC = b"\xd4K"
_MASKS_REMEMBERED = 1 << 14
# A reader scans this many frames in about 10 ms, so a session with fewer needs no index.
_WORTH_AN_INDEX = 512
_FEW_FRAMES = 16  # in one file: reading an index would take as long
# Behind a URL, a scan costs a request for each frame. So an index of negligible size is kept too.
_NEGLIGIBLE = 1 / 128  # of the file's size
_PAGE_BYTES = 256  # at least, with the second copy of the state that comes with a page


def header(
    kind: int, sequence: int, label: bytes, payload: bytes, part: PartId, offset: int
) -> bytes:
    """All that precedes the payload, for a frame that starts at `offset` in its file."""
    head = b"".join(
        (
            MAGIC,
            wire.number(kind),
            wire.number(sequence),
            wire.number(len(payload)),
            wire.number(len(label), wire.MAX_LABEL, "the size of a segment's label"),
            label,
            struct.pack("<I", zlib.crc32(payload)),
        )
    )
    return head + struct.pack("<I", header_checksum(head, part, offset))


def header_checksum(head: bytes, part: PartId, offset: int) -> int:
    """Covers the frame's place too, so that a frame inside some payload is never taken for one."""
    return zlib.crc32(head, zlib.crc32(struct.pack("<QQQ", part.session, part.writer, offset)))


class FrameLog:
    """Lays out the frames of a file that only grows, with the pages of its index among them."""

    def __init__(self, part: PartId, parts: int) -> None:
        self.records = 0
        self.chain = 0  # the CRC-32 of their header checksums
        self.size = 0  # of the file, once all has been taken
        self.taken = 0
        self._part = part
        self._indexed_from = max(_WORTH_AN_INDEX // parts, _FEW_FRAMES)
        self._chunks: list[bytes] = []
        self._masks: dict[bytes, int] = {}  # digest -> sequence number
        self._indexer = Indexer()

    def add(
        self, kind: Kind, payload: bytes, label: bytes = b"", segment: SegmentRecord | None = None
    ) -> int:
        """Returns the frame's sequence number."""
        head = header(kind, self.records, label, payload, self._part, self.size)
        size = len(head) + len(payload)
        self._chunks += head, payload
        self._indexer.add(kind, self.size, size, int.from_bytes(head[-4:], "little"), segment)
        self.chain = zlib.crc32(head[-4:], self.chain)
        self.size += size
        self.records += 1
        return self.records - 1

    def add_segment(self, segment: SegmentRecord) -> int:
        """Also adds its mask, unless the file has an equal one."""
        if len(self._indexer.rows) >= PAGE_FRAMES:
            self.add(Kind.INDEX, self._indexer.turn_page())
        mask = 0 if segment.mask is None else self._add_mask(segment.mask)
        return self.add(Kind.SEGMENT, segment.payload, encoding.pack_label(segment, mask), segment)

    def last_page(self) -> bytes | None:
        """The index of the frames that no page in the file lists. None for a small file."""
        if self.records >= self._indexed_from:
            return self._indexer.page()
        room = _NEGLIGIBLE * self.size - _PAGE_BYTES
        return self._indexer.page() if room > 0 and len(self._indexer.page()) <= room else None

    def take(self, alignment: int = 1) -> list[bytes]:
        """The bytes that are yet to be written to the file, padded with zeros to `alignment`."""
        chunks, self._chunks = [*self._chunks, bytes(-self.size % alignment)], []
        self.taken = self.size = self.size + len(chunks[-1])
        return chunks

    def _add_mask(self, mask: bytes) -> int:
        import hashlib  # loads OpenSSL, which a run without masks does without

        digest = hashlib.sha256(mask).digest()
        sequence = self._masks.pop(digest, None) or self.add(Kind.MASK, mask)
        self._masks[digest] = sequence
        if len(self._masks) > _MASKS_REMEMBERED:
            del self._masks[next(iter(self._masks))]
        return sequence
