"""Rebuilds a selection of a field from the segments that it touches."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..codec.basics import extents
from ..errors import DamagedError
from ..store.catalog import StoredField, StoredSegment
from ..store.presence import name_steps
from .cache import Cache
from .segment import naming_damage
from .selection import Axis, overlap

_FAST_CELLS = 1 << 18  # temporaries of this size stay in the processor's cache
_MOST_CELLS = 1 << 22  # and of this size, small beside the result
_FEW_STEPS = 8  # products with fewer rows wait for memory


def steps_at_once(cells: int) -> int:
    """How many steps of this size to rebuild at a time."""
    return max(1, _FAST_CELLS // cells, min(_FEW_STEPS, _MOST_CELLS // cells))


class Assembler:
    def __init__(self, field: StoredField, cache: Cache) -> None:
        self.field = field
        self.cache = cache
        self._starts = np.array([segment.indices.start for segment in field.segments], np.int64)
        self._reach = np.maximum.accumulate(
            np.array([segment.indices.stop for segment in field.segments], np.int64)
        )

    def during(self, first: int, last: int) -> list[StoredSegment]:
        """The segments with a step from `first` to `last`."""
        low, high = (
            self._reach.searchsorted(first, "right"),
            self._starts.searchsorted(last, "right"),
        )
        return [s for s in self.field.segments[low:high] if s.indices.stop > first]

    def read(self, axes: tuple[Axis, ...]) -> NDArray[Any]:
        """The outer product of `axes`, time first."""
        self.cache.check_open()
        shape = tuple(map(len, axes))
        if not math.prod(shape):
            return np.empty(shape, self.field.definition.dtype)
        pieces = self.cover(axes)
        last = int(self.field.steps[axes[0][-1]])
        if len(pieces) == 1 and shape[0] <= steps_at_once(math.prod(shape[1:])):
            [(segment, (_, source))] = pieces.items()
            with naming_damage(segment):
                return self.cache.get(segment, step=last).read(source)
        out = np.zeros(shape, self.field.definition.dtype)
        for segment, (target, source) in pieces.items():
            view = out[target]
            rows = np.arange(len(segment.indices))[source[0]]
            stride = steps_at_once(view[0].size)
            with naming_damage(segment):
                decoded = self.cache.get(segment, spare=pieces, step=last)
                for at in range(0, len(rows), stride):
                    view[at : at + stride] = decoded.read((rows[at : at + stride], *source[1:]))
        return out

    def cover(
        self, axes: tuple[Axis, ...]
    ) -> dict[StoredSegment, tuple[tuple[slice, ...], tuple[Any, ...]]]:
        """Each touched segment's place in the result and its own index. Refuses to leave a hole."""
        time = axes[0]
        filled = np.zeros(len(time), np.int64)
        pieces = {}
        for segment in self.during(time[0], time[-1]):
            starts = (segment.indices.start, *segment.label.start)
            counts = (len(segment.indices), *segment.label.count)
            pairs = list(filter(None, map(overlap, axes, starts, counts)))
            if len(pairs) == len(axes) == len(starts):
                target, source = zip(*pairs, strict=True)
                filled[target[0]] += math.prod(extents(target[1:]))
                pieces[segment] = target, source
        holes = filled != math.prod(map(len, axes[1:]))
        if holes.any():
            raise self.lost(np.asarray(time)[holes])
        return pieces

    def lost(self, indices: NDArray[np.int64]) -> DamagedError:
        return DamagedError(
            f'field "{self.field.definition.name}": {name_steps(indices)} lost. '
            "The archive's `damage` says why; its other steps can be read."
        )
