"""Frames: how a record is delimited and checksummed, and found again in a file that is damaged."""

import os
import stat
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import IntEnum

from ..errors import DamagedError, StorageError
from . import wire
from .layout import PartId

MAGIC = b"\xd4K"
MAX_LABEL = 1 << 18
_WINDOW = 256  # holds nearly every header, so that a frame costs one read
_SEARCH = 1 << 16


class Kind(IntEnum):
    STATE = 0
    FIELD = 1
    STEPS = 2
    SEGMENT = 3
    MASK = 4
    NOTE = 5


@dataclass(frozen=True)
class Frame:
    """A record on its way to a file. The label is read when scanning, the payload when needed."""

    kind: Kind
    sequence: int
    label: bytes
    payload: bytes

    def header(self, part: PartId, offset: int) -> bytes:
        """All that precedes the payload, for a frame that starts at `offset` in its file."""
        head = b"".join(
            (
                MAGIC,
                wire.number(self.kind),
                wire.number(self.sequence),
                wire.number(len(self.payload)),
                wire.number(len(self.label), MAX_LABEL, "the size of a segment's label"),
                self.label,
                struct.pack("<I", zlib.crc32(self.payload)),
            )
        )
        return head + _header_checksum(head, part, offset)


@dataclass(frozen=True)
class Blob:
    """Stored bytes that have not been read or checked yet."""

    path: str
    offset: int
    size: int
    checksum: int
    held: bytes | None = field(default=None, repr=False)  # a copy, where the file may be replaced

    def read(self) -> bytes:
        data = self.held
        if data is None:
            with reading(self.path) as file:
                data = file.read(self.offset, self.size)
        if len(data) != self.size or zlib.crc32(data) != self.checksum:
            raise DamagedError(
                f"bytes {self.offset} to {self.offset + self.size} of {self.path} "
                "fail their checksum"
            )
        return data


@dataclass(frozen=True)
class Found:
    """A frame whose header is intact."""

    kind: int
    sequence: int
    label: bytes
    payload: Blob
    start: int
    checksum: bytes  # of the header

    @property
    def end(self) -> int:
        return self.payload.offset + self.payload.size


@dataclass(frozen=True)
class OpenFile:
    path: str
    descriptor: int
    size: int

    def read(self, offset: int, size: int) -> bytes:
        """Up to `size` bytes: never more than the file has, whatever a header claims."""
        end = min(offset + size, self.size)
        chunks = []
        while offset < end and (chunk := os.pread(self.descriptor, end - offset, offset)):
            chunks.append(chunk)
            offset += len(chunk)
        return b"".join(chunks)


@contextmanager
def reading(path: str) -> Iterator[OpenFile]:
    """A missing file is damage. One that we may not or cannot read says nothing of its bytes."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # a FIFO must not hang us
        try:
            status = os.fstat(descriptor)
            if not stat.S_ISREG(status.st_mode):
                raise DamagedError(f"{path} is not a regular file")
            yield OpenFile(path, descriptor, status.st_size)
        finally:
            os.close(descriptor)
    except StorageError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise DamagedError(f"{path} is missing") from None
    except OSError as error:
        raise StorageError(f"cannot read {path}: {error.strerror}") from error


def scan(file: OpenFile, part: PartId) -> Iterator[Found]:
    """Every whole frame with an intact header, in order. Anything else is stepped over."""
    offset = 0
    while offset < file.size:
        found = frame_at(file, part, offset)
        if found is None:
            offset = _next_magic(file, offset + 1)
        else:
            yield found
            offset = found.end


def frame_at(file: OpenFile, part: PartId, offset: int) -> Found | None:
    data = file.read(offset, _WINDOW)
    if not data.startswith(MAGIC):
        return None
    cursor = wire.Cursor(data, len(MAGIC))
    try:
        kind, sequence, size = cursor.number(127), cursor.number(), cursor.number()
        label_size = cursor.number(MAX_LABEL)
    except DamagedError:
        return None
    length = cursor.position + label_size + 8
    if offset + length + size > file.size:
        return None
    head = data[:length] if length <= len(data) else file.read(offset, length)
    if head[-4:] != _header_checksum(head[:-4], part, offset):
        return None
    payload = Blob(file.path, offset + length, size, int.from_bytes(head[-8:-4], "little"))
    return Found(kind, sequence, head[cursor.position : -8], payload, offset, head[-4:])


def _next_magic(file: OpenFile, offset: int) -> int:
    size = _WINDOW  # padding is short; only damage needs a long search
    while offset < file.size:
        position = file.read(offset, size + len(MAGIC) - 1).find(MAGIC)
        if position >= 0:
            return offset + position
        offset += size
        size = _SEARCH
    return offset


def _header_checksum(head: bytes, part: PartId, offset: int) -> bytes:
    """Covers the frame's place too, so that a frame inside some payload is never taken for one."""
    place = struct.pack("<QQQ", part.session, part.writer, offset)
    return struct.pack("<I", zlib.crc32(head, zlib.crc32(place)))
