"""An archive inside a zip or a tar file, read in place.

The standard library lists the members. Reading them is left to this module, since a read must cost
only its own bytes, from any thread or forked process.
"""

import io
import os
import posixpath
import struct
import tarfile
import zipfile
import zlib
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

from ..errors import DamagedError, StorageError
from . import layout
from .folder import Folder, NotAnArchiveError, OpenFile

_COMPRESSORS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
}
_TAR_MAGIC = 257, b"ustar"  # its offset in the first block
_ZIP_HEADER = struct.Struct("<4s22xHH")  # before a member: magic, sizes of its name and its extras
_ZIP_END = 1 << 13  # bytes that mostly hold the whole list of members
_ENCRYPTED = 1  # among a zip member's flags
_CHUNK = 1 << 17  # bytes of a deflated member that are inflated at a time
_MOST_BOOKMARKS = 1024  # in a deflated member; each takes 40 kB


@dataclass
class _Member:
    start: int
    size: int
    header_size: int | None = 0  # None until it has been read from a zip's header at `start`
    deflated_size: int | None = None
    refusal: str = ""  # why it cannot be read in place
    # Where inflating can go on, by the offset reached: the bytes consumed, and the inflater.
    bookmarks: dict[int, tuple[int, Any]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"bookmarks": {}}


class PackedFolder(Folder):
    def __init__(self, root: str, outer: Folder, file: str, members: dict[str, _Member]) -> None:
        self._outer, self._file = outer, file
        self._members = {os.path.join(root, name): member for name, member in members.items()}
        self._names = sorted({name.partition("/")[0] for name in members})
        super().__init__(root)

    @property
    def nbytes(self) -> int:
        return sum(member.size for member in self._members.values())

    def names(self) -> list[str]:
        return self._names

    def exists(self, path: str) -> bool:
        return path in self._members

    def forget(self) -> None:
        self._outer.forget()

    def stamp(self, path: str) -> int | None:
        return self._outer.stamp(self._file)

    def open(self, path: str) -> OpenFile:
        if (member := self._members.get(path)) is None:
            raise FileNotFoundError(path)
        if member.refusal:
            raise NotAnArchiveError(
                f"{path} is {member.refusal}, and cannot be read in place. "
                "Unpack the archive, or pack it with zip -0 -r or plain tar."
            )
        kind = _StoredMember if member.deflated_size is None else _DeflatedMember
        return kind(self._outer.open(self._file), member, path)


def unpack(root: str, outer: Folder, file: str, inner: str) -> PackedFolder | None:
    """The archive in `file`, at or below the path `inner`. None if that is no zip or tar file."""
    with closing(outer.open(file)) as opened:
        head = opened.read(0, min(opened.size, tarfile.BLOCKSIZE))
        try:
            if head.startswith(_TAR_MAGIC[1], _TAR_MAGIC[0]):
                members = _tar_members(opened)
            elif head.startswith(b"PK"):
                members = _zip_members(opened)
            elif tool := next((v for k, v in _COMPRESSORS.items() if head.startswith(k)), None):
                raise NotAnArchiveError(
                    f"{file} is compressed with {tool}, and cannot be read in place. Undo that "
                    f"with {tool} -d: a plain tar can be read, and is hardly larger."
                )
            else:
                return None
        except StorageError:
            raise
        except (tarfile.TarError, zipfile.BadZipFile, ValueError, NotImplementedError) as error:
            raise DamagedError(
                f"{file} is cut short or damaged ({error}). Copy or download it again."
            ) from None
    members = {_plain(name): member for name, member in members.items()}
    home = _home(file, list(members), _plain(inner))
    own = {name[len(home) :]: member for name, member in members.items() if name.startswith(home)}
    return PackedFolder(root, outer, file, own)


def _plain(name: str) -> str:
    """Without the "./" of tar, and the backslashes of some zips from Windows."""
    return posixpath.normpath("/" + name.replace("\\", "/")).lstrip("/")


