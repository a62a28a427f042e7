"""Arrays that lie in one run of bytes: `.npy`, the members of `.npz`, and raw binary.

They are read with `seek` and `read` rather than mapped. That keeps the resident memory flat,
and serves a compressed member too.
"""

import math
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import InputError
from .model import Array, Piece, Report, Request, Shape, Variable, shape_text, storable

UNNAMED = ""  # the name of a file's only array, until `paths.array_names` gives it one
_BLOCK_BYTES = 1 << 22
_TIME_UNITS = {
    "D": "days",
    "h": "hours",
    "m": "minutes",
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
}


@dataclass(frozen=True)
class _Layout:
    offset: int
    shape: Shape
    dtype: np.dtype[Any]
    fortran: bool = False
    gap: int = 0  # bytes between entries of the slowest axis

    def read(self, file: IO[bytes], index: tuple[slice, ...]) -> Array:
        """The array is `outer` rows of `length` entries, and `index` cuts a span from each row."""
        if not self.shape:
            return self._fill(file, 0, np.empty(1, self.dtype)).reshape(())
        axis, span = (len(index) - 1, index[-1]) if index else (0, slice(None))
        shape = self.shape
        if self.fortran:
            shape, axis = shape[::-1], len(shape) - 1 - axis
        outer, length, inner = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
        start, stop, _ = span.indices(length)
        out = np.empty((outer, stop - start, inner), self.dtype)
        entry = inner * self.dtype.itemsize
        rows = _BLOCK_BYTES // max(length * entry, 1)
        if self.gap:
            for step in range(start, stop):
                self._fill(file, step * (entry + self.gap), out[0, step - start])
        elif outer > 1 and rows >= 64:  # short rows: a read for each would be slow
            for row in range(0, outer, rows):
                block = np.empty((min(rows, outer - row), length, inner), self.dtype)
                out[row : row + rows] = self._fill(file, row * length * entry, block)[:, span]
        else:
            for row in range(outer):
                self._fill(file, (row * length + start) * entry, out[row])
        out = out.reshape(*shape[:axis], stop - start, *shape[axis + 1 :])
        return out.T if self.fortran else out

    def _fill(self, file: IO[bytes], position: int, out: Array) -> Array:
        file.seek(self.offset + position)
        target = out.reshape(-1).view(np.uint8)
        for at in range(0, target.size, _BLOCK_BYTES):
            part = target[at : at + _BLOCK_BYTES]
            data = file.read(part.size)
            if len(data) < part.size:
                raise EOFError("the array ends early")
            part[:] = np.frombuffer(data, np.uint8)
        return out

    def variable(self, path: Path, key: str) -> Variable:
        """One entry of the slowest axis is the least that can be read without skipping."""
        chunks = list(self.shape)
        if chunks:
            chunks[-1 if self.fortran else 0] = 1
        variable = Variable(path, key, self.shape, self.dtype, chunks=tuple(chunks))
        if self.dtype.kind not in "Mm":
            return variable
        unit = _TIME_UNITS[np.datetime_data(_counted(self.dtype))[0]]
        attrs = {"units": unit}
        if self.dtype.kind == "M":
            attrs = {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
        return replace(variable, dtype=np.dtype(np.int64), attrs=attrs)


def _counted(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The date or duration type in a unit that the CF conventions have."""
    unit = np.datetime_data(dtype)[0]
    return np.dtype(f"{dtype.kind}8[{unit if unit in _TIME_UNITS else 'D'}]")


def _read_npy(file: IO[bytes], layout: _Layout, index: tuple[slice, ...]) -> Array:
    values = layout.read(file, index)
    if values.dtype.kind in "Mm":
        return values.astype(_counted(values.dtype)).astype(np.int64)
    return values


def _npy_layout(file: IO[bytes], size: int) -> _Layout:
    npy = np.lib.format
    first = npy.read_magic(file) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
        file
    )
    needed = file.tell() + math.prod(shape) * dtype.itemsize
    if not dtype.hasobject and size < needed:
        raise EOFError(f"it has {size} bytes, and its header describes {needed}")
    return _Layout(file.tell(), shape, dtype, fortran)


class NpyReader:
    """Several arrays saved one after another into one open file are as many steps."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = path.open("rb")

    def pieces(self, report: Report) -> list[Piece]:
        size = self._path.stat().st_size
        found: list[dict[str, Variable]] = []
        self._file.seek(0)
        while self._file.tell() < size:
            layout = _npy_layout(self._file, size)
            if layout.dtype.hasobject:
                raise InputError(
                    f"{self._path} holds pickled Python objects, which are never loaded; "
                    "save an array of numbers"
                )
            variable = replace(layout.variable(self._path, UNNAMED), key=layout)
            found.append(storable(UNNAMED, variable, report))
            self._file.seek(layout.offset + variable.size * layout.dtype.itemsize)
        return [Piece(self._path, variables, is_step=len(found) > 1) for variables in found]

    def read(self, key: _Layout, index: tuple[slice, ...]) -> Array:
        return _read_npy(self._file, key, index)

    def close(self) -> None:
        self._file.close()


class NpzReader:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._zip = zipfile.ZipFile(path)
        self._partly_read: dict[str, tuple[IO[bytes], _Layout]] = {}

    def pieces(self, report: Report) -> list[Piece]:
        variables: dict[str, Variable] = {}
        for entry in self._zip.infolist():
            name = entry.filename.removesuffix(".npy")
            if name != entry.filename:
                with self._zip.open(entry) as member:
                    layout = _npy_layout(member, entry.file_size)
                variables |= storable(name, layout.variable(self._path, entry.filename), report)
            elif not entry.is_dir():
                report("warning", f'"{name}" in {self._path} is left out: it is not an array')
        return [Piece(self._path, variables)]

    def read(self, key: str, index: tuple[slice, ...]) -> Array:
        """A member stays open between spans, or each would inflate it again from its start."""
        if key not in self._partly_read:
            member = self._zip.open(key)
            self._partly_read[key] = member, _npy_layout(member, self._zip.getinfo(key).file_size)
        member, layout = self._partly_read[key]
        values = _read_npy(member, layout, index)
        if member.tell() == self._zip.getinfo(key).file_size:
            self._partly_read.pop(key)[0].close()
        return values

    def close(self) -> None:
        for member, _ in self._partly_read.values():
            member.close()
        self._zip.close()


class RawReader:
    """Headerless numbers, or the records of a Fortran unformatted sequential file.

    Column-major data is read with its axes reversed, as a Fortran solver's arrays are stored.
    """

    def __init__(self, path: Path, request: Request) -> None:
        self._path = path
        if request.shape is None:  # then it is like the archive's only field
            (stored,) = request.stored.values()
            self._shape = tuple(size or 1 for size in stored.shape)
            self._dtype = stored.dtype if request.dtype is None else request.dtype
        else:
            self._shape = request.shape[::-1] if request.order == "F" else request.shape
            self._dtype = np.dtype(np.float64) if request.dtype is None else request.dtype
        self._is_assumed = request.dtype is None
        self._file = path.open("rb")

    def pieces(self, report: Report) -> list[Piece]:
        unit = abs(math.prod(self._shape)) * self._dtype.itemsize
        size = self._path.stat().st_size
        offset, gap, count = 0, 0, size // unit
        record = self._record_length(size)
        if record == size - 8 and record % unit == 0:
            offset, count = 4, record // unit
        elif record == unit and size % (unit + 8) == 0 and -1 not in self._shape[1:]:
            offset, gap, count = 4, 8, size // (unit + 8)
        elif size % unit or record == unit:
            raise InputError(
                f"{self._path} has {size} bytes, which is not a whole number of "
                f"{shape_text(n for n in self._shape if n > 0)} arrays of {self._dtype.name} "
                f"({unit} bytes each); check --shape and --dtype"
            )
        if offset:
            report("note", "the raw input has Fortran's record markers, which are skipped")
        if self._is_assumed:
            report("note", f"the raw input is taken as {self._dtype}. If it is not, give --dtype.")
        self._check_byte_order(offset, unit, report)
        shape, time_axis = self._shape, None
        if -1 in shape:
            shape, time_axis = tuple(count if n < 0 else n for n in shape), shape.index(-1)
        elif count > 1:
            shape, time_axis = (count, *shape), 0
        layout = _Layout(offset, shape, self._dtype, gap=gap)
        variable = replace(layout.variable(self._path, UNNAMED), key=layout, time_axis=time_axis)
        return [Piece(self._path, {UNNAMED: variable})]

    def read(self, key: _Layout, index: tuple[slice, ...]) -> Array:
        return key.read(self._file, index)

    def close(self) -> None:
        self._file.close()

    def _check_byte_order(self, offset: int, unit: int, report: Report) -> None:
        """In the wrong order, the exponents of real data scatter over their whole range."""
        self._file.seek(offset)
        sample = np.frombuffer(self._file.read(min(unit, 1 << 16)), self._dtype)
        if sample.dtype.kind == "f" and _scatter(sample) > 20 + 3 * _scatter(sample.byteswap()):
            report(
                "warning",
                "the raw input looks as if it had the other byte order. If so, give "
                f"--dtype '{self._dtype.newbyteorder().str}'.",
            )

    def _record_length(self, size: int) -> int | None:
        """The first record's length, if the same four bytes stand before and after it."""
        self._file.seek(0)
        marker = self._file.read(4)
        big = self._dtype.str.startswith(">")
        length = int.from_bytes(marker, "big" if big else "little")
        if not 0 < length <= size - 8:
            return None
        self._file.seek(4 + length)
        return length if self._file.read(4) == marker else None


def _scatter(values: Array) -> float:
    with np.errstate(invalid="ignore"):
        exponents = np.frexp(values[np.isfinite(values) & (values != 0)])[1]
    return float(exponents.std()) if exponents.size else 0.0
