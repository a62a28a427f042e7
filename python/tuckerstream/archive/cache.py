"""Keeps decoded segments, so that reading step after step decodes each of them once."""

import functools
import os
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Collection
from typing import Any

from .. import codec
from ..codec import Decoded
from ..errors import InputError, StorageError
from ..store.catalog import StoredSegment
from .crop import Crop, CroppedDecoded, unwrap
from .foreign import for_this_machine

_CAPACITY = 256 << 20


class Cache:
    """Holds at most `limit` bytes, or one segment if that is larger. Thread-safe.

    Without a limit it holds `_CAPACITY`, and beyond that the segments of the step being read, up to
    a quarter of the machine's memory. Each block of a parallel run has its own, and dropping one
    would mean decoding all its steps again for the next step.

    Attributes:
        threads: how many one read may use.
    """

    _latest: StoredSegment | None  # of the last `get`

    def __init__(
        self, path: str, limit: int | None, threads: int = 1, closed: bool = False
    ) -> None:
        self._path = path
        self._limit = limit
        self.threads = threads
        self._closed = closed
        self.reset()
        _caches.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._path, self._limit, self.threads, self._closed)

    def __contains__(self, segment: StoredSegment) -> bool:
        return segment in self._entries

    def get(
        self, segment: StoredSegment, spare: Collection[StoredSegment] = (), step: int | None = None
    ) -> Decoded:
        """The decoded segment, for a read that ends at the archive's `step` and needs `spare` too.

        Where one step's blocks do not all fit, dropping the oldest would drop each just before its
        next use. Sparing them keeps as many as do fit.
        """
        self.check_open()
        with self._guard:
            self._measure_latest()
            turn = self._decoding.setdefault(segment, threading.Lock())
        with turn:  # threads that want the same segment wait for the first to decode it
            try:
                with self._guard:
                    decoded = self._entries.get(segment)
                if decoded is None:
                    decoded = decode(segment)
                with self._guard:
                    self._entries[segment] = decoded
                    self._entries.move_to_end(segment)
                    self._latest = segment
                    self._fit(segment, spare, step)
                return decoded
            finally:
                with self._guard:
                    self._decoding.pop(segment, None)

    def account(
        self, segment: StoredSegment, spare: Collection[StoredSegment] = (), step: int | None = None
    ) -> None:
        """Keeps the limit after a read, in which a segment that decodes lazily may have grown."""
        with self._guard:
            if segment in self._entries:
                self._fit(segment, spare, step)

    def account_latest(self) -> None:
        """The same after an analysis, each of whose `get`s has measured the segment before it."""
        with self._guard:
            if self._entries:
                self._measure_latest()
                self._fit(next(reversed(self._entries)), (), None)

    def reset(self) -> None:
        """Starts empty, and with new locks."""
        self._guard = threading.Lock()
        self._decoding: dict[StoredSegment, threading.Lock] = {}
        self._entries: OrderedDict[StoredSegment, Decoded] = OrderedDict()
        self._sizes: dict[StoredSegment, int] = {}  # as last measured
        self._nbytes = 0
        self._latest = None
        # Known since a search for an entry to drop found none, which need not be repeated:
        self._common_step: int | None = None  # all entries have this step
        self._all_spared: Collection[StoredSegment] = ()  # all entries are among these

    def check_open(self) -> None:
        if self._closed:
            raise InputError(f"{self._path} has been closed. Read inside the with block.")

    def close(self) -> None:
        with self._guard:
            self._closed = True
            self._entries.clear()
            self._sizes.clear()
            self._nbytes = 0

    def _measure_latest(self) -> None:
        """Whoever got it has read from it since."""
        if self._latest is not None and self._latest in self._entries:
            self._measure(self._latest)

    def _measure(self, segment: StoredSegment) -> None:
        size = self._entries[segment].nbytes
        self._nbytes += size - self._sizes.get(segment, 0)
        self._sizes[segment] = size

    def _fit(
        self, segment: StoredSegment, spare: Collection[StoredSegment], step: int | None
    ) -> None:
        """Makes room for an entry, or drops it if that would take the room of those to spare."""
        self._measure(segment)
        if not _has_step(segment, self._common_step):
            self._common_step = None
        if segment not in self._all_spared:
            self._all_spared = ()
        all_spared = bool(spare) and spare is self._all_spared
        limit = self._limit
        if limit is None:
            limit = _CAPACITY
            if self._nbytes > limit and _has_step(segment, step):
                if step != self._common_step and not all_spared:
                    self._shrink(limit, lambda other: _has_step(other, step) or other in spare)
                    if self._nbytes > limit and all(_has_step(e, step) for e in self._entries):
                        self._common_step = step
                limit = max(limit, _machine_memory() // 4)
        if self._nbytes > limit and not all_spared:
            self._shrink(limit, lambda other: other in spare or other == segment)
            if self._nbytes > limit and segment in spare:
                self._all_spared = spare
        if self._nbytes > limit and len(self._entries) > 1:
            self._drop(segment)

    def _shrink(self, nbytes: int, is_needed: Callable[[StoredSegment], bool]) -> None:
        """Drops the least recently used of the others, until `nbytes` or less are held.

        One that is needed counts as used, so that the next search does not begin with it again.
        """
        for _ in range(len(self._entries)):
            if self._nbytes <= nbytes:
                return
            oldest = next(iter(self._entries))
            if is_needed(oldest):
                self._entries.move_to_end(oldest)
            else:
                self._drop(oldest)

    def _drop(self, segment: StoredSegment) -> None:
        del self._entries[segment]
        self._nbytes -= self._sizes.pop(segment)


def _has_step(segment: StoredSegment, step: int | None) -> bool:
    return step is not None and segment.label.steps[0] <= step <= segment.label.steps[-1]


def _reset_all() -> None:
    """A forked child lacks the threads that held the locks, or were halfway through decoding."""
    for cache in _caches:
        cache.reset()


_caches: weakref.WeakSet[Cache] = weakref.WeakSet()
os.register_at_fork(after_in_child=_reset_all)


@functools.cache
def _machine_memory() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def decode(segment: StoredSegment) -> Decoded:
    field = segment.definition
    payload, shape, crop = read_payload(segment)
    _check_memory(segment, payload, shape)
    mask = None if segment.mask is None else segment.mask.read()
    whole = codec.decode(payload, mask, shape=shape, dtype=field.dtype, missing=field.missing)
    whole = for_this_machine(whole, field, shape)
    return whole if crop is None else CroppedDecoded(whole, crop)


def read_payload(segment: StoredSegment) -> tuple[bytes, tuple[int, ...], Crop | None]:
    """The codec's payload, the shape that it decodes to, and the segment's crop if it has one."""
    shape = len(segment.label.steps), *segment.label.count
    payload, crop = unwrap(segment.payload.read(), shape)
    return payload, shape if crop is None else crop.shape, crop


def _check_memory(segment: StoredSegment, payload: bytes, shape: tuple[int, ...]) -> None:
    """Refuses a segment that would not fit this machine once decoded."""
    field = segment.definition
    needed = codec.decoded_bytes(payload, shape, field.dtype, segment.label.ranks)
    if needed > (memory := _machine_memory()):
        raise StorageError(
            f'field "{field.name}": decoding a segment of shape {shape} takes {needed} bytes, and '
            f"this machine has {memory}. Read it on a larger one."
        )
