"""Finds frames in a file, even a damaged one, and checks their bytes when they are read."""

import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ..errors import DamagedError, StorageError
from . import layout, wire
from .frames import MAGIC, MAX_LABEL, header_checksum
from .layout import PartId

SUPERSEDED = "has replaced this provisional segment"
_WINDOW = 256  # holds nearly every header, so that a frame costs one read
_SEARCH = 1 << 16


class OutdatedError(DamagedError):
    """A writer has replaced what was there when the archive was opened."""


@dataclass(eq=False)
class StoredFile:
    """One of a part's files of frames. It is open only while it is read."""

    root: str
    birth: int | None  # the archive's, when it was opened
    part: PartId
    path: str
    fleeting: bool = False  # a running writer may remove it
    image: bytes | None = field(default=None, repr=False)  # a copy, to be read in its place

    @contextmanager
    def open(self) -> Iterator["FrameReader"]:
        """A missing file is damage. One that we cannot read says nothing of its bytes."""
        if self.image is not None:
            yield FrameReader(self, -1, len(self.image))
            return
        try:
            descriptor = os.open(self.path, os.O_RDONLY | os.O_NONBLOCK)  # a FIFO must not hang us
            try:
                status = os.fstat(descriptor)
                if not stat.S_ISREG(status.st_mode):
                    raise DamagedError(f"{self.path} is not a regular file")
                yield FrameReader(self, descriptor, status.st_size)
            finally:
                os.close(descriptor)
        except StorageError:
            raise
        except (FileNotFoundError, NotADirectoryError):
            raise self.fault(f"{self.path} is missing") from None
        except OSError as error:
            raise StorageError(f"cannot read {self.path}: {error.strerror}") from error

    def is_overwritten(self) -> bool:
        return layout.birth(self.root) != self.birth

    def is_superseded(self) -> bool:
        """Whether its writer has since stored the same steps elsewhere."""
        return self.fleeting and not os.path.exists(self.path) and not self.is_overwritten()

    def fault(self, damage: str) -> DamagedError:
        """The error for bytes that are not as expected, which need not be damage."""
        if self.is_overwritten():
            return OutdatedError(
                f"{self.root} has been overwritten, moved or removed since it was opened. "
                "Reopen it: call tuckerstream.open again."
            )
        if self.is_superseded():
            return OutdatedError(
                f"the writer of {self.root} {SUPERSEDED}. "
                "Reopen the archive: call tuckerstream.open again."
            )
        return DamagedError(damage)


@dataclass(frozen=True, slots=True)
class Blob:
    """Stored bytes that have not been read or checked yet."""

    file: StoredFile
    offset: int
    size: int
    checksum: int

    @property
    def path(self) -> str:
        return self.file.path

    def read(self) -> bytes:
        with self.file.open() as reader:
            return reader.checked(self)


@dataclass(frozen=True, slots=True)
class Found:
    """A frame whose header is intact."""

    kind: int
    sequence: int
    label: bytes
    payload: Blob
    start: int
    checksum: int  # of the header

    @property
    def end(self) -> int:
        return self.payload.offset + self.payload.size


class FrameReader:
    """An open `StoredFile`."""

    def __init__(self, file: StoredFile, descriptor: int, size: int) -> None:
        self.file = file
        self.size = size
        self._descriptor = descriptor

    def read(self, offset: int, size: int) -> bytes:
        """Up to `size` bytes: never more than the file has, whatever a header claims."""
        end = min(offset + size, self.size)
        if self.file.image is not None:
            return self.file.image[offset:end]
        chunks = []
        while offset < end and (chunk := os.pread(self._descriptor, end - offset, offset)):
            chunks.append(chunk)
            offset += len(chunk)
        return b"".join(chunks)

    def checked(self, blob: Blob) -> bytes:
        data = self.read(blob.offset, blob.size)
        if len(data) != blob.size or zlib.crc32(data) != blob.checksum:
            raise self.file.fault(
                f"bytes {blob.offset} to {blob.offset + blob.size} of {blob.path} "
                "fail their checksum"
            )
        return data

    def scan(self) -> Iterator[Found]:
        """Every whole frame with an intact header, in order. Anything else is stepped over."""
        offset = 0
        while offset < self.size:
            found = self.frame_at(offset)
            if found is None:
                offset = self._next_magic(offset + 1)
            else:
                yield found
                offset = found.end

    def frame_at(self, offset: int) -> Found | None:
        data = self.read(offset, _WINDOW)
        if not data.startswith(MAGIC):
            return None
        cursor = wire.Cursor(data, len(MAGIC))
        try:
            kind, sequence, size = cursor.number(127), cursor.number(), cursor.number()
            label_size = cursor.number(MAX_LABEL)
        except DamagedError:
            return None
        length = cursor.position + label_size + 8
        if offset + length + size > self.size:
            return None
        head = data[:length] if length <= len(data) else self.read(offset, length)
        checksum = int.from_bytes(head[-4:], "little")
        if checksum != header_checksum(head[:-4], self.file.part, offset):
            return None
        payload = Blob(self.file, offset + length, size, int.from_bytes(head[-8:-4], "little"))
        return Found(kind, sequence, head[cursor.position : -8], payload, offset, checksum)

    def _next_magic(self, offset: int) -> int:
        size = _WINDOW  # padding is short; only damage needs a long search
        while offset < self.size:
            position = self.read(offset, size + len(MAGIC) - 1).find(MAGIC)
            if position >= 0:
                return offset + position
            offset += size
            size = _SEARCH
        return offset


def starts_with_a_frame(root: str) -> bool:
    """Whether the data.0 in `root` is an archive's, and not some other program's."""
    first = PartId(0, 0)
    try:
        with StoredFile(root, None, first, first.data_file(root)).open() as reader:
            return reader.frame_at(0) is not None
    except DamagedError:
        return False
