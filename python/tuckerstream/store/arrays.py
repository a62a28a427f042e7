"""Lossless coding of the small arrays in records: times, coordinates and attributes."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import DamagedError, StorageError
from . import long_double, wire

_DIFFERENCES, _LINE, _NEAR_LINE = range(3)
_TYPE = re.compile(r"\|b1|[<|][iu][1248]|<f(2|4|8|16)|<c(8|16|32)|(\|S|<U)[1-9][0-9]{0,9}")
_LONG_DOUBLES = "<f16", "<c32"
_SUFFIXES = {long_double.X87: "", long_double.BINARY128: "q", long_double.DOUBLE_DOUBLE: "dd"}
_LAYOUTS = {
    name + suffix: (name, layout) for name in _LONG_DOUBLES for layout, suffix in _SUFFIXES.items()
}


def pack_type(dtype: np.dtype[Any], foreign_layout: str | None = None) -> bytes:
    """A long double is this machine's, unless it has a `foreign_layout`."""
    name = dtype.newbyteorder("<").str
    if not _TYPE.fullmatch(name):
        raise StorageError(f"the archive format holds numbers and strings, not {dtype}")
    suffix = _SUFFIXES[foreign_layout or long_double.NATIVE] if name in _LONG_DOUBLES else ""
    return wire.text(name + suffix)


def unpack_stored_type(cursor: wire.Cursor) -> tuple[np.dtype[Any], str | None]:
    """The type, and the layout of a long double that is not this machine's."""
    text = cursor.text()
    name, layout = _LAYOUTS.get(text, (text, None))
    with suppress(TypeError, ValueError):  # too long a string, or a long double that we lack
        if _TYPE.fullmatch(name):
            dtype = np.dtype(name).newbyteorder("=")
            return dtype, None if layout == long_double.NATIVE else layout
    raise DamagedError(f"the type {text!r} is unknown")


def pack_shape(shape: tuple[int, ...]) -> bytes:
    wire.number(len(shape), wire.MAX_AXES, "the number of axes")
    wire.number(wire.cells(shape), wire.MAX_CELLS, "the number of cells")
    return wire.numbers(shape)


def unpack_shape(cursor: wire.Cursor) -> tuple[int, ...]:
    shape = cursor.numbers(wire.MAX_AXES)
    if wire.cells(shape) > wire.MAX_CELLS:
        raise DamagedError(f"the shape {shape} has more than {wire.MAX_CELLS} cells")
    return shape


def pack_array(values: NDArray[Any]) -> bytes:
    if values.dtype.kind in "OT":
        values = np.array(values.tolist(), dtype=str)
    wire.number(values.nbytes, wire.MAX_NOTE_BYTES, "the size of a coordinate or attribute")
    return pack_type(values.dtype) + pack_shape(values.shape) + pack_planes(values)


def unpack_array(cursor: wire.Cursor) -> NDArray[Any]:
    (dtype, foreign_layout), shape = unpack_stored_type(cursor), unpack_shape(cursor)
    if wire.cells(shape) * dtype.itemsize > wire.MAX_NOTE_BYTES:
        raise DamagedError(f"an array of shape {shape} exceeds {wire.MAX_NOTE_BYTES} bytes")
    values = unpack_planes(cursor, dtype, math.prod(shape))
    if dtype.kind == "U" and values.view(np.uint32).max(initial=0) > 0x10FFFF:
        raise DamagedError("a string is not Unicode")
    values = values.reshape(shape)
    return long_double.to_native(values, foreign_layout) if foreign_layout else values


def pack_times(times: NDArray[np.float64], first: int) -> bytes:
    """The shortest of several codings, each of which restores every bit.

    Times computed as `origin + i * dt` are stored as that formula. Accumulated times have bit
    patterns whose second difference is zero between powers of two.
    """
    bits = np.ascontiguousarray(times, np.float64).view(np.int64)
    second = np.diff(bits, 2, prepend=np.zeros(2, np.int64))
    codings = [wire.number(_DIFFERENCES) + _pack_signed(second)]
    for origin, start, dt in _likely_lines(times, first):
        line = wire.real(origin) + wire.number(start) + wire.real(dt)
        off = bits - _line(origin, start, dt, len(bits))
        if off.any():
            codings.append(wire.number(_NEAR_LINE) + line + _pack_signed(off))
        else:
            codings.append(wire.number(_LINE) + line)
            break
    return min(codings, key=len)


def unpack_times(cursor: wire.Cursor, count: int) -> NDArray[np.float64]:
    coding = cursor.number(_NEAR_LINE, "the coding of the times")
    if coding == _DIFFERENCES:
        return _unpack_signed(cursor, count).cumsum().cumsum().view(np.float64)
    bits = _line(cursor.real(), cursor.number(1 << 52), cursor.real(), count)
    if coding == _NEAR_LINE:
        bits += _unpack_signed(cursor, count)
    return bits.view(np.float64)


def _likely_lines(times: NDArray[np.float64], first: int) -> Iterator[tuple[float, int, float]]:
    """Guesses at the (origin, start, dt) from which a solver computed these times."""
    if len(times) < 2 or not np.all(np.abs(times) < 1e300):
        return
    begin, end = float(times[0]), float(times[-1])
    slope = (end - begin) / (len(times) - 1)
    if not 0 < abs(slope) < 1e290:
        return
    typed = float(f"{slope:.9g}")  # time steps are mostly typed in as short decimals
    if -0.5 < begin / slope < 1 << 52:
        start = round(begin / slope)
        dt = end / (start + len(times) - 1)
        for guess in (typed, dt, math.nextafter(dt, -math.inf), math.nextafter(dt, math.inf)):
            yield 0.0, start, guess
    yield float(f"{begin - first * typed:.9g}"), first, typed
    yield begin, 0, slope


def _line(origin: float, start: int, dt: float, count: int) -> NDArray[np.int64]:
    with np.errstate(all="ignore"):
        return (origin + np.arange(start, start + count).astype(np.float64) * dt).view(np.int64)


def _pack_signed(values: NDArray[np.int64]) -> bytes:
    return pack_planes((values << 1) ^ (values >> 63))


def _unpack_signed(cursor: wire.Cursor, count: int) -> NDArray[np.int64]:
    folded = unpack_planes(cursor, np.dtype(np.uint64), count)
    return (folded >> 1).view(np.int64) ^ -(folded & 1).view(np.int64)


def pack_planes(values: NDArray[Any]) -> bytes:
    """Byte 0 of every element, then byte 1, and so on: like bytes compress better together."""
    little = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1)
    return wire.deflated(little.view(np.uint8).reshape(-1, little.itemsize).T.tobytes())


def unpack_planes(cursor: wire.Cursor, dtype: np.dtype[Any], count: int) -> NDArray[Any]:
    planes = np.frombuffer(cursor.deflated(count * dtype.itemsize), np.uint8)
    interleaved = planes.reshape(dtype.itemsize, count).T.flatten()
    return interleaved.view(dtype.newbyteorder("<")).astype(dtype, copy=False)
