"""The Tucker model that a tiled payload holds. The compiled decoder reads its cells."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...tucker import Tucker
from ...tucker.linalg import Array
from ..basics import Box, coded_axes
from ..decoded import BandedFactor, NativeDecoded, reporting_damage
from .layout import tile_extents


class TiledDecoded(NativeDecoded):
    def tile_models(self) -> Iterator[tuple[Box, Tucker]]:
        exponent, time, axes = self._factors()
        shape = self._stored.shape[1:]
        for tile in itertools.product(*map(enumerate, axes)):
            with reporting_damage():
                core = self._reader.tile_core([number for number, _ in tile])
            sides = dict(zip(coded_axes(shape), (side for _, (side, _) in tile), strict=True))
            factors = [time[:, : len(core)], *(factor for _, (_, factor) in tile)]
            box = tuple(sides.get(axis, slice(0, 1)) for axis in range(len(shape)))
            yield box, self._in_physical_units(exponent, core, factors)

    def banded_model(self) -> tuple[Array, Array, list[BandedFactor]]:
        steps, *shape = self._stored.shape
        core, time = np.zeros(self._stored.shape), np.zeros((steps, steps))
        factors: list[Any] = [None] * len(shape)
        for box, model in self.tile_models():
            rank = len(model.core)
            core[:rank, *box], time[:, :rank] = model.core, model.factors[0]
            for axis, (side, block) in enumerate(zip(box, model.factors[1:], strict=True)):
                if factors[axis] is None:  # the first tile is among the widest
                    rows = np.zeros((shape[axis], len(block)))
                    factors[axis] = BandedFactor(rows, np.zeros(shape[axis], np.int64))
                factors[axis].rows[side, : len(block)] = block
                factors[axis].offsets[side] = side.start
        return core, time, factors

    def model(self) -> Tucker:
        core, time, banded = self.banded_model()
        return Tucker(core, (time, *map(_in_full, banded)))

    def _factors(self) -> tuple[int, Array, list[list[tuple[slice, Array]]]]:
        """The exponent, the time factor, and along each axis the tiles' sides and factors."""
        exponent, tiles, time, stored = self._reader.tiled_factors()
        columns, axes = iter(stored), []
        for length, count in zip(self._coded[1:], tiles, strict=True):
            factors = {extent: next(columns).T for extent in tile_extents(length, count)}
            starts = [k * (length // count) + min(k, length % count) for k in range(count + 1)]
            axes.append([(slice(a, b), factors[b - a]) for a, b in itertools.pairwise(starts)])
        return exponent, time, axes


def _in_full(factor: BandedFactor) -> Array:
    length, width = factor.rows.shape
    full = np.zeros((length, length + width))
    np.put_along_axis(full, factor.offsets[:, None] + np.arange(width), factor.rows, axis=1)
    return full[:, :length]
