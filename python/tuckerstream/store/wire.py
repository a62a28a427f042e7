"""The format's primitive values, and the limits that are checked before anything is allocated."""

import math
import struct
import zlib
from collections.abc import Sequence

from ..errors import DamagedError, StorageError

MAX_STEPS = 1 << 27  # in an archive
MAX_RUN = 1 << 20  # steps in one record
MAX_PARTS = 1 << 16  # in a session
MAX_JOURNAL = 1 << 27  # frames in a journal
MAX_AXES = 63  # of a step: NumPy allows 64, and time takes one
MAX_CELLS = 1 << 48  # in a step, or in a segment
MAX_BLOCK = MAX_CELLS >> 11  # cells that one rank puts, so that a window of them fits a segment
MAX_NAME = 1 << 18  # bytes
MAX_LABEL = 1 << 23  # bytes: room for the longest name, with the gaps between the most steps
MAX_NOTE_BYTES = 1 << 34  # of one coordinate or attribute
MAX_NUMBER = (1 << 64) - 1
_BYTES = [bytes([value]) for value in range(0x80)]


def cells(shape: Sequence[int]) -> int:
    """As the limits count them: an axis of length 0 does not excuse the others."""
    return math.prod(filter(None, shape))


def number(value: int, limit: int = MAX_NUMBER, what: str = "a number") -> bytes:
    """An unsigned LEB128 integer. What a reader would refuse is never written."""
    value = int(value)
    if not 0 <= value <= limit:
        raise StorageError(f"{what} is {value}, and the archive format allows 0 to {limit}")
    if value <= 0x7F:
        return _BYTES[value]
    out = bytearray()
    while value > 0x7F:
        out.append(value & 0x7F | 0x80)
        value >>= 7
    out.append(value)
    return bytes(out)


def numbers(values: Sequence[int]) -> bytes:
    return number(len(values)) + b"".join(map(number, values))


def block(data: bytes) -> bytes:
    return number(len(data)) + data


def text(value: str) -> bytes:
    return block(value.encode("utf-8", "surrogatepass"))


def texts(values: Sequence[str]) -> bytes:
    return number(len(values)) + b"".join(map(text, values))


def real(value: float) -> bytes:
    """A big-endian double without its trailing zero bytes, so that round values are short."""
    return block(struct.pack(">d", value).rstrip(b"\0"))


def deflated(data: bytes) -> bytes:
    """Raw DEFLATE of `data`, whose length the reader must know."""
    return block(zlib.compress(data, wbits=-15))


class Cursor:
    """Reads those values back. Whatever is wrong with the bytes, it raises DamagedError."""

    def __init__(self, data: bytes, position: int = 0) -> None:
        self._data = data
        self.position = position

    def take(self, size: int) -> bytes:
        if size > len(self._data) - self.position:
            raise DamagedError("a record ends too early")
        self.position += size
        return self._data[self.position - size : self.position]

    def number(self, limit: int = MAX_NUMBER, what: str = "a number") -> int:
        value = 0
        for shift in range(0, 70, 7):
            if self.position >= len(self._data):
                raise DamagedError("a record ends too early")
            byte = self._data[self.position]
            self.position += 1
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                if value > limit:
                    raise DamagedError(f"{what} is {value}, and the limit is {limit}")
                return value
        raise DamagedError(f"{what} has more than 64 bits")

    def rest(self) -> bytes:
        return self.take(len(self._data) - self.position)

    def numbers(self, longest: int) -> tuple[int, ...]:
        return tuple(self.number() for _ in range(self.number(longest, "a list's length")))

    def block(self) -> bytes:
        return self.take(self.number())

    def text(self) -> str:
        try:
            return self.block().decode("utf-8", "surrogatepass")
        except UnicodeDecodeError:
            raise DamagedError("a name is not UTF-8") from None

    def texts(self) -> list[str]:
        return [self.text() for _ in range(self.number())]

    def real(self) -> float:
        data = self.take(self.number(8, "a real number's length"))
        return struct.unpack(">d", data.ljust(8, b"\0"))[0]

    def deflated(self, size: int) -> bytes:
        packed = self.block()
        try:
            data = zlib.decompressobj(-15).decompress(packed, size + 1)
        except zlib.error as error:
            raise DamagedError(f"a compressed list cannot be unpacked ({error})") from None
        if len(data) != size:
            raise DamagedError("a compressed list has the wrong length")
        return data
