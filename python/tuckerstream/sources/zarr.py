"""Zarr 2 and 3, as a directory or a zip file, through zarr."""

import base64
import binascii
import json
import zipfile
from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..conventions import resolve
from ..tucker.optional import require
from .binary import UNNAMED, as_counts, counting_dates
from .model import Array, Attrs, Piece, Report, Variable, plain_attrs, storable

_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_DIMENSIONS = "_ARRAY_DIMENSIONS"  # where xarray names the axes in Zarr 2


def is_zarr(path: Path) -> bool:
    if path.is_dir():
        return any((path / name).is_file() for name in _MARKERS)
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return not set(archive.namelist()).isdisjoint(_MARKERS)
    return False


class ZarrReader:
    def __init__(self, path: Path) -> None:
        self._library = require("zarr", f"reading {path}", "io")
        self._path = path
        if path.is_dir():
            self._store = self._library.storage.LocalStore(path, read_only=True)
        else:
            self._store = self._library.storage.ZipStore(path, mode="r")
        self._root = self._library.open(self._store, mode="r")
        self._arrays: dict[str, Any] = {}

    def pieces(self, report: Report) -> list[Piece]:
        if isinstance(self._root, self._library.Array):
            variable = self._describe(UNNAMED, self._root, (), report)
            return [Piece(self._path, storable(UNNAMED, variable, report))]
        members = dict(sorted(self._root.members(max_depth=None)))
        variables: dict[str, Variable] = {}
        attrs = _attrs(self._root.attrs, "the file", report)
        for name, member in members.items():
            if isinstance(member, self._library.Array):
                variables |= storable(name, self._describe(name, member, members, report), report)
            else:
                own = _attrs(member.attrs, f'"{name}"', report)
                attrs |= {f"{name}/{key}": value for key, value in own.items()}
        return [Piece(self._path, variables, attrs)]

    def read(self, key: str, index: tuple[slice, ...]) -> Array:
        if key not in self._arrays:
            self._arrays[key] = self._root if key == UNNAMED else self._root[key]
        return as_counts(np.asarray(self._arrays[key][(*index, ...)]))

    def close(self) -> None:
        self._store.close()

    def _describe(self, name: str, array: Any, known: Container[str], report: Report) -> Variable:
        attrs = _attrs(array.attrs, f'"{name}"', report)
        is_from_xarray = _DIMENSIONS in attrs
        attrs.pop(_DIMENSIONS, None)
        names = array.attrs.get(_DIMENSIONS, getattr(array.metadata, "dimension_names", None))
        dims = None
        if names is not None and len(names) == array.ndim and all(names):
            dims = tuple(resolve(dim, name, known) or dim for dim in names)
        dtype = np.dtype(str) if array.dtype.kind in "OT" else array.dtype
        if dtype.kind in "iuf":
            attrs |= _fill(attrs.get("_FillValue"), array, is_from_xarray)
        variable = Variable(self._path, name, array.shape, dtype, dims, attrs, array.chunks)
        return counting_dates(replace(variable, chunks=variable.chunks or None))


def _fill(declared: Any, array: Any, is_from_xarray: bool) -> Attrs:
    """xarray keeps _FillValue as Zarr 2's own fill value, and in Zarr 3 as base 64.

    Elsewhere that fill value, most often zero, is just the value of chunks that were not saved.
    """
    if isinstance(declared, str):
        with suppress(binascii.Error, ValueError, IndexError):
            declared = np.frombuffer(base64.b64decode(declared, validate=True), "<f8")[0]
    elif declared is None and is_from_xarray:
        declared = array.fill_value
    if not isinstance(declared, np.number):
        return {}
    return {"_FillValue": declared.astype(array.dtype.newbyteorder("="))}


def _attrs(attrs: Mapping[str, Any], owner: str, report: Report) -> Attrs:
    """They are JSON, and stay so where they are neither text nor an array."""

    def plain(value: Any) -> Any:
        with suppress(ValueError):  # lists of different lengths
            if np.asarray(value).dtype.kind in "biuf":
                return value
        items = value if isinstance(value, list) else [value]
        return value if all(isinstance(item, str) for item in items) else json.dumps(value)

    return plain_attrs(((name, plain(value)) for name, value in attrs.items()), owner, report)
