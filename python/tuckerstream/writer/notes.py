"""Names, attributes and coordinates: checked, and copied so that the caller may change its own."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..conventions import FILLS
from ..errors import InputError, InputTypeError
from ..store.records import NoteRecord
from ..store.wire import MAX_AXES, MAX_NOTE_BYTES, cells
from .arrays import as_name
from .blocks import Block, place
from .refusal import Refusal
from .wording import Wording


def about_field(field: Any, dims: Any, attrs: Any) -> NoteRecord:
    if field is not None:
        attrs = _attrs(attrs)
        for key in FILLS:
            if isinstance(attrs.get(key), str):
                attrs[key] = _fill_from_text(attrs[key])
        return NoteRecord("field", as_name(field, "a field's name"), _dims(dims), attrs)
    if dims is not None:
        raise InputError(f"dims={dims!r} names the axes of a field: give that field's name too.")
    return NoteRecord("archive", "", None, _attrs(attrs))


def about_time(name: Any, attrs: Any) -> NoteRecord:
    return NoteRecord("time", as_name(name, "the time axis's name"), None, _attrs(attrs))


def coordinate(name: Any, values: Any, dims: Any, attrs: Any) -> NoteRecord:
    name = as_name(name, "a coordinate's name")
    values = _copy(values, f'coordinate "{name}"')
    dims = _dims(dims)
    if dims is None:
        dims = (name,) if values.ndim else ()
    if len(dims) != values.ndim:
        raise InputError(
            f'coordinate "{name}" has {values.ndim} axes, but its dims are {dims}. '
            "Name each axis in dims."
        )
    return NoteRecord("coordinate", name, dims, _attrs(attrs), values)


def block_of(note: NoteRecord, start: Any, shape: Any, wording: Wording) -> Block | None:
    """Where a coordinate's values lie in the whole of it, if the caller has said so."""
    if start is None and shape is None:
        return None
    assert note.values is not None
    try:
        block = place(note.values.shape, start, shape, wording)
    except Refusal as refusal:
        raise refusal.kind(
            f'coordinate "{note.name}": {refusal.cause}. {refusal.remedy} '
            "The global shape of cell edges is one more than that of the cells."
        ) from None
    if cells(block.shape) * note.values.itemsize > MAX_NOTE_BYTES:
        raise InputError(
            f'coordinate "{note.name}" of shape {wording.shape(block.shape)} would pass '
            f"{MAX_NOTE_BYTES} bytes. Put it once, as a field with the option exact."
        )
    return block


def fill_values(attrs: Mapping[str, Any]) -> dict[str, list[float]]:
    """The numbers that these attributes declare to mark missing cells."""
    arrays = {key: np.ravel(attrs[key]) for key in FILLS if key in attrs}
    return {
        key: array.astype(float).tolist()
        for key, array in arrays.items()
        if array.dtype.kind in "iuf"
    }


def _fill_from_text(text: str) -> Any:
    """The number in such text as "1e20", "1.d20" or "-999.f", or else the text."""
    number = re.sub(r"(?<=[\d.])(f|_\w+)$", "", text.strip().lower())
    try:
        return np.float64(number.replace("d", "e"))
    except ValueError:
        return text


def _dims(dims: Any) -> tuple[str, ...] | None:
    if dims is None:
        return None
    if isinstance(dims, str) or not isinstance(dims, Iterable):
        dims = (dims,)
    return tuple(as_name(dim, "a dimension's name") for dim in dims)


def _attrs(attrs: Any) -> dict[str, Any]:
    if attrs is None:
        return {}
    if not isinstance(attrs, Mapping):
        raise InputTypeError(f'attrs={attrs!r} must be a mapping, such as {{"units": "K"}}.')
    return {as_name(key, "an attribute's name"): _attribute(key, attrs[key]) for key in attrs}


def _attribute(key: str, value: Any) -> Any:
    if isinstance(value, str):
        return str(value)
    array = _copy(value, f'attribute "{key}"')
    if array.dtype.kind not in "SU":
        return array if array.ndim else array[()]
    if array.ndim > 1:
        raise InputTypeError(f'attribute "{key}" is a table of strings: flatten it to a list.')
    if array.dtype.kind == "S":
        array = np.strings.decode(array, errors="replace")
    return array.tolist()


def _copy(value: Any, what: str) -> NDArray[Any]:
    """Numbers or strings as a new array, in native byte order."""
    if np.ma.is_masked(value):
        raise InputError(f"{what} has masked cells: fill them first.")
    try:
        array = np.asarray(value)
        if array.dtype.kind in "OT" and all(isinstance(item, str) for item in array.flat):
            array = np.array(array.tolist(), str)
    except (TypeError, ValueError) as error:
        raise InputTypeError(f"{what} is not an array of numbers or strings: {error}") from None
    if array.dtype.kind not in "biufcSU":
        raise InputTypeError(f"{what} must hold numbers or strings, not {value!r:.80}.")
    if array.ndim > MAX_AXES or cells(array.shape) * array.itemsize > MAX_NOTE_BYTES:
        raise InputError(f"{what} may have {MAX_AXES} axes and {MAX_NOTE_BYTES} bytes at most.")
    return array.astype(array.dtype.newbyteorder("="), order="C")
