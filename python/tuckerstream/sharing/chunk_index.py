"""Lists overlapping chunks in an HDF5 file, for which the library has no call.

The chunks of a dataset of fixed shape are listed in a "fixed array": see appendix C of the HDF5
File Format Specification, version 3. Addresses and lengths have the default 8 bytes.
"""

import mmap
import re
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..errors import StorageError

Chunks = Sequence[tuple[int, int]]  # each one's offset from the first, and its size

_HEADER = struct.Struct("<6sBBQQ")  # signature, entry's size, log2 of a page, entries, data block
_SIGNATURE = b"FAHD\0\1"  # in version 0, of filtered chunks
_BLOCK_PREFIX = 14  # bytes: a signature, and the header's address
_ADDRESS, _CHECKSUM = 8, 4  # bytes. An entry is an address, a size, and 4 bytes of skipped filters
_WORD = 0xFFFFFFFF


def list_chunks(path: Path, datasets: Mapping[int, Chunks]) -> None:
    """Each dataset has only its first chunk so far, and is known by the address of that."""
    waiting = dict(datasets)
    with path.open("r+b") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as image:
        for at in [match.start() for match in re.finditer(_SIGNATURE, image)]:
            header = image[at : at + _HEADER.size + _CHECKSUM]
            if header != _with_checksum(header[: _HEADER.size]):
                continue  # the same letters, among a payload's bytes
            _, width, page_bits, count, block = _HEADER.unpack_from(header)
            page = 1 << page_bits
            pages = -(-count // page) if count > page else 0
            prefix = image[block : block + _BLOCK_PREFIX]
            if pages:  # a bit for each says that it is in use, highest first
                in_use = (1 << pages) - 1 << -pages % 8
                prefix = _with_checksum(prefix + in_use.to_bytes(-(-pages // 8), "big"))
            [first] = struct.unpack_from("<Q", image, block + len(prefix))
            if len(waiting.get(first, ())) != count:
                continue
            entries = [
                struct.pack("<Q", first + offset) + size.to_bytes(width - _ADDRESS - 4, "little")
                for offset, size in waiting.pop(first)
            ]
            lists = [
                b"".join(entry + bytes(4) for entry in entries[start : start + page])
                for start in range(0, count, page)
            ]
            file.seek(block)
            if pages:
                file.writelines([prefix, *map(_with_checksum, lists)])
            else:
                file.write(_with_checksum(prefix + lists[0]))
    if waiting:
        raise StorageError(f"{path.name} cannot be written: this HDF5 lists chunks in a new way")


def _with_checksum(data: bytes) -> bytes:
    """Followed by Bob Jenkins's hash lookup3, which HDF5 keeps of its own structures."""
    a = b = c = 0xDEADBEEF + len(data) & _WORD
    blocks = list(struct.iter_unpack("<3I", data + bytes(-len(data) % 12)))
    for number, (x, y, z) in enumerate(blocks, 1):
        a, b, c = a + x & _WORD, b + y & _WORD, c + z & _WORD
        for turn in (4, 6, 8, 16, 19, 4) if number < len(blocks) else ():
            a, b, c = b, c + b & _WORD, (a - c & _WORD) ^ _rotated(c, turn)
    for turn in (14, 11, 25, 16, 4, 14, 24):
        last = (c ^ b) - _rotated(b, turn) & _WORD
        a, b, c = b, last, a
    return data + last.to_bytes(_CHECKSUM, "little")


def _rotated(word: int, bits: int) -> int:
    return (word << bits | word >> 32 - bits) & _WORD
