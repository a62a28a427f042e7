"""NetCDF 4, through netCDF4."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..conventions import base_name
from ..errors import InputError, StorageError
from ..tucker.optional import require
from .limits import Limits
from .view import Array, Item, Output, View

_NEAREST = {"bool": np.int8, "float16": np.float32, "float128": np.float64}


def write(view: View, path: Path, output: Output) -> None:
    library = require("netCDF4", "writing NetCDF", "io")
    items = view.regular("NetCDF", output.warn)
    try:
        with library.Dataset(path, "w", auto_complex=True) as file:
            file.set_fill_off()
            file.createDimension(view.time_dim.replace("/", "_"), None)
            variables = [_define(file, item, view.time_dim, output) for item in items]
            for name, value in view.attrs.items():
                group, _, key = name.rpartition("/")
                owner = _existing_group(file, group)
                _set_attrs(owner or file, {key if owner else name.replace("/", "_"): value}, output)
            for item, variable in zip(items, variables, strict=True):
                limits = Limits(item)
                for index, values in item.batches():
                    if values.size:
                        variable[index] = _storable(values)
                    limits.see(values)
                    output.advance(values.nbytes)
                _set_attrs(variable, limits.widened(), output)
    except RuntimeError as error:
        raise StorageError(f"{path.name} cannot be written ({error}); is the disk full?") from None


def _define(file: Any, item: Item, time_dim: str, output: Output) -> Any:
    attrs = dict(item.attrs)
    dtype = _storable(np.zeros(0, item.dtype)).dtype.newbyteorder("=")
    if item.dtype.kind == "b":
        attrs["dtype"] = "bool"  # as xarray marks it
    if dtype.itemsize < item.dtype.itemsize and dtype.kind in "fc":
        output.warn(f'"{item.name}" is rounded to {dtype}: NetCDF has no {item.dtype}')
    fill = np.ravel(attrs.pop("_FillValue", []))
    fill = fill.astype(dtype) if fill.dtype.kind in "iuf" and dtype.kind in "iuf" else fill[:0]
    parent = item.name.strip("/").rpartition("/")[0]
    try:
        group = file.createGroup(parent) if parent else file
        dims = [
            file.dimensions[dim.replace("/", "_")] if dim == time_dim else _dim(file, group, dim, n)
            for dim, n in zip(item.dims, item.shape, strict=True)
        ]
        variable = group.createVariable(
            base_name(item.name.strip("/")),
            str if dtype.kind == "O" else dtype,
            dims,
            fill_value=fill[0] if fill.size else None,
            chunksizes=_chunks(item) if item.dims[:1] == (time_dim,) and item.nbytes else None,
        )
    except RuntimeError as error:
        raise InputError(
            f'NetCDF cannot hold the name "{item.name}", or that of one of its dimensions '
            f"({error}). Write HDF5 or BP, or leave it out with --var."
        ) from None
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    _set_attrs(variable, attrs, output)
    return variable


def _chunks(item: Item) -> list[int]:
    """Whole steps, of about 64 kB together; or slabs of a step, of at most 64 MB."""
    steps, *shape = item.shape
    size = item.nbytes // steps
    for axis in range(len(shape)):
        while size > 1 << 26 and shape[axis] > 1:
            shape[axis], size = -(-shape[axis] // 2), size // 2
    return [min(max((1 << 16) // size, 1), steps), *shape]


def _dim(file: Any, group: Any, name: str, size: int) -> Any:
    """In its own group if the variable can see that, and otherwise at the root."""
    home, _, short = name.rpartition("/")
    if not f"{group.path}/".startswith(f"/{home}/"):
        home, short = "", name.replace("/", "_")
    owner = file[home] if home else file
    if short not in owner.dimensions:
        owner.createDimension(short, size)
    return owner.dimensions[short]


def _existing_group(file: Any, path: str) -> Any:
    for name in filter(None, path.split("/")):
        if name in file.variables:
            return None
        file = file.createGroup(name)
    return file


def _storable(values: Array) -> Array:
    if values.dtype.kind == "S" and values.dtype.itemsize > 1:
        values = np.strings.decode(values, errors="replace")
    if values.dtype.kind == "U":
        return values.astype(object)
    return values.astype(_NEAREST.get(values.dtype.name, values.dtype), copy=False)


def _set_attrs(owner: Any, attrs: Mapping[str, Any], output: Output) -> None:
    for name, value in attrs.items():
        try:
            is_text = isinstance(value, str | list)
            owner.setncattr(name, value if is_text else _storable(np.ravel(value)))
        except (AttributeError, TypeError, ValueError) as error:
            output.warn(f'attribute "{name}" is left out: NetCDF cannot hold it ({error})')
