"""The arrays that ParaView lists: scalars, and vectors whose components are brought together."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ..view import Array
from .grids import Layer
from .sites import Dimension, Locator, Site


@dataclass(frozen=True, eq=False)
class Quantity:
    site: Site
    layers: tuple[Layer | None, ...]  # a scalar's one, or a vector's x, y and z. None is zero

    @property
    def first(self) -> Layer:
        return next(filter(None, self.layers))

    @property
    def levels(self) -> int:
        """Above 1, it is shown on the refined mesh, and its site is that of level 0."""
        return min(getattr(layer.item.data, "levels", 1) for layer in self.layers if layer)

    def read(self, step: int, spans: Sequence[slice]) -> Array:
        """On the grid's points in `spans`, or in the cells between them."""
        cuts = self.site.grid.cells(spans) if self.site.in_cells else spans
        return self.gather(lambda layer: layer.read(step, cuts))

    def gather(self, read: Callable[[Layer], Array]) -> Array:
        """A vector's components are along a last axis."""
        if len(self.layers) == 1:
            return read(self.first)
        parts = [np.uint8(0) if layer is None else read(layer) for layer in self.layers]
        return np.stack(np.broadcast_arrays(*parts), -1)


def vector(parts: Sequence[Quantity], scalars: Collection[Quantity], locator: Locator) -> Quantity:
    """The components `parts` on one site: among `scalars` if they are staggered around those."""
    running = [d for d, axis in enumerate(parts[0].site.axes) if axis is not None]
    if any(part.first.item.dtype.kind == "c" for part in parts):
        raise InputError("a component is complex")
    if any(_absent(part.site) != _absent(parts[0].site) for part in parts):
        raise InputError("its components do not run along the same directions")
    # Two components in a plane are those within it, whichever plane that is.
    directions = running if len(parts) == len(running) else range(len(parts))
    components = dict(zip(directions, parts, strict=True))
    site = _common_site(components, scalars, locator)
    layers: list[Layer | None] = [None] * max(len(parts), 3)
    for direction, part in components.items():
        places = tuple(_places(part.site, site, along) for along in range(3))
        layers[direction] = replace(part.first, places=places)
    return Quantity(site, tuple(layers))


def _absent(site: Site) -> list[bool]:
    return [axis is None for axis in site.axes]


def _common_site(
    components: dict[int, Quantity], scalars: Collection[Quantity], locator: Locator
) -> Site:
    """The centres, along each direction, are where the scalars are, or else the other components:
    on a staggered grid, only u is off the centres along x.
    """
    centred: list[Dimension | None] = []
    for along in range(3):
        usual = {scalar.site.dimensions[along] for scalar in scalars}
        ranked = [
            (part.site.dimensions[along] not in usual, direction == along, direction)
            for direction, part in components.items()
        ]
        centred.append(components[min(ranked)[-1]].site.dimensions[along])
    for quantity in (*components.values(), *scalars):
        if quantity.site.dimensions == tuple(centred):
            return quantity.site
    first = next(iter(components.values()))
    space = {a: d for a, d in zip(first.site.axes, centred, strict=True) if a is not None and d}
    site = locator.locate(first.first.item, dict(sorted(space.items())))
    if site.dimensions != tuple(centred):
        raise InputError("the names of its components' axes disagree about x, y and z")
    return site


def _places(source: Site, target: Site, direction: int) -> Array | None:
    """The target's entries as fractional indices of the source's; None if they are the same."""
    own, wanted = source.dimensions[direction], target.dimensions[direction]
    if own is None or wanted is None or own == wanted or own.size == wanted.size == 1:
        return None
    if abs(own.size - wanted.size) <= 1 < own.size:
        known, asked = source.line(direction), target.line(direction)
        if known is None or asked is None:
            shift = (own.size - wanted.size) / 2  # one face more than cells, or the inner ones
            return np.arange(wanted.size) + shift if shift else None
        if np.array_equal(known, asked):
            return None
        if known[0] > known[-1]:
            known, asked = -known, -asked
        # A periodic solver leaves a face out, so a centre may lie beyond the first or the last.
        known = np.pad(known, 1, "reflect", reflect_type="odd")
        if (np.diff(known) > 0).all() and known[0] <= asked.min() and asked.max() <= known[-1]:
            return np.asarray(np.interp(asked, known, np.arange(-1, own.size + 1)))
    raise InputError(
        f'the {own.size} entries along "{own.name}" are not staggered around the '
        f'{wanted.size} along "{wanted.name}"'
    )
