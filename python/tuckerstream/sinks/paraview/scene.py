"""An archive's fields as the named arrays that ParaView lists, grouped by their grids."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...archive import Archive
from ...conventions import vectors_of
from ...errors import InputError
from ..names import unused
from ..view import Item, View, texts
from .grids import Grid, Layer
from .quantities import Quantity, vector
from .sites import Dimension, Locator, mesh_of

_MOST_NAMES = 256  # an axis with more names than this is a list of places, and not of variables


class Scene:
    """All that ParaView can show of an archive.

    Attributes:
        grids: each with its arrays by name, the largest first.
        numbers: what has one value in a step.
        components: the names of the arrays that are part of a vector.
        warnings: why a vector is left out.
    """

    def __init__(self, archive: Archive) -> None:
        self._view = View(archive)
        self._items = {n: i for n, i in self._view.items.items() if not i.is_ragged and i.nbytes}
        self._locator = Locator(self._items, self._view.time_dim)
        self.components: set[str] = set()
        self.warnings: list[str] = []
        quantities = self._scalars()
        for name, quantity in self._vectors(vectors_of(archive.attrs), quantities).items():
            quantities[unused(name, quantities)] = quantity
        self.numbers: dict[str, Quantity] = {}
        grids: dict[object, tuple[Grid, dict[str, Quantity]]] = {}
        for name, quantity in quantities.items():
            grid = quantity.site.grid
            if any(quantity.site.dimensions):
                key = grid.identity, quantity.levels > 1
                grids.setdefault(key, (grid, {}))[1][name] = quantity
            else:
                self.numbers[name] = quantity
        self.grids = sorted(grids.values(), key=lambda entry: -math.prod(entry[0].sizes))

    def _scalars(self) -> dict[str, Quantity]:
        found = [entry for item in self._showable() for entry in self._entries(item)]
        placing = {p.item.name for _, each in found for p in each.site.grid.positions if p}
        found = [(name, each) for name, each in found if each.first.item.name not in placing]
        uses = Counter(name for name, _ in found)
        scalars: dict[str, Quantity] = {}
        for name, quantity in found:
            field = quantity.first.item.name
            is_shared = uses[name] > 1 and name != field
            scalars[unused(f"{field}_{name}" if is_shared else name, scalars)] = quantity
        return scalars

    def _vectors(
        self, declared: Mapping[str, list[str]], scalars: Mapping[str, Quantity]
    ) -> dict[str, Quantity]:
        """A component is an array's name, or that of a field, which stands for all its entries."""
        meanings: dict[str, list[str]] = {}
        for name, quantity in scalars.items():
            meanings.setdefault(quantity.first.item.name, []).append(name)
        meanings |= {name: [name] for name in scalars}
        parts = {
            name: [part for word in words for part in meanings.get(word, [word])]
            for name, words in declared.items()
        }
        listed = set(itertools.chain(*parts.values()))
        others = [quantity for name, quantity in scalars.items() if name not in listed]
        vectors = {}
        for name, names in parts.items():
            try:
                if not (name and names):
                    raise InputError('it is not declared in the form "U: u, v, w"')
                if unknown := [part for part in names if part not in scalars]:
                    raise InputError(f'there is no array "{unknown[0]}"')
                vectors[name] = vector([scalars[part] for part in names], others, self._locator)
                self.components.update(names)
            except InputError as cause:
                self.warnings.append(f'the vector "{name}" is left out: {cause}')
        return vectors

    def _showable(self) -> Iterator[Item]:
        """The fields, and static arrays that are like them, such as a mask."""
        for name, item in self._items.items():
            if item.rows is not None:
                if item.is_lossy or name in self._view.chosen:
                    yield item
            elif item.dtype.kind in "biufc" and len(item.dims) > 1:
                others = self._items.values()
                if any(o.rows is not None and set(item.dims) <= set(o.dims) for o in others):
                    yield item

    def _entries(self, item: Item) -> Iterator[tuple[str, Quantity]]:
        """The arrays that an item gives, by their plainest names."""
        dimensions = self._locator.dimensions(item)
        split = self._split_axes(item, dimensions)
        space = {axis: each for axis, each in enumerate(dimensions) if axis not in split}
        site = self._locator.locate(item, space)
        for indices in itertools.product(*(range(dimensions[axis].size) for axis in split)):
            picks = dict(zip(split, indices, strict=True))
            layer = Layer(item, self._locator.is_timed(item), picks, site.axes)
            yield _array_name(item.name, picks, split, dimensions), Quantity(site, (layer,))

    def _split_axes(
        self, item: Item, dimensions: Sequence[Dimension]
    ) -> dict[int, list[str] | None]:
        """The axes that are not space, with the names of their entries if they have any."""
        split = {}
        for axis, dimension in enumerate(dimensions):
            names = self._entry_names(*dimension)
            is_named = names is not None and len(names) <= _MOST_NAMES and not mesh_of(item)
            if is_named or axis == getattr(item.data, "variable_axis", None):
                split[axis] = names
        # Of more than three that remain, the shortest are most likely to be components.
        rest = [axis for axis in range(len(dimensions)) if axis not in split]
        rest.sort(key=lambda axis: dimensions[axis].size)
        return dict(sorted((split | dict.fromkeys(rest[:-3])).items()))

    def _entry_names(self, dim: str, size: int) -> list[str] | None:
        for item in self._items.values():
            if item.dtype.kind in "SU" and item.dims[:1] == (dim,):
                values = np.asarray(item.data)
                names = texts(values.reshape(size, -1) if values.dtype == "S1" else values)
                if names.shape == (size,):
                    return [name.strip() for name in names.tolist()]
        return None


def _array_name(
    field: str,
    picks: Mapping[int, int],
    split: Mapping[int, list[str] | None],
    dimensions: Sequence[Dimension],
) -> str:
    """An entry's own name, such as "OH"; without one, the field's and the index, as in "Y_3"."""
    names = [entries[picks[axis]] for axis, entries in split.items() if entries]
    numbers = [
        str(picks[axis])
        for axis, entries in split.items()
        if not entries and dimensions[axis].size > 1
    ]
    return "_".join([*(list(filter(None, names)) or [field]), *numbers])
