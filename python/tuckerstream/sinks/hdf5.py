"""HDF5, through h5py. Coordinates become dimension scales."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import StorageError
from ..tucker.optional import require
from .limits import Limits
from .view import Item, Output, View


def store_plainly(file: Any, item: Item, limits: Limits, output: Output, **options: Any) -> Any:
    """Returns the new dataset. `options` are h5py's."""
    dtype = require("h5py", "writing HDF5").string_dtype() if item.dtype.kind == "U" else item.dtype
    dataset = file.create_dataset(item.name, item.shape, dtype, track_order=True, **options)
    for index, values in item.batches():
        if values.size:
            dataset[index] = values.astype(dtype, copy=False)
        limits.see_batch(index, values)
        output.advance(values.nbytes)
    return dataset


def write(
    view: View,
    path: Path,
    output: Output,
    store: Callable[[Any, Item, Limits, Output], Any] = store_plainly,
    **options: Any,
) -> None:
    """`store` makes each item's dataset, and `options` are those of the file."""
    library = require("h5py", "writing HDF5", "io")
    items = view.regular("HDF5", _legal, output.warn).values()
    try:
        with library.File(path, "w", track_order=True, **options) as file:
            datasets, attrs = {}, {}
            for item in items:
                limits = Limits(item)
                datasets[item.name] = store(file, item, limits, output)
                attrs[item.name] = item.attrs | limits.final(output.warn)
            scales = {item.name for item in items if item.dims == (item.name,)}
            for name in scales:
                datasets[name].make_scale(name)
            for item in items:
                for axis, dim in zip(datasets[item.name].dims, item.dims, strict=True):
                    axis.label = dim
                    if dim in scales and item.name not in scales:
                        axis.attach_scale(datasets[dim])
            for name, dataset in datasets.items():  # only now, or they could pass for scales' own
                _set_attrs(dataset, attrs[name], output)
            for name, value in view.attrs.items():
                group, _, key = name.rpartition("/")
                try:
                    owner = file[group] if group in datasets else file.require_group(group or "/")
                except (TypeError, ValueError):  # a dataset is in the way
                    owner, key = file, name
                _set_attrs(owner, {key or name: value}, output)
    except RuntimeError as error:
        raise StorageError(f"{path.name} cannot be written: {error}") from None


def _legal(name: str) -> str:
    return "_" if name == "." else name


def _set_attrs(owner: Any, attrs: Mapping[str, Any], output: Output) -> None:
    for name, value in attrs.items():
        if name in owner.attrs:
            output.warn(f'attribute "{name}" of "{owner.name}" is left out: the name is taken')
            continue
        try:
            owner.attrs[name] = value if isinstance(value, str | list) else np.asarray(value)
        except (OSError, TypeError, ValueError) as error:
            output.warn(f'attribute "{name}" is left out: HDF5 cannot hold it ({error})')
