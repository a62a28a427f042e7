"""NetCDF 4, through netCDF4."""

import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import StorageError
from ..tucker.optional import require
from .bp import NEAREST
from .limits import Limits
from .names import unused
from .view import Array, Item, Output, View

_NEAREST = NEAREST | {"bool": np.int8}
_NAME_BYTES = 220  # of 256; the rest is for NetCDF's own prefix, and to tell equal names apart
_FORBIDDEN = re.compile(r"[\x00-\x1f\x7f/]| $")
_NO_FIRST_LETTER = re.compile(r"(?=[^0-9A-Za-z_\x80-\U0010ffff])")


def write(view: View, path: Path, output: Output) -> None:
    library = require("netCDF4", "writing NetCDF", "io")
    regular = view.regular("NetCDF", _legal, output.warn)
    time_dim = regular[view.time_dim].name if view.time_dim in regular else None
    items = list(regular.values())
    clocks = {item.dims[0] for item in items if item.rows is not None}
    try:
        with library.Dataset(path, "w") as file:
            file.set_fill_off()
            # In this order: the library fails on a dimension named like an earlier variable.
            for item in items:
                _group(file, item.name.rpartition("/")[0])
            dimensions = _dimensions(file, items, time_dim)
            types = _types(file, items)
            variables = [
                _define(file, item, dims, types, item.dims[:1] == (time_dim,), output)
                for item, dims in zip(items, dimensions, strict=True)
            ]
            for name, value in view.attrs.items():
                group, _, key = name.rpartition("/")
                owner = _group(file, group) if key else None
                _set_attrs(owner or file, {key if owner else name: value}, output)
            for item, variable in zip(items, variables, strict=True):
                limits = Limits(item)
                for index, values in item.batches():
                    if values.size:
                        stored = _storable(values)
                        if stored.dtype.kind == "c":
                            stored = np.asarray(stored, _stored_type(item)).view(variable.dtype)
                        variable[index] = stored
                    limits.see_batch(index, values)
                    output.advance(values.nbytes)
                _set_attrs(variable, limits.final(output.warn), output)
                if item.name in clocks:
                    _set_attrs(variable, _marks_of_time(item.attrs), output)
    except RuntimeError as error:
        raise StorageError(f"{path.name} cannot be written ({error}); is the disk full?") from None


def _marks_of_time(attrs: Mapping[str, Any]) -> dict[str, str]:
    """Tools know time only by its attributes: the units of a date, or else these."""
    if " since " in str(attrs.get("units")):
        return {}
    marks = {"axis": "T", "standard_name": "time"}
    return {key: value for key, value in marks.items() if key not in attrs}


def _legal(name: str) -> str:
    name = unicodedata.normalize("NFC", name).encode()[:_NAME_BYTES].decode(errors="ignore")
    name = _FORBIDDEN.sub("_", name)
    return f"_{name}" if _NO_FIRST_LETTER.match(name) else name


def _group(file: Any, path: str) -> Any:
    """The group, made if need be; or None if it cannot have that name."""
    for name in filter(None, path.split("/")):
        if name in {*file.variables, *file.dimensions, *file.cmptypes} or name != _legal(name):
            return None
        file = file.createGroup(name)
    return file


def _dimensions(file: Any, items: list[Item], time_dim: str | None) -> list[list[Any]]:
    """Each item's. One lies in its own group if the item can see that, and else at the root."""
    made: dict[tuple[str, str], Any] = {}

    def dimension(name: str, size: int, user: str) -> Any:
        home, _, short = name.rpartition("/")
        if home and (name == time_dim or not user.startswith(f"{home}/")):
            home, short = "", _legal(name)
        if (home, name) not in made:
            owner = file[home] if home else file
            short = unused(short, {*owner.dimensions, *owner.groups})
            made[home, name] = owner.createDimension(short, None if name == time_dim else size)
        return made[home, name]

    return [
        [dimension(dim, size, item.name) for dim, size in zip(item.dims, item.shape, strict=True)]
        for item in items
    ]


def _types(file: Any, items: list[Item]) -> dict[np.dtype[Any], Any]:
    """NetCDF's type for each of NumPy's that it does not take as it is.

    Complex numbers are pairs (r, i), which netCDF4's `auto_complex` and h5py read as complex. For
    writing, `auto_complex` will not do: with both precisions in a file, it stores wrong values.
    """
    types: dict[np.dtype[Any], Any] = {np.dtype(object): str}
    taken = {*file.groups, *file.dimensions, *(item.name for item in items)}
    for dtype in dict.fromkeys(map(_stored_type, items)):
        if dtype.kind == "c":
            part = np.finfo(dtype).dtype
            pair = np.dtype([("r", part), ("i", part)])
            types[dtype] = file.createCompoundType(pair, unused(dtype.name, taken))
    return types


def _stored_type(item: Item) -> np.dtype[Any]:
    return _storable(np.zeros(0, item.dtype)).dtype.newbyteorder("=")


def _define(
    file: Any, item: Item, dims: list[Any], types: Mapping[Any, Any], is_timed: bool, output: Output
) -> Any:
    attrs = dict(item.attrs)
    dtype = _stored_type(item)
    if item.dtype.kind == "b":
        attrs["dtype"] = "bool"  # as xarray marks it
    if dtype.itemsize < item.dtype.itemsize and dtype.kind in "fc":
        output.warn(f'"{item.name}" is rounded to {dtype}: NetCDF has no {item.dtype}')
    declared = attrs.pop("_FillValue", None)
    fill = _fill(declared, dtype)
    if declared is not None and fill is None:  # a _FillValue must have the variable's type
        attrs.setdefault("missing_value", np.real(declared) if dtype.kind == "c" else declared)
    parent, _, name = item.name.rpartition("/")
    group = file[parent] if parent else file
    variable = group.createVariable(
        name,
        types.get(dtype, dtype),
        dims,
        fill_value=fill,
        chunksizes=_chunks(item) if is_timed and item.nbytes else None,
    )
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    _set_attrs(variable, attrs, output)
    return variable


def _fill(declared: Any, dtype: np.dtype[Any]) -> Any:
    """The declared fill value in a variable's type, or None if that cannot hold it."""
    values = np.ravel(declared)[:1]
    if not values.size or values.dtype.kind not in "iuf" or dtype.kind not in "iuf":
        return None
    with np.errstate(all="ignore"):
        fill = values.astype(dtype)[0]
    return fill if dtype.kind == "f" or fill == values[0] else None


def _chunks(item: Item) -> list[int]:
    """Whole steps, of about 64 kB together; or slabs of a step, of at most 64 MB."""
    steps, *shape = item.shape
    size = item.nbytes // steps
    for axis in range(len(shape)):
        while size > 1 << 26 and shape[axis] > 1:
            shape[axis], size = -(-shape[axis] // 2), size // 2
    return [min(max((1 << 16) // size, 1), steps), *shape]


def _storable(values: Array) -> Array:
    if values.dtype.kind == "S" and values.dtype.itemsize > 1:
        values = np.asarray(np.strings.decode(values, errors="replace"))
    if values.dtype.kind == "U":
        return values.astype(object)
    return values.astype(_NEAREST.get(values.dtype.name, values.dtype), copy=False)


def _set_attrs(owner: Any, attrs: Mapping[str, Any], output: Output) -> None:
    for name, value in attrs.items():
        try:
            is_text = isinstance(value, str | list)
            owner.setncattr(_legal(name), value if is_text else _storable(np.ravel(value)))
        except (AttributeError, TypeError, ValueError) as error:
            output.warn(f'attribute "{name}" is left out: NetCDF cannot hold it ({error})')
