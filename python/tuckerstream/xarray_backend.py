"""`xarray.open_dataset("run.bp", engine="tuckerstream")`, and `xarray.open_datatree`.

xarray imports every backend to list them, so the rest of the package loads only on opening.
"""

from __future__ import annotations

import functools
import itertools
import math
import os
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from .conventions import BOUNDS, LOCATING, base_name, centres, references, resolve

if TYPE_CHECKING:
    from .archive import Field
    from .sinks.view import Item

__all__ = ["Backend"]

_FEW_CELLS = 4  # in a step, as in the bounds of a time; a dask task for each would be all overhead


class Backend(BackendEntrypoint):
    description = "Open tuckerstream archives lazily"
    supports_groups = True

    def open_dataset(  # type: ignore[override]
        self,
        filename_or_obj: str | os.PathLike[str],
        *,
        group: str | None = None,
        level: int = 0,
        drop_variables: str | Iterable[str] | None = None,
        mask_and_scale: Any = True,
        decode_times: Any = True,
        decode_timedelta: Any = None,
        decode_coords: Any = True,
        concat_characters: Any = True,
        use_cftime: Any = None,
    ) -> xr.Dataset:
        from .archive import open as open_archive
        from .sinks.view import View

        # Never closed: it holds no file open, and xarray's users expect to read after a close.
        archive = open_archive(os.path.expanduser(filename_or_obj))
        view = View(archive, level=level)
        dropped = {drop_variables} if isinstance(drop_variables, str) else set(drop_variables or ())
        items = {name: item for name, item in view.items.items() if name not in dropped}
        for name in [name for name, item in items.items() if item.is_ragged]:
            del items[name]
            warnings.warn(
                f'"{name}" changes shape between steps, so it is left out. Read it with '
                "tuckerstream.open, or name it in drop_variables.",
                stacklevel=3,
            )
        variables = {name: _variable(item, items) for name, item in items.items()}
        dataset = xr.decode_cf(
            xr.Dataset(variables, attrs=view.attrs),
            mask_and_scale=mask_and_scale,
            decode_times=decode_times,
            decode_timedelta=decode_timedelta,
            decode_coords=decode_coords,
            concat_characters=concat_characters,
            use_cftime=use_cftime,
        )
        # As for NetCDF, bounds and grid mappings are coordinates only under decode_coords="all".
        auxiliary = {
            other
            for name, item in items.items()
            for other in references(name, item.attrs, items, (*BOUNDS, "grid_mapping"))
        }
        static = [name for name in archive.coords if name in items and name not in auxiliary]
        dataset = dataset.set_coords(static if decode_coords else [])
        for name, (dim, cell_dim) in itertools.product(static, view.edges()):
            label = f"{name}_centre"
            is_line = items[name].dims == (dim,) and dataset[name].dtype.kind in "iuf"
            if (
                decode_coords
                and is_line
                and cell_dim in dataset.dims
                and label not in dataset
                and cell_dim not in dataset.indexes
            ):
                positions = cell_dim, centres(dataset[name].values), dataset[name].attrs
                dataset = dataset.assign_coords({label: positions}).set_xindex(label)
        dataset.encoding["unlimited_dims"] = {view.time_dim}
        return dataset if group is None else _groups(dataset, group, filename_or_obj)["/"]

    def open_groups_as_dict(  # type: ignore[override]
        self, filename_or_obj: str | os.PathLike[str], *, group: str | None = None, **options: Any
    ) -> dict[str, xr.Dataset]:
        return _groups(self.open_dataset(filename_or_obj, **options), group, filename_or_obj)

    def open_datatree(  # type: ignore[override]
        self, filename_or_obj: str | os.PathLike[str], **options: Any
    ) -> xr.DataTree:
        return xr.DataTree.from_dict(self.open_groups_as_dict(filename_or_obj, **options))

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        from .store.finding import holds_an_archive

        is_path = isinstance(filename_or_obj, str | os.PathLike)
        return is_path and holds_an_archive(os.fsdecode(filename_or_obj))


class _LazyField(BackendArray):
    def __init__(self, field: Field) -> None:
        self._field = field
        self.shape = field.shape
        self.dtype = field.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> Any:
        if any(isinstance(entry, np.ndarray) for entry in key):  # each axis on its own
            axes = [np.arange(size)[entry] for size, entry in zip(self.shape, key, strict=True)]
            shape = [axis.size for axis in axes if axis.ndim]
            return self._field[np.ix_(*map(np.atleast_1d, axes))].reshape(shape)
        return np.asarray(self._field[key])


