"""An archive, or part of it, as variables with named dimensions. Nothing is read until asked."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..archive import Archive, Field
from ..conventions import (
    FILLS,
    LOCATING,
    TIME_TYPE,
    AxisNames,
    are_edges,
    base_name,
    edge_indices,
    references,
    typed_times,
    units_of,
    with_descriptions,
)
from ..errors import InputError
from .claims import exported_attrs, in_a_box, resampled
from .names import legal_paths, unused

Array = NDArray[Any]
Box = Sequence[slice] | Mapping[str, slice]
_BATCH_BYTES = 16 << 20


@dataclass(frozen=True)
class Output:
    """What a writer tells its user."""

    advance: Callable[[int], None]  # takes the bytes just written
    warn: Callable[[str], None]


@dataclass(frozen=True, eq=False)
class Item:
    """A field, which has time first, or an array in memory."""

    name: str
    data: Field | Array
    dims: tuple[str, ...]
    attrs: dict[str, Any]
    # A slice for each axis, or a static array's indices. A field's first is applied through `rows`.
    cuts: tuple[Any, ...]
    rows: Array | None = None  # the indices of a field that are chosen

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.data.dtype

    @property
    def is_lossy(self) -> bool:
        return isinstance(self.data, Field) and not self.data.exact

    @property
    def is_ragged(self) -> bool:
        return None in self.data.shape

    @property
    def shape(self) -> tuple[int, ...]:
        """An axis whose length changes counts as 0."""
        shape = [
            len(range(n or 0)[cut] if isinstance(cut, slice) else cut)
            for n, cut in zip(self.data.shape, self.cuts, strict=True)
        ]
        return tuple(shape) if self.rows is None else (len(self.rows), *shape[1:])

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def step(self, row: int) -> Array:
        """One of a field's indices, cut to the box."""
        return self._read(row) if self.is_ragged else self._read(row, *self.cuts[1:])

    def batches(self) -> Iterator[tuple[Any, Array]]:
        """The values in pieces of bounded size, each with its index in the whole."""
        if self.rows is None:
            values = np.asarray(self.data)
            for axis, cut in enumerate(self.cuts):
                values = values[(*[slice(None)] * axis, cut)]
            yield ..., values
            return
        length = max(_BATCH_BYTES * len(self.rows) // max(self.nbytes, 1), 1)
        for start in range(0, len(self.rows), length):
            rows = self.rows[start : start + length]
            yield slice(start, start + len(rows)), self._read(rows, *self.cuts[1:])

    def _read(self, *key: Any) -> Array:
        return np.asarray(self.data[key])


class View:
    """The archive's fields, times and coordinates, side by side as NetCDF would have them.

    With a `level`, fields of patches are arrays on its grid, whose positions become coordinates.

    Attributes:
        items: the chosen variables, and those that describe them.
        chosen: the names of those asked for; by default, all that describe no other.
        steps: the archive's steps that are chosen.
        time_dim: the dimension of the fields that have every step. Others have their own.
    """

    def __init__(
        self,
        archive: Archive,
        names: Sequence[str] = (),
        steps: slice = slice(None),
        box: Box = (),
        level: int | None = None,
    ) -> None:
        if level and not archive.mesh:
            raise InputError(f"there is no level {level}: the archive has arrays, and no patches")
        self.attrs = archive.attrs
        self.steps = np.arange(len(archive.times))[steps]
        self._axes = AxisNames()
        self.time_dim = self._axes.claim(_time_name(archive), len(archive.times))
        self.items = self._everything(archive, steps, level)
        describing = {
            other
            for name, item in self.items.items()
            for other in (*item.dims, *references(name, item.attrs, self.items, LOCATING))
        }
        self.chosen = list(names) or [name for name in archive if name not in describing]
        if names:
            self._keep(names)
        self._cut(self._with_edges(self._by_dim(box)))

    def regular(
        self, form: str, legal: Callable[[str], str], warn: Callable[[str], None]
    ) -> dict[str, Item]:
        """`items` as a format with groups can hold them: arrays alone, renamed where need be.

        `legal` gives the nearest name that the format allows for a group or a variable.
        """
        for name, item in self.items.items():
            if item.is_ragged:
                problem = f'"{name}" changes shape between steps, which {form} cannot hold'
                if self.chosen == [name]:
                    raise InputError(f"{problem}. Write BP, or read it with tuckerstream.open.")
                warn(f"{problem}; it is left out. BP and tuckerstream.open have it.")
        items = [item for item in self.items.values() if not item.is_ragged]
        paths = legal_paths([name for item in items for name in (item.name, *item.dims)], legal)
        for name, path in paths.items():
            if path != name.lstrip("/"):
                warn(f'"{name}" is written as "{path}", since {form} cannot hold that name')
        return {
            item.name: replace(item, name=paths[item.name], dims=tuple(paths[d] for d in item.dims))
            for item in items
        }

    def edges(self) -> list[tuple[str, str]]:
        """Each dimension that lists the edges of cells, with the dimension of those cells."""
        pairs = itertools.product(self._sizes().items(), repeat=2)
        return [(own[0], cells[0]) for own, cells in pairs if are_edges(*own, *cells)]

    def _sizes(self) -> dict[str, int]:
        items = [item for item in self.items.values() if not item.is_ragged]
        return {d: n for item in items for d, n in zip(item.dims, item.data.shape, strict=True)}

    def _everything(self, archive: Archive, steps: slice, level: int | None) -> dict[str, Item]:
        items = {}
        clocks = {np.arange(len(archive.times)).tobytes(): self.time_dim}
        time_attrs = {k: v for k, v in archive.time_attrs.items() if k not in (*FILLS, TIME_TYPE)}
        times = typed_times(archive.times, archive.time_attrs)
        items[self.time_dim] = Item(self.time_dim, times, (self.time_dim,), time_attrs, (steps,))
        for name, field in archive.items():
            rows = np.flatnonzero(np.isin(field.steps, self.steps))
            key = field.steps.astype(np.int_).tobytes()
            if key not in clocks:
                dim = unused(f"{name}_time", {*archive, *archive.coords})
                dim = clocks[key] = self._axes.claim(dim, len(field))
                attrs = units_of(time_attrs)
                times = typed_times(field.times[rows], archive.time_attrs)
                items[dim] = Item(dim, times, (dim,), attrs, (slice(None),))
            attrs = (time_attrs if name == self.time_dim else {}) | exported_attrs(field)
            if field.mesh and level is not None:
                field = field.at_level(level)
                attrs = resampled(attrs) if field.levels > 1 else attrs
                dims = (clocks[key], *self._on_mesh(field, archive, items))
            else:
                dims = (clocks[key], *self._dims(field.dims, field.shape[1:]))
            items[name] = Item(name, field, dims, attrs, (slice(None),) * len(dims), rows)
        for name, coordinate in archive.coords.items():
            dims = self._dims(coordinate.dims, coordinate.values.shape)
            cuts = tuple(steps if dim == self.time_dim else slice(None) for dim in dims)
            labels_steps = dims == (name,) == (self.time_dim,) and _is_numbered(archive)
            if name in archive or (name in items and not labels_steps):
                name = unused(f"{name}_static", {*items, *archive.coords})
            items[name] = Item(name, coordinate.values, dims, coordinate.attrs, cuts)
        dimensions = {dim for item in items.values() for dim in item.dims}
        for name in [name for name, item in items.items() if name in dimensions and not item.dims]:
            other = unused(
                f"{name}_static", items
            )  # xarray refuses a scalar named like a dimension
            items[other] = replace(items.pop(name), name=other)
        return items

    def _on_mesh(self, field: Field, archive: Archive, items: dict[str, Item]) -> tuple[str, ...]:
        """The dimensions of a step. Each gets the cells' centres, unless it has a coordinate."""
        assert field.mesh
        axes = [axis for axis in range(field.ndim - 1) if axis != field.variable_axis]
        unnamed = dict(zip(reversed(axes), "xyz", strict=False))
        names = field.dims or [
            unnamed.get(k, f"{field.name}_variable") for k in range(field.ndim - 1)
        ]
        dims = self._dims(names, field.shape[1:])
        for axis, positions in zip(axes, field.mesh.centres(field.level), strict=True):
            dim, given = dims[axis], archive.coords.get(dims[axis])
            if dim not in archive and (given is None or field.level):
                attrs = units_of(given.attrs) if given else {}
                items[dim] = Item(dim, positions, (dim,), attrs, (slice(None),))
        return dims

    def _dims(self, dims: Sequence[str] | None, shape: Sequence[int | None]) -> tuple[str, ...]:
        if dims is None or len(dims) != len(shape):
            return tuple(self._axes.unnamed(shape, axis) for axis in range(len(shape)))
        return tuple(self._axes.claim(dim, size) for dim, size in zip(dims, shape, strict=True))

    def _keep(self, names: Sequence[str]) -> None:
        """These, what they refer to, and the statics that lie along their dimensions."""
        kept = with_descriptions(names, {n: (i.dims, i.attrs) for n, i in self.items.items()})
        dims = {dim for name in kept for dim in self.items[name].dims}
        dims |= {dim for dim, cell_dim in self.edges() if cell_dim in dims}
        self.items = {
            name: item
            for name, item in self.items.items()
            if name in kept or (item.rows is None and item.dims and dims >= set(item.dims))
        }

    def _by_dim(self, box: Box) -> dict[str, slice]:
        items = [self.items[name] for name in self.chosen]
        steps = {i.name: i.dims[i.rows is not None :] for i in items if not i.is_ragged}
        if isinstance(box, Mapping):
            known = list(dict.fromkeys(dim for dims in steps.values() for dim in dims))
            cuts: dict[str, slice] = {}
            for name, cut in box.items():
                found = [dim for dim in known if name in (dim, base_name(dim))]
                if not found:
                    raise InputError(
                        f'--box: there is no dimension "{name}" in a step. '
                        f"There are: {', '.join(known) or 'none'}. For time, use --steps."
                    )
                # Where a field on the faces has taken the name "x", the cells are "x_64".
                cells = {
                    d: c
                    for d, c in self.edges()
                    if c in known and re.fullmatch(r"_[0-9]+", c.removeprefix(d))
                }
                cuts |= {cells.get(dim, dim): cut for dim in found}
            return cuts
        fitting = [dims for dims in steps.values() if len(dims) == len(box)]
        if box and not fitting:
            axes = "; ".join(
                f'"{name}" has {", ".join(dims)}' for name, dims in steps.items() if dims
            )
            raise InputError(
                f"--box has {len(box)} ranges, and needs one for each axis of a step: {axes}"
            )
        return {dim: cut for dims in fitting for dim, cut in zip(dims, box, strict=True)}

    def _with_edges(self, cuts: Mapping[str, slice]) -> dict[str, Any]:
        """`cuts`, and those that keep the edges of the cells that they pick."""
        sizes = self._sizes()
        of_fields = {d for item in self.items.values() if item.rows is not None for d in item.dims}
        found: dict[str, Any] = dict(cuts)
        for dim, cell_dim in self.edges():
            cells = sizes[cell_dim]
            is_namesake = dim == f"{cell_dim}_{cells + 1}" or cell_dim == f"{dim}_{cells}"
            if cell_dim in cuts and (is_namesake or dim not in cuts):
                start, stop, stride = cuts[cell_dim].indices(cells)
                evenly = slice(start, stop + 1, stride)
                found[dim] = evenly if dim in of_fields else edge_indices(cuts[cell_dim], cells)
        return found

    def _cut(self, cuts: Mapping[str, Any]) -> None:
        for name, item in self.items.items():
            for dim, size in zip(item.dims, item.data.shape, strict=True):
                if isinstance(cut := cuts.get(dim), slice) and size and not range(size)[cut]:
                    raise InputError(
                        f"--box selects nothing along {dim}, whose indices run from 0 to {size - 1}"
                    )
            own = tuple(cuts.get(dim, cut) for dim, cut in zip(item.dims, item.cuts, strict=True))
            part = replace(item, cuts=own)
            cut_axes = [k for k, n in enumerate(part.shape[1:]) if n != item.shape[k + 1]]
            self.items[name] = replace(part, attrs=in_a_box(item.attrs, cut_axes))


def texts(values: Array) -> Array:
    """As Unicode. NetCDF's arrays of single characters are joined along their last axis."""
    if values.dtype == "S1" and values.ndim and values.size:
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
    return np.asarray(
        np.strings.decode(values, errors="replace") if values.dtype.kind == "S" else values
    )


def _time_name(archive: Archive) -> str:
    """A field with the time axis's name stands in for the times, unless that would hide them."""
    field = archive.get(archive.time_name)
    if field is None:
        return archive.time_name
    is_clock = field.shape == archive.times.shape and field.dtype.kind in "iuf"
    if is_clock and (_is_numbered(archive) or (field[:].astype(np.float64) == archive.times).all()):
        return archive.time_name
    return unused(f"{archive.time_name}_axis", {*archive})


def _is_numbered(archive: Archive) -> bool:
    """Whether the steps were given no times."""
    return np.array_equal(archive.times, np.arange(len(archive.times)))
