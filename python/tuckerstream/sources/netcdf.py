"""NetCDF 3 and 4, through netCDF4."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..tucker.optional import require
from .model import Array, Attrs, Piece, Report, Variable, enum_attrs, plain_attrs, storable

_HEADER_BLOCK = 1 << 16  # bytes, and more than the library asks for


class NetcdfReader:
    def __init__(self, path: Path) -> None:
        self._library = require("netCDF4", f"reading {path}", "io")
        self._path = path
        self._file = self._library.Dataset(path.absolute())  # absolute: never taken for a URL
        self._file.set_auto_maskandscale(False)
        self._file.set_auto_chartostring(False)

    def pieces(self, report: Report) -> list[Piece]:
        if self._file.data_model.startswith("NETCDF3"):
            self._check_length()
        variables: dict[str, Variable] = {}
        attrs: Attrs = {}
        unlimited: set[str] = set()
        for group in _groups(self._file):
            own = _attrs(group, f'group "{group.path}"', report)
            attrs |= {_qualified(group, name): value for name, value in own.items()}
            unlimited |= {
                _qualified(group, name)
                for name, dimension in group.dimensions.items()
                if dimension.isunlimited()
            }
            for name, variable in group.variables.items():
                name = _qualified(group, name)
                variables |= storable(name, self._describe(name, variable, report), report)
        return [Piece(self._path, variables, attrs, frozenset(unlimited))]

    def read(self, key: str, index: tuple[slice, ...]) -> Array:
        return self._file[key][(*index, ...)]

    def close(self) -> None:
        self._file.close()

    def _describe(self, name: str, variable: Any, report: Report) -> Variable:
        dtype = np.dtype(variable.dtype)
        attrs = _attrs(variable, f'"{name}"', report)
        if isinstance(variable.datatype, self._library.EnumType):
            attrs = enum_attrs(variable.datatype.enum_dict, dtype) | attrs
        elif isinstance(variable.datatype, self._library.VLType) and variable.dtype is not str:
            dtype = np.dtype(object)
        chunks = variable.chunking()
        prefilled = dtype.kind in "iuf" and dtype.itemsize > 1 and "_FillValue" not in attrs
        return Variable(
            self._path,
            name,
            variable.shape,
            dtype,
            tuple(_qualified(dim.group(), dim.name) for dim in variable.get_dims()),
            attrs,
            chunks=tuple(chunks) if isinstance(chunks, list) else None,
            default_fill=self._library.default_fillvals[dtype.str[1:]] if prefilled else None,
        )

    def _check_length(self) -> None:
        """The library reads zeros past the end of a classic file, but fails past a buffer's."""
        image = np.memmap(self._path, mode="r")
        try:
            twin = self._library.Dataset("mapped", memory=image)
        except OSError:  # it reads the header in blocks, of which the last may pass the end
            twin = self._library.Dataset(
                "padded", memory=image.tobytes().ljust(2 * image.size + _HEADER_BLOCK, b"\xff")
            )
        with twin:
            twin.set_auto_maskandscale(False)
            twin.set_auto_chartostring(False)
            for name, variable in twin.variables.items():
                last = (*[-1] * variable.ndim, ...)
                with suppress(OSError, RuntimeError):
                    if (
                        not variable.size
                        or variable[last].tobytes() == self._file[name][last].tobytes()
                    ):
                        continue
                raise EOFError(f'it ends before the last value of "{name}"')


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _groups(child)


def _qualified(group: Any, name: str) -> str:
    return f"{group.path}/{name}".lstrip("/")


def _attrs(owner: Any, label: str, report: Report) -> Attrs:
    def value(name: str) -> Any:
        try:
            found = owner.getncattr(name, encoding="latin-1")  # keeps the bytes, for `text`
        except KeyError:  # a type that the library cannot read
            return None
        if isinstance(found, list):
            return [item.encode("latin-1") for item in found]
        return found.encode("latin-1") if isinstance(found, str) else found

    return plain_attrs(((name, value(name)) for name in owner.ncattrs()), label, report)
