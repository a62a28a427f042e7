"""Keeps decoded segments, so that reading step after step decodes each of them once."""

import math
import operator
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Collection
from itertools import filterfalse
from typing import Any

from .. import codec
from ..codec import Decoded
from ..errors import InputError, StorageError
from ..store.catalog import StoredSegment

_CAPACITY = 256 << 20


class Cache:
    """Holds at most `limit` bytes, or one segment if that is larger. Thread-safe.

    Without a limit it holds `_CAPACITY`, and beyond that the segments of the step being read, up to
    a quarter of the machine's memory. Each block of a parallel run has its own, and dropping one
    would mean decoding all its steps again for the next step.
    """

    def __init__(self, path: str, limit: int | None, closed: bool = False) -> None:
        self._path = path
        self._limit = limit
        self._closed = closed
        self._guard = threading.Lock()
        self._entries: OrderedDict[StoredSegment, Decoded] = OrderedDict()
        self._nbytes = 0
        self._decoding: dict[StoredSegment, threading.Lock] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._path, self._limit, self._closed)

    def get(
        self, segment: StoredSegment, spare: Collection[StoredSegment] = (), step: int | None = None
    ) -> Decoded:
        """The decoded segment, for a read that ends at the archive's `step` and needs `spare` too.

        Where one step's blocks do not all fit, dropping the oldest would drop each just before its
        next use. Sparing them keeps as many as do fit.
        """
        self.check_open()
        with self._guard:
            turn = self._decoding.setdefault(segment, threading.Lock())
        with turn:  # threads that want the same segment wait for the first to decode it
            try:
                with self._guard:
                    if segment in self._entries:
                        self._entries.move_to_end(segment)
                        return self._entries[segment]
                decoded = decode(segment)
                with self._guard:
                    self._keep(segment, decoded, spare, step)
                return decoded
            finally:
                with self._guard:
                    self._decoding.pop(segment, None)

    def check_open(self) -> None:
        if self._closed:
            raise InputError(f"{self._path} has been closed. Read inside the with block.")

    def close(self) -> None:
        with self._guard:
            self._closed = True
            self._entries.clear()
            self._nbytes = 0

    def _keep(
        self,
        segment: StoredSegment,
        decoded: Decoded,
        spare: Collection[StoredSegment],
        step: int | None,
    ) -> None:
        def is_current(other: StoredSegment) -> bool:
            return step is not None and other.label.steps[0] <= step <= other.label.steps[-1]

        limit = self._limit
        if limit is None:
            limit = _CAPACITY
            if is_current(segment):
                self._shrink(limit - decoded.nbytes, lambda s: s in spare or is_current(s))
                limit = max(limit, _machine_memory() // 4)
        self._shrink(limit - decoded.nbytes, spare.__contains__)
        fits = not self._entries or self._nbytes + decoded.nbytes <= limit
        if fits and segment not in self._entries:
            self._entries[segment] = decoded
            self._nbytes += decoded.nbytes

    def _shrink(self, nbytes: int, is_needed: Callable[[StoredSegment], bool]) -> None:
        """Drops the least recently used of the others, until `nbytes` or less are held."""
        while self._nbytes > nbytes:
            victim = next(filterfalse(is_needed, self._entries), None)
            if victim is None:
                return
            self._nbytes -= self._entries.pop(victim).nbytes


def _machine_memory() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def decode(segment: StoredSegment) -> Decoded:
    payload, label, field = segment.payload.read(), segment.label, segment.definition
    shape = len(label.steps), *label.count
    match codec.codec_name(payload):
        case "zero":
            needed = 0
        case "tucker":
            ranks = label.ranks if len(label.ranks) == len(shape) else (1,) * len(shape)
            needed = 8 * (math.prod(ranks) + sum(map(operator.mul, shape, ranks)))
        case _:
            needed = math.prod(shape) * field.dtype.itemsize
    if needed > (memory := _machine_memory()):
        raise StorageError(
            f'field "{field.name}": decoding a segment of shape {shape} takes {needed} bytes, and '
            f"this machine has {memory}. Read it on a larger one."
        )
    mask = None if segment.mask is None else segment.mask.read()
    return codec.decode(payload, mask, shape=shape, dtype=field.dtype, missing=field.missing)
