"""The process that reads archives for the readers of virtual files.

csrc/operator/fetch.cpp starts it, with a socket for its standard input. A request is the sizes of a
file's name and of a block, and then both. A reply is 1 for a failure or else 0, a size, and then
the message or the cells. Numbers are native 64-bit integers.
"""

import contextlib
import functools
import os
import socket
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..archive import Archive
from ..archive import open as open_archive
from ..errors import DamagedError, Error, PathNotFoundError
from ..sinks.virtual import LOCATION_FILE, Location, Reference, fingerprint, slices
from ..store.layout import DATA

_HEADER = struct.Struct("=QQ")
_OPEN_ARCHIVES = 4  # each keeps its own cache of decoded segments
_REMAKE = "write the virtual file again with `tuckerstream decompress --virtual`"


def fetch(name: str, block: bytes, reader: int) -> NDArray[Any]:
    """The cells that a block of the file `name` stands for, which process `reader` has open."""
    reference = Reference.parse(block)
    file, location = _locate(name, reference, reader)
    places = [Path(os.path.normpath(file.parent / location.relative)), Path(location.absolute)]
    faults: list[Error] = []
    for place in dict.fromkeys(filter(Path.exists, places)):
        try:
            return _read(place, reference)
        except Error as fault:
            faults.append(DamagedError(f"{file} takes its cells from {place}: {fault}"))
    if faults:
        raise faults[0]
    raise PathNotFoundError(
        f"{file} takes its cells from the archive {places[0]}, which is missing; put it back, "
        f"or correct the path in {file / LOCATION_FILE}"
    )


def _locate(name: str, reference: Reference, reader: int) -> tuple[Path, Location]:
    """The virtual file that the block is from, and what it says of its archive."""
    fault = DamagedError(f"the virtual file has lost its own {LOCATION_FILE}; {_REMAKE}")
    for file in _candidates(name, reader):
        if (file / LOCATION_FILE).exists():
            try:
                location = Location.read(file)
            except DamagedError as damage:
                fault = damage
                continue
            if location.file_id == reference.file_id:
                return file, location
    raise fault


def _candidates(name: str, reader: int) -> Iterator[Path]:
    """ADIOS2 2.10 gives no name, and a reader may have changed directory since it gave one."""
    process = Path("/proc", str(reader))
    if name:
        yield Path(os.path.realpath(process / "cwd" / name))
    with contextlib.suppress(OSError):
        for descriptor in (process / "fd").iterdir():
            with contextlib.suppress(OSError):  # it has been closed since
                target = descriptor.readlink()
                if target.name == DATA:
                    yield target.parent


def _read(path: Path, reference: Reference) -> NDArray[Any]:
    archive = _opened(path, _state(path))
    if not _holds(archive, reference):  # the archive may have grown since we opened it
        _opened.cache_clear()
        archive = _opened(path, _state(path))
        _require(archive, reference)
    cells = archive[reference.field][reference.index, *slices(reference.box)]
    _require(archive, reference)  # again, since a read may follow a running writer
    # The reader's buffer has room for just these.
    if cells.shape != tuple(count for _, count, _ in reference.box):
        raise DamagedError(f'"{reference.field}" has another shape than it had; {_REMAKE}')
    return np.ascontiguousarray(cells, reference.dtype)


def _require(archive: Archive, reference: Reference) -> None:
    if _holds(archive, reference):
        return
    step = f'step {reference.index} of "{reference.field}"'
    if archive.damage:
        raise DamagedError(f"it is damaged, and {step} is lost: {archive.damage[0]}")
    raise DamagedError(
        f"its {step} is not the one that the virtual file was made from. If the archive has "
        f"been replaced, or was still being written, {_REMAKE}"
    )


def _holds(archive: Archive, reference: Reference) -> bool:
    field = archive.get(reference.field)
    if field is None or reference.index >= len(field):
        return False
    try:
        return fingerprint(field, reference.index, reference.box) == reference.fingerprint
    except DamagedError:
        return False


@functools.lru_cache(_OPEN_ARCHIVES)
def _opened(path: Path, state: object) -> Archive:
    return open_archive(path)


def _state(path: Path) -> object:
    """Changes when the archive is replaced or written to, so that it is opened anew."""
    found = (each.stat() for each in (path, path / DATA) if each.exists())
    return tuple((status.st_ino, status.st_ctime_ns, status.st_size) for status in found)


def main() -> None:
    os.closerange(3, os.sysconf("SC_OPEN_MAX"))  # the reader's files are not ours to keep open
    warnings.simplefilter("ignore")  # damage is an error of the blocks that it touches
    reader = os.getppid()
    with socket.socket(fileno=0) as connection, connection.makefile("rb") as requests:
        while len(header := requests.read(_HEADER.size)) == _HEADER.size:
            name, block = map(requests.read, _HEADER.unpack(header))
            try:
                failed, reply = False, fetch(os.fsdecode(name), block, reader).view(np.uint8).data
            except Exception as error:
                message = str(error) if isinstance(error, Error) else repr(error)
                failed, reply = True, memoryview(message.encode(errors="replace"))
            connection.sendall(_HEADER.pack(failed, reply.nbytes))
            if reply.nbytes:
                connection.sendall(reply)


if __name__ == "__main__":
    with contextlib.suppress(ConnectionError):  # the reader has ended
        main()
