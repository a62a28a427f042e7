"""Rebuilds a selection of a field from the segments that it touches."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..codec.basics import extents
from ..errors import DamagedError
from ..store.catalog import Catalog, StoredSegment, read_catalog
from ..store.presence import name_steps
from .cache import Cache
from .segment import naming_damage
from .selection import Axis, overlap

_FAST_CELLS = 1 << 18  # temporaries of this size stay in the processor's cache
_MOST_CELLS = 1 << 22  # and of this size, small beside the result
_AT_ONCE_CELLS = 1 << 27  # of one segment: beyond this, its temporaries cost more than a copy
_ATTEMPTS = 8  # of a read that a running writer keeps overtaking
_FEW_STEPS = 8  # products with fewer rows wait for memory
_WORTH_A_THREAD = 1 << 17  # cells to rebuild or bytes to decode: twice as long as starting one
_Result = TypeVar("_Result")


def steps_at_once(cells: int) -> int:
    """How many steps of this size to rebuild at a time."""
    return max(1, _FAST_CELLS // cells, min(_FEW_STEPS, _MOST_CELLS // cells))


class Assembler:
    def __init__(self, catalog: Catalog, name: str, cache: Cache) -> None:
        self.field = catalog.fields[name]
        self.cache = cache
        self._origin = catalog.path, catalog.sessions

    def following_the_writer(self, action: Callable[[], _Result]) -> _Result:
        """Tries again if a running writer has moved provisional steps that `action` needs."""
        for _ in range(_ATTEMPTS - 1):
            field = self.field
            try:
                return action()
            except DamagedError:
                if not field.is_superseded():
                    raise
                self.field = read_catalog(*self._origin).fields.get(field.definition.name, field)
        return action()

    def read(self, axes: tuple[Axis, ...]) -> NDArray[Any]:
        """The outer product of `axes`, time first."""
        self.cache.check_open()
        shape = tuple(map(len, axes))
        if not math.prod(shape):
            return np.empty(shape, self.field.definition.dtype)
        pieces = self.cover(axes)
        last = int(self.field.steps[axes[0][-1]])
        few = shape[0] <= steps_at_once(math.prod(shape[1:]))
        if len(pieces) == 1 and (few or math.prod(shape) <= _AT_ONCE_CELLS):
            [(segment, (_, source))] = pieces.items()
            with naming_damage(segment):
                values = self.cache.get(segment, step=last).read(source, self.cache.threads)
            self.cache.account(segment, step=last)
            return values
        out = np.zeros(shape, self.field.definition.dtype)

        def fill(segment: StoredSegment, threads: int) -> None:
            target, source = pieces[segment]
            view = out[target]
            rows = np.arange(len(segment.indices))[source[0]]
            stride = steps_at_once(view[0].size)
            with naming_damage(segment):
                decoded = self.cache.get(segment, spare=pieces, step=last)
                for at in range(0, len(rows), stride):
                    some = rows[at : at + stride]
                    view[at : at + stride] = decoded.read((some, *source[1:]), threads)
            self.cache.account(segment, spare=pieces, step=last)

        work = out.size + sum(segment.nbytes for segment in pieces if segment not in self.cache)
        threads = max(min(self.cache.threads, work // _WORTH_A_THREAD), 1)
        workers = min(threads, len(pieces))
        # The last segments get the threads that have run out of others.
        shares = [threads // min(workers, left) for left in range(len(pieces), 0, -1)]
        if workers > 1:
            with ThreadPoolExecutor(workers, "tuckerstream-read") as pool:
                list(pool.map(fill, pieces, shares))
        else:
            list(map(fill, pieces, shares))
        return out

    def cover(
        self, axes: tuple[Axis, ...]
    ) -> dict[StoredSegment, tuple[tuple[slice, ...], tuple[Any, ...]]]:
        """Each touched segment's place in the result and its own index. Refuses to leave a hole."""
        time = axes[0]
        filled = np.zeros(len(time), np.int64)
        pieces = {}
        for segment in self.field.touching(axes):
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