def _variable(item: Item, items: Mapping[str, Item]) -> xr.Variable:
    attrs = dict(item.attrs)
    for key in attrs.keys() & LOCATING:  # within a group, names are relative to it
        words = str(attrs[key]).split()
        attrs[key] = " ".join(resolve(word, item.name, items) or word for word in words)
    if isinstance(item.data, np.ndarray):
        return xr.Variable(item.dims, item.data.copy(), attrs)
    # Whole steps suit any chunking of time, as a decoded segment is kept for the next read.
    is_small = not item.is_lossy and math.prod(item.shape[1:]) <= _FEW_CELLS
    chunks = {} if is_small else {item.dims[0]: 1}
    data = indexing.LazilyIndexedArray(_LazyField(item.data))
    return xr.Variable(item.dims, data, attrs, {"preferred_chunks": chunks})


def _groups(flat: xr.Dataset, group: str | None, archive: object) -> dict[str, xr.Dataset]:
    """The datasets of `group` and of the groups below it, by their paths from there."""
    groups = _split(flat)
    if not (top := (group or "").strip("/")):
        return groups
    if f"/{top}" not in groups:
        raise OSError(f'{archive} has no group "{group}". It has {", ".join(groups)}.')
    # The group becomes the root, so it takes over the coordinates that it would inherit.
    tree = xr.DataTree.from_dict(groups)[top].copy()
    return {node.path: node.to_dataset(inherit=False) for node in tree.subtree}


def _split(flat: xr.Dataset) -> dict[str, xr.Dataset]:
    """A dataset for each group, from one whose names are paths."""
    paths = _paths_in_tree(flat)
    groups: dict[str, dict[str, Any]] = {}

    def contents(path: str, kind: str) -> Any:
        """The part of the group in which `path` lies."""
        home = path.rpartition("/")[0]
        if home and f"/{home}" not in groups:
            contents(home, kind)
        return groups.setdefault(f"/{home}", {"data_vars": {}, "coords": {}, "attrs": {}})[kind]

    contents("", "attrs")
    for name, variable in flat.variables.items():
        variable = variable.to_base_variable()
        variable.dims = tuple(base_name(paths[dim]) for dim in variable.dims)
        chunks = variable.encoding.get("preferred_chunks", {})
        variable.encoding["preferred_chunks"] = {base_name(paths[d]): n for d, n in chunks.items()}
        for described in (variable.attrs, variable.encoding):
            for key in described.keys() & LOCATING:
                words = str(described[key]).split()
                described[key] = " ".join(base_name(paths.get(word, word)) for word in words)
        kind = "coords" if name in flat.coords else "data_vars"
        contents(paths[name], kind)[base_name(paths[name])] = variable
    for name, value in flat.attrs.items():
        if f"/{name.rpartition('/')[0]}" in groups:
            contents(name, "attrs")[base_name(name)] = value
        else:
            contents("", "attrs")[name] = value
    return {path: xr.Dataset(**parts) for path, parts in groups.items()}


def _paths_in_tree(flat: xr.Dataset) -> dict[Hashable, str]:
    """For each variable and dimension.

    A group inherits the coordinates above it, which would hide a variable or a subgroup of the
    same name. So beside a dimension `x`, `particles/x` becomes `particles/x_`.
    """
    from .sinks.names import legal_paths, unused

    moved = {dim: _place_in_tree(str(dim), flat) for dim in flat.dims}
    wanted = {name: str(name) for name in flat.variables} | moved
    legal = legal_paths(wanted.values(), lambda part: "_" if part in (".", "..") else part)
    paths = {name: legal[path].split("/") for name, path in wanted.items()}
    dims = {tuple(paths[dim]) for dim in flat.dims}
    taken = {part for parts in paths.values() for part in parts}

    @functools.cache
    def substitute(part: str) -> str:
        taken.add(other := unused(part, taken))
        return other

    def visible(parts: list[str], depth: int) -> str:
        is_hidden = any((*parts[:above], parts[depth]) in dims for above in range(depth))
        return substitute(parts[depth]) if is_hidden else parts[depth]

    return {
        name: "/".join(visible(parts, depth) for depth in range(len(parts)))
        for name, parts in paths.items()
    }


def _place_in_tree(dim: str, flat: xr.Dataset) -> str:
    """A dimension stays in its group if it can. Otherwise it goes to the root, as `group_name`.

    A tree's variables see only the dimensions of the groups above them, and none can hide another.
    """
    home = dim.removesuffix(base_name(dim))
    users = [str(name) for name, variable in flat.variables.items() if dim in variable.dims]
    hides = any(
        other != dim
        and base_name(other) == base_name(dim)
        and home.startswith(other.removesuffix(base_name(other)))
        for other in map(str, flat.dims)
    )
    if hides or not all(user.startswith(home) for user in users):
        return dim.replace("/", "_")
    return dim
