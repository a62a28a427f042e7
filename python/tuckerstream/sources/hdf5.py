"""HDF5, through h5py."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..tucker.optional import require
from .marks import names_time
from .model import Array, Attrs, Piece, Report, Variable, enum_attrs, plain_attrs, storable, text

# These attributes make up the dimension scales, which are kept as dimension names.
_SCALE_ATTRS = ("DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST")
_BUILT_IN_FILTERS = 256  # the filters with higher numbers come from plugins


class Hdf5Reader:
    def __init__(self, path: Path) -> None:
        self._library = require("h5py", f"reading {path}", "io")
        self._path = path
        self._file = self._library.File(path, "r")

    def pieces(self, report: Report) -> list[Piece]:
        variables: dict[str, Variable] = {}
        shared: dict[str, str] = {}
        attrs = self._attrs(self._file, "the file", report)
        for name, item in self._walk(self._file, "", [self._file], report):
            own = self._attrs(item, f'"{name}"', report)
            if isinstance(item, self._library.Group):
                attrs |= {f"{name}/{key}": value for key, value in own.items()}
            elif item.shape is None:
                report("warning", f'"{name}" is left out: it has no values')
            else:
                variables |= storable(name, self._describe(name, item, own), report)
                shared |= _shared_axes(item)
        for name, variable in variables.items():
            if variable.dims:
                dims = tuple(shared.get(dim, dim) for dim in variable.dims)
                variables[name] = replace(variable, dims=dims)
        return [Piece(self._path, variables, attrs)]

    def read(self, key: str, index: tuple[slice, ...]) -> Array:
        return self._readable(key)[(*index, ...)]

    def close(self) -> None:
        self._file.close()

    def _readable(self, key: str) -> Any:
        dataset = self._file[key]
        creation = dataset.id.get_create_plist()
        for number in (creation.get_filter(i)[0] for i in range(creation.get_nfilters())):
            if number >= _BUILT_IN_FILTERS and not self._library.h5z.filter_avail(number):
                require("hdf5plugin", f'the compression filter of "{key}" in {self._path}')
        return dataset

    def _walk(
        self, group: Any, prefix: str, ancestors: list[Any], report: Report
    ) -> Iterator[tuple[str, Any]]:
        """Unlike `visititems`, this follows soft and external links."""
        for key in group:
            item, name = group.get(key), prefix + text(key)
            if item is None:
                report("warning", f'"{name}" in {self._path} is left out: it is a broken link')
            elif isinstance(item, self._library.Dataset):
                yield name, item
            elif isinstance(item, self._library.Group) and item not in ancestors:
                yield name, item
                yield from self._walk(item, f"{name}/", [*ancestors, item], report)

    def _describe(self, name: str, dataset: Any, attrs: Attrs) -> Variable:
        dtype = dataset.dtype
        if dtype.kind == "O" and self._library.check_string_dtype(dtype):
            dtype = np.dtype(str)
        if labels := self._library.check_enum_dtype(dtype):
            attrs = enum_attrs(labels, dtype) | attrs
        if dataset.is_scale:
            attrs = {key: value for key, value in attrs.items() if key not in ("CLASS", "NAME")}
        return Variable(
            self._path, name, dataset.shape, dtype, _dims(name, dataset), attrs, dataset.chunks
        )

    def _attrs(self, owner: Any, label: str, report: Report) -> Attrs:
        def value(name: str) -> Any:
            with suppress(OSError, TypeError):  # a type that the library cannot read
                found = owner.attrs[name]
                return "" if isinstance(found, self._library.Empty) else found

        names = [name for name in owner.attrs if name not in _SCALE_ATTRS]
        return plain_attrs(((text(name), value(name)) for name in names), label, report)


def _dims(name: str, dataset: Any) -> tuple[str, ...] | None:
    """Each axis is named after its first scale, or else its label."""
    if dataset.is_scale and dataset.ndim == 1:
        return (name,)
    if not any(key in dataset.attrs for key in _SCALE_ATTRS):
        return None
    return tuple(
        dim[0].name.lstrip("/") if len(dim) else dim.label or f"dim_{axis}"
        for axis, dim in enumerate(dataset.dims)
    )


def _shared_axes(dataset: Any) -> dict[str, str]:
    """Scales on one axis are one dimension. For each, its name: a time's, or the first's."""
    shared: dict[str, str] = {}
    if "DIMENSION_LIST" in dataset.attrs:
        for dim, length in zip(dataset.dims, dataset.shape, strict=True):
            names = [scale.name.lstrip("/") for scale in dim.values() if scale.shape == (length,)]
            if len(names) > 1:
                shared |= dict.fromkeys(names, next(filter(names_time, names), names[0]))
    return shared
