"""Arrays that lie in one run of bytes: `.npy`, the members of `.npz`, and those of `raw`.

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
from .model import Array, Piece, Report, Shape, Variable, storable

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
class ByteLayout:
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
        return counting_dates(Variable(path, key, self.shape, self.dtype, chunks=tuple(chunks)))


def counting_dates(variable: Variable) -> Variable:
    """NumPy's dates and durations become the integers of `as_counts`, with CF units."""
    if variable.dtype.kind not in "Mm":
        return variable
    unit = _TIME_UNITS[np.datetime_data(_counted(variable.dtype))[0]]
    attrs = {"units": unit}
    if variable.dtype.kind == "M":
        attrs = {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
    return replace(variable, dtype=np.dtype(np.int64), attrs=variable.attrs | attrs)


def _counted(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The date or duration type in a unit that the CF conventions have."""
    unit = np.datetime_data(dtype)[0]
    return np.dtype(f"{dtype.kind}8[{unit if unit in _TIME_UNITS else 'D'}]")


def as_counts(values: Array) -> Array:
    if values.dtype.kind in "Mm":
        return values.astype(_counted(values.dtype)).astype(np.int64)
    return values


def _npy_layout(file: IO[bytes], size: int) -> ByteLayout:
    npy = np.lib.format
    first = npy.read_magic(file) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
        file
    )
    needed = file.tell() + math.prod(shape) * dtype.itemsize
    if not dtype.hasobject and size < needed:
        raise EOFError(f"it has {size} bytes, and its header describes {needed}")
    return ByteLayout(file.tell(), shape, dtype, fortran)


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

    def read(self, key: ByteLayout, index: tuple[slice, ...]) -> Array:
        return as_counts(key.read(self._file, index))

    def close(self) -> None:
        self._file.close()


class NpzReader:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._zip = zipfile.ZipFile(path)
        self._partly_read: dict[str, tuple[IO[bytes], ByteLayout]] = {}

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
        values = as_counts(layout.read(member, index))
        if member.tell() == self._zip.getinfo(key).file_size:
            self._partly_read.pop(key)[0].close()
        return values

    def close(self) -> None:
        for member, _ in self._partly_read.values():
            member.close()
        self._zip.close()
