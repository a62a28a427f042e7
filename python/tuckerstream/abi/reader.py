"""An archive as C and Fortran read it. Arguments come in C's order, counted from 0."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _bridge, archive
from ..archive.field import Field
from ..errors import InputTypeError, SelectionError
from ..writer.wording import Wording
from . import lists
from .patch_list import Batch, PatchList

# Narrowest first.
_TYPES: dict[int, np.dtype[Any]] = {
    _bridge.FLOAT32: np.dtype(np.float32),
    _bridge.FLOAT64: np.dtype(np.float64),
    _bridge.INT32: np.dtype(np.int32),
    _bridge.INT64: np.dtype(np.int64),
    _bridge.COMPLEX64: np.dtype(np.complex64),
    _bridge.COMPLEX128: np.dtype(np.complex128),
}


def _holds(wanted: np.dtype[Any], stored: np.dtype[Any]) -> bool:
    kind = "i" if stored.kind in "bu" else stored.kind
    return wanted.kind == kind and np.can_cast(stored, wanted)


class HostReader:
    def __init__(self, path: str, fortran: bool) -> None:
        self._archive = archive.open(path)
        self._wording = Wording(fortran)
        self.names = [name.encode() for name in self._archive]  # C holds pointers into these
        self._strings: dict[str, bytes] = {}  # and into these
        self._lists: dict[str, PatchList] = {}  # of each field's latest step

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
        field = self._steps(name)
        code = next((code for code, dtype in _TYPES.items() if _holds(dtype, field.dtype)), 0)
        return len(field), code, [-1 if extent is None else extent for extent in field.shape[1:]]

    def time(self, name: str, step: int) -> float:
        self._field(name, step)
        return float(self._archive[name].times[step])

    def shape(self, name: str, step: int) -> tuple[int, ...]:
        field = self._field(name, step)
        return (field._shape_for(step) if isinstance(field, Field) else field.shape)[1:]

    def read(
        self, name: str, step: int, out: NDArray[Any], start: tuple[int, ...] | None, level: int = 0
    ) -> None:
        field, shape, words = self._field(name, step), self.shape(name, step), self._wording
        where = f'field "{name}", {words.step(step)}'
        if level:
            field = self.patched(name).at_level(level)
            shape, where = field.shape[1:], f"{where}, level {level}"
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
        index: tuple[int | slice, ...] = (step, *box)
        out[...] = field[index]

    def patched(self, name: str) -> Field:
        field = self._archive[name]
        if field.mesh is None:
            raise SelectionError(f'field "{name}" was not put as patches. Use tks_read.')
        return field

    def list_patches(self, name: str, step: int) -> NDArray[np.int64]:
        return self._patches(name, step).table

    def read_patch(
        self, name: str, step: int, out: NDArray[Any], start: tuple[int, ...], level: int
    ) -> Batch | None:
        """Read a box of a level. If it is a patch, return a batch for the bridge to read from."""
        patches = self._patches(name, step)
        fits = _holds(out.dtype, self._archive[name].dtype)
        batch = patches.gather((level, *start, *out.shape)) if fits else None
        if batch is None:
            self.read(name, step, out, start, level)
        return batch

    def _patches(self, name: str, step: int) -> PatchList:
        known = self._lists.get(name)
        if known is None or known.step != step:
            self._field(name, step)
            known = self._lists[name] = PatchList(self.patched(name), step)
        return known

    def dims(self, name: str) -> bytes:
        is_field = isinstance(self._steps(name), Field)
        dims = (self._archive[name].dims if is_field else self._archive.coords[name].dims) or ()
        return self._lasting(lists.join(dims[::-1] if self._wording.fortran else dims))

    def time_name(self) -> bytes:
        return self._lasting(self._archive.time_name)

    def coordinates(self) -> bytes:
        return self._lasting(lists.join(self._archive.coords))

    def entries(self, dim: str) -> bytes:
        coordinate = self._archive.coords.get(dim)
        if coordinate is None or coordinate.values.dtype.kind not in "SU":
            raise SelectionError(
                f'the entries along "{dim}" have no names. For numbers, use tks_read.'
            )
        names = coordinate.values.ravel()
        if names.dtype.kind == "S":
            names = np.strings.decode(names, errors="replace")
        return self._lasting(lists.join(names.tolist()))

    def text(self, name: str | None, key: str) -> bytes:
        value = self._attribute(name, key)
        if not isinstance(value, str | list):
            raise InputTypeError(f'attribute "{key}" is not text: read it as numbers.')
        return self._lasting(value if isinstance(value, str) else lists.join(value))

    def numbers(self, name: str | None, key: str) -> list[float]:
        values = np.ravel(self._attribute(name, key))
        if values.dtype.kind not in "biuf":
            raise InputTypeError(f'attribute "{key}" holds no real numbers: read it as text.')
        return values.astype(float).tolist()

    def close(self) -> None:
        self._archive.close()

    def _steps(self, name: str) -> Field | NDArray[Any]:
        """A field, or a coordinate as if it were a field with one step."""
        if name in self._archive.coords and name not in self._archive:
            return self._archive.coords[name].values[np.newaxis]
        return self._archive[name]

    def _lasting(self, text: str) -> bytes:
        return self._strings.setdefault(text, text.encode(errors="replace"))

    def _attribute(self, name: str | None, key: str) -> Any:
        if not name:
            attrs = self._archive.attrs
        elif name in self._archive:
            attrs = self._archive[name].attrs
        elif name in self._archive.coords:
            attrs = self._archive.coords[name].attrs
        elif name == self._archive.time_name:
            attrs = self._archive.time_attrs
        else:
            raise SelectionError(f'"{name}" is not a field, a coordinate or the time axis.')
        if key not in attrs:
            owner = f'"{name}"' if name else "the archive"
            raise SelectionError(
                f'{owner} has no attribute "{key}". It has: {", ".join(attrs) or "none"}.'
            )
        return attrs[key]

    def _field(self, name: str, step: int) -> Field | NDArray[Any]:
        field = self._steps(name)
        if not 0 <= step < len(field):
            raise SelectionError(
                f'field "{name}" has no {self._wording.step(step)}: it has {len(field)} steps, '
                f"counted from {int(self._wording.fortran)}."
            )
        return field
