"""An archive as C and Fortran read it. Arguments come in C's order, counted from 0."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _bridge, archive
from ..archive.field import Field
from ..errors import InputTypeError, SelectionError
from ..writer.wording import Wording

# Narrowest first.
_TYPES: dict[int, np.dtype[Any]] = {
    _bridge.FLOAT32: np.dtype(np.float32),
    _bridge.FLOAT64: np.dtype(np.float64),
    _bridge.INT32: np.dtype(np.int32),
    _bridge.INT64: np.dtype(np.int64),
}


def _holds(wanted: np.dtype[Any], stored: np.dtype[Any]) -> bool:
    return (wanted.kind == "f") == (stored.kind == "f") and np.can_cast(stored, wanted)


class Reader:
    def __init__(self, path: str, fortran: bool) -> None:
        self._archive = archive.open(path)
        self._wording = Wording(fortran)
        self.names = [name.encode() for name in self._archive]  # C holds pointers into these

    def name(self, index: int) -> bytes:
        if not 0 <= index < len(self.names):
            first = int(self._wording.fortran)
            raise SelectionError(
                f"there is no field number {index + first}: the archive has {len(self.names)}, "
                f"counted from {first}."
            )
        return self.names[index]

    def field_info(self, name: str) -> tuple[int, int, list[int]]:
        """The members of `tks_field`: steps, type and shape."""
        field = self._archive[name]
        code = next((code for code, dtype in _TYPES.items() if _holds(dtype, field.dtype)), 0)
        return len(field), code, [-1 if extent is None else extent for extent in field.shape[1:]]

    def time(self, name: str, step: int) -> float:
        return float(self._field(name, step).times[step])

    def shape(self, name: str, step: int) -> tuple[int, ...]:
        return self._field(name, step)._shape_for(step)[1:]

    def read(self, name: str, step: int, out: NDArray[Any], start: tuple[int, ...] | None) -> None:
        field, shape, words = self._field(name, step), self.shape(name, step), self._wording
        where = f'field "{name}", {words.step(step)}'
        if not _holds(out.dtype, field.dtype):
            raise InputTypeError(
                f"{where}: its {field.dtype.name} values do not fit an array of {out.dtype.name}. "
                "Use the type that tks_field_info gives."
            )
        if out.ndim != len(shape) or (start is None and out.shape != shape):
            raise SelectionError(
                f"{where}: its shape is {words.shape(shape)}, but the array's is "
                f"{words.shape(out.shape)}. To read a box, give its start and keep every axis."
            )
        start = start or (0,) * out.ndim
        box = [slice(at, at + extent) for at, extent in zip(start, out.shape, strict=True)]
        if any(side.start < 0 or side.stop > end for side, end in zip(box, shape, strict=True)):
            raise SelectionError(
                f"{where}: a box of shape {words.shape(out.shape)} at {words.index(start)} does "
                f"not lie within its shape {words.shape(shape)}."
            )
        out[...] = field[step, *box]

    def close(self) -> None:
        self._archive.close()

    def _field(self, name: str, step: int) -> Field:
        field = self._archive[name]
        if not 0 <= step < len(field):
            raise SelectionError(
                f'field "{name}" has no {self._wording.step(step)}: it has {len(field)} steps, '
                f"counted from {int(self._wording.fortran)}."
            )
        return field
