"""Finds frames in a file, even a damaged one, and checks their bytes when they are read."""

import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field

from ..errors import DamagedError
from . import wire
from .folder import Folder, OpenFile, reading
from .frames import MAGIC, header_checksum
from .layout import PartId

SUPERSEDED = "has replaced this provisional segment"
_WINDOW = 256  # holds nearly every header, so that a frame costs one read
_SEARCH = 1 << 16


class OutdatedError(DamagedError):
    """A writer has replaced what was there when the archive was opened."""


@dataclass(eq=False)
class StoredFile:
    """One of a part's files of frames. It is open only while it is read."""

    folder: Folder
    part: PartId
    path: str
    fleeting: bool = False  # a running writer may remove it
    image: bytes | None = field(default=None, repr=False)  # a copy, to be read in its place

    @contextmanager
    def open(self) -> Iterator["FrameReader"]:
        if self.image is not None:
            yield FrameReader(self, _Image(self.image))
            return
        with self._naming_faults(), closing(self.folder.open(self.path)) as source:
            yield FrameReader(self, source)

    def copy(self) -> None:
        """Keeps the file as it is now, whatever a writer does to it."""
        with self._naming_faults():
            self.image, self.fleeting = self.folder.read_whole(self.path), False

    @contextmanager
    def _naming_faults(self) -> Iterator[None]:
        """A missing file is damage. One that we cannot read says nothing of its bytes."""
        try:
            with reading(self.path):
                yield
        except (FileNotFoundError, NotADirectoryError):
            raise self.fault(f"{self.path} is missing") from None

    def is_superseded(self) -> bool:
        """Whether its writer has since stored the same steps elsewhere."""
        folder = self.folder
        return self.fleeting and not folder.exists(self.path) and not folder.is_overwritten()

    def fault(self, damage: str) -> DamagedError:
        """The error for bytes that are not as expected, which need not be damage."""
        self.folder.forget()
        if self.folder.is_overwritten():
            return OutdatedError(
                f"{self.folder.root} has been overwritten, moved or removed since it was opened. "
                "Reopen it: call tuckerstream.open again."
            )
        if self.is_superseded():
            return OutdatedError(
                f"the writer of {self.folder.root} {SUPERSEDED}. "
                "Reopen the archive: call tuckerstream.open again."
            )
        return DamagedError(damage)


class _Image(OpenFile):
    def __init__(self, data: bytes) -> None:
        self.size = len(data)
        self._data = data

    def read(self, offset: int, size: int) -> bytes:
        return self._data[offset : offset + size]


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

    def __init__(self, file: StoredFile, source: OpenFile) -> None:
        self.file = file
        self.size = source.size
        self._source = source

    def read(self, offset: int, size: int) -> bytes:
        """Up to `size` bytes: never more than the file has, whatever a header claims."""
        return self._source.read(offset, max(min(size, self.size - offset), 0))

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
            label_size = cursor.number(wire.MAX_LABEL)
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


def is_ours(folder: Folder, part: PartId) -> bool:
    """Whether one of that part's files starts with a frame, as no other program's would."""
    for path in (part.commit_file(folder.root), part.data_file(folder.root)):
        with suppress(DamagedError), StoredFile(folder, part, path).open() as reader:
            if reader.frame_at(0) is not None:
                return True
    return False
