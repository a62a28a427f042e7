"""NetCDF 4, through netCDF4."""

import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import StorageError
from ..tucker.optional import require
from .limits import Limits
from .view import Array, Item, Output, View

_NEAREST = {
    "bool": np.int8,
    "float16": np.float32,
    "float128": np.float64,
    "complex256": np.complex128,
}
_NAME_BYTES = 240  # of the 256 allowed; the rest is room for what tells equal names apart
_FORBIDDEN = re.compile(r"[\x00-\x1f\x7f/]| $")
_NO_FIRST_LETTER = re.compile(r"(?=[^0-9A-Za-z_\x80-\U0010ffff])")


def write(view: View, path: Path, output: Output) -> None:
    library = require("netCDF4", "writing NetCDF", "io")
    regular = view.regular("NetCDF", _legal, output.warn)
    time_dim = regular[view.time_dim].name if view.time_dim in regular else None
    # ParaView first shows the variables that have the same dimensions as the first one.
    items = sorted(regular.values(), key=_prominence, reverse=True)[:1]
    items += [item for item in regular.values() if item not in items]
    clocks = {item.dims[0] for item in items if item.rows is not None}
    try:
        with library.Dataset(path, "w", auto_complex=True) as file:
            file.set_fill_off()
            for item in items:  # before any dimension can take a group's name
                _group(file, item.name.rpartition("/")[0])
            dimensions = _Dimensions(file, time_dim)
            variables = [_define(file, item, dimensions, output) for item in items]
            for name, value in view.attrs.items():
                group, _, key = name.rpartition("/")
                owner = _group(file, group) if key else None
                _set_attrs(owner or file, {key if owner else name: value}, output)
            for item, variable in zip(items, variables, strict=True):
                limits = Limits(item)
                for index, values in item.batches():
                    if values.size:
                        variable[index] = _storable(values)
                    limits.see_batch(index, values)
                    output.advance(values.nbytes)
                _set_attrs(variable, limits.final(output.warn), output)
                if item.name in clocks:
                    _set_attrs(variable, _marks_of_time(item.attrs), output)
    except RuntimeError as error:
        raise StorageError(f"{path.name} cannot be written ({error}); is the disk full?") from None


def _prominence(item: Item) -> tuple[bool, bool, int]:
    """Highest for the largest field that ParaView can show: time, and up to three axes."""
    return item.rows is not None and len(item.dims) <= 4, item.is_lossy, item.nbytes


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
        if name in file.variables or name in file.dimensions or name != _legal(name):
            return None
        file = file.createGroup(name)
    return file


class _Dimensions:
    """Makes each dimension once: in its own group if the variable can see that, or at the root."""

    def __init__(self, file: Any, time_dim: str | None) -> None:
        self.time_dim = time_dim
        self._file = file
        self._made: dict[tuple[str, str], Any] = {}

    def get(self, name: str, size: int, user: Any) -> Any:
        home, _, short = name.rpartition("/")
        if name == self.time_dim or not f"{user.path}/".startswith(f"/{home}/"):
            home, short = "", _legal(name) if home else name
        if (home, name) not in self._made:
            owner = self._file[home] if home else self._file
            while short in owner.dimensions or short in owner.groups:
                short += "_"
            length = None if name == self.time_dim else size
            self._made[home, name] = owner.createDimension(short, length)
        return self._made[home, name]


def _define(file: Any, item: Item, dimensions: _Dimensions, output: Output) -> Any:
    attrs = dict(item.attrs)
    dtype = _storable(np.zeros(0, item.dtype)).dtype.newbyteorder("=")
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
    is_timed = item.dims[:1] == (dimensions.time_dim,)
    variable = group.createVariable(
        name,
        str if dtype.kind == "O" else dtype,
        [dimensions.get(dim, n, group) for dim, n in zip(item.dims, item.shape, strict=True)],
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
