"""Arrays that lie in one run of bytes: `.npy`, the members of `.npz`, and those of `raw`.

They are read with `seek` and `read` rather than mapped. That keeps the resident memory flat,
and serves a compressed member too.
"""

import bisect
import math
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import InputError
from .model import Array, Piece, Report, Shape, Variable, storable

UNNAMED = ""  # the name of a file's only array, until `paths.array_names` gives it one
JOINT_BYTES = 8  # the two markers between the pieces of a Fortran record
_BLOCK_BYTES = 1 << 22
_SHORT_BYTES = 1 << 16  # rows up to this long are read whole, as a read for each would be slow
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
    joints: tuple[int, ...] = ()  # where the file has JOINT_BYTES that no offset counts

    def read(self, file: IO[bytes], index: tuple[slice, ...]) -> Array:
        cuts = (*index, *[slice(None)] * len(self.shape))
        order = slice(None, None, -1 if self.fortran else 1)
        box = [slice(*cut.indices(n)) for cut, n in zip(cuts, self.shape, strict=False)][order]
        out = np.empty([cut.stop - cut.start for cut in box], self.dtype)
        if out.size:
            self._gather(file, self.offset, self.shape[order], box, self.gap, out)
        return out.T if self.fortran else out

    def _gather(
        self, file: IO[bytes], at: int, shape: Shape, box: list[slice], gap: int, out: Array
    ) -> None:
        """Fill `out` with a box of the row-major array that starts `at` this offset."""
        stride = math.prod(shape[1:]) * self.dtype.itemsize + gap
        at += box[0].start * stride if box else 0
        if out.shape[1:] == shape[1:] and not gap:
            self._fill(file, at, out)
        elif stride <= _SHORT_BYTES and not gap:
            for row in range(0, len(out), rows := _BLOCK_BYTES // stride):
                block = np.empty((min(rows, len(out) - row), *shape[1:]), self.dtype)
                self._fill(file, at + row * stride, block)
                out[row : row + rows] = block[(slice(None), *box[1:])]
        else:
            for row in range(len(out)):
                self._gather(file, at + row * stride, shape[1:], box[1:], 0, out[row, ...])

    def _fill(self, file: IO[bytes], at: int, out: Array) -> None:
        target = out.reshape(-1).view(np.uint8)
        while target.size:
            passed = bisect.bisect(self.joints, at)
            count = min(
                [target.size, _BLOCK_BYTES, *(j - at for j in self.joints[passed : passed + 1])]
            )
            file.seek(at + JOINT_BYTES * passed)
            data = file.read(count)
            if len(data) < count:
                raise EOFError("the array ends early")
            target[:count] = np.frombuffer(data, np.uint8)
            target, at = target[count:], at + count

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