def _home(file: str, names: list[str], inner: str) -> str:
    """The folder of the one archive at or below `inner`, as a prefix of its members' names."""
    pairs = map(posixpath.split, names)
    homes = sorted({home for home, name in pairs if layout.marks_an_archive(name)})
    chosen = [h for h in homes if not inner or f"{h}/".startswith(f"{inner}/")]
    if len(chosen) > 1 and inner and inner in chosen:
        chosen = [inner]
    if len(chosen) == 1:
        return chosen[0] and f"{chosen[0]}/"
    if not homes:
        raise NotAnArchiveError(f"{file} holds no tuckerstream archive")
    problem = "several archives" if chosen else f"no archive {inner}"
    raise NotAnArchiveError(
        f"{file} holds {problem}. Add one of these to its path, as in {file}/{homes[-1]}: "
        + f"{', '.join(homes)}."
    )


def _tar_members(file: OpenFile) -> dict[str, _Member]:
    members: dict[str, _Member] = {}
    with tarfile.open(fileobj=_Seekable(file), mode="r:") as tar:
        for entry in tar:
            if entry.islnk() and entry.linkname in members:
                members[entry.name] = members[entry.linkname]
            elif entry.isfile():
                refusal = "sparse" if entry.issparse() else ""
                members[entry.name] = _Member(entry.offset_data, entry.size, refusal=refusal)
        # The library takes a damaged header for the end, which would hide the later restarts.
        if _Seekable(file, tar.offset).read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise tarfile.ReadError(f"no header at byte {tar.offset}")
    return members


def _zip_members(file: OpenFile) -> dict[str, _Member]:
    _Seekable(file, max(file.size - _ZIP_END, 0)).read()  # in one request, if it is remote
    members = {}
    with zipfile.ZipFile(_Seekable(file)) as package:
        for entry in (entry for entry in package.infolist() if not entry.is_dir()):
            member = members[entry.filename] = _Member(entry.header_offset, entry.file_size, None)
            if entry.flag_bits & _ENCRYPTED:
                member.refusal = "encrypted"
            elif entry.compress_type == zipfile.ZIP_DEFLATED:
                member.deflated_size = entry.compress_size
            elif entry.compress_type != zipfile.ZIP_STORED:
                member.refusal = "compressed by another method than deflate"
    return members


class _Seekable(io.RawIOBase):
    def __init__(self, file: OpenFile, position: int = 0) -> None:
        self._file, self._position = file, position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max((0, self._position, self._file.size)[whence] + offset, 0)
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        left = max(self._file.size - self._position, 0)
        data = self._file.read(
            self._position, left if size is None or size < 0 else min(size, left)
        )
        self._position += len(data)
        return data


class _StoredMember(OpenFile):
    def __init__(self, outer: OpenFile, member: _Member, path: str) -> None:
        self.size = member.size
        self._outer, self._member, self._path = outer, member, path

    def read(self, offset: int, size: int) -> bytes:
        return _Seekable(self._outer, self._start() + offset).read(size)

    def close(self) -> None:
        self._outer.close()

    def _start(self) -> int:
        member = self._member
        if member.header_size is None:
            header = _Seekable(self._outer, member.start).read(_ZIP_HEADER.size)
            magic, name, extras = _ZIP_HEADER.unpack(header.ljust(_ZIP_HEADER.size))
            if magic != b"PK\3\4":
                raise DamagedError(f"the zip's header of {self._path} is damaged")
            member.header_size = _ZIP_HEADER.size + name + extras
        return member.start + member.header_size


class _DeflatedMember(_StoredMember):
    """DEFLATE can only be read forwards, so a read starts from the last bookmark before it."""

    def read(self, offset: int, size: int) -> bytes:
        bookmarks, total = self._member.bookmarks, self._member.deflated_size or 0
        reached = max((at for at in list(bookmarks) if at <= offset), default=0)
        consumed, inflater = bookmarks.get(reached, (0, zlib.decompressobj(-15)))
        inflater, pieces = inflater.copy(), []
        spacing = _CHUNK * (1 + total // (_CHUNK * _MOST_BOOKMARKS))
        while reached < offset + size and consumed < total:
            try:
                data = inflater.decompress(super().read(consumed, min(_CHUNK, total - consumed)))
            except zlib.error as error:
                raise DamagedError(f"{self._path} cannot be inflated ({error})") from None
            pieces.append(data[max(offset - reached, 0) : offset + size - reached])
            reached, consumed = reached + len(data), consumed + _CHUNK
            if not consumed % spacing and reached not in bookmarks:
                bookmarks[reached] = consumed, inflater.copy()
        return b"".join(pieces)
