"""Keeps decoded segments, so that reading step after step decodes each of them once."""

import math
import operator
import os
import threading
from collections import OrderedDict
from collections.abc import Collection
from typing import Any

from .. import codec
from ..codec import Decoded
from ..errors import InputError, StorageError
from ..store.catalog import StoredSegment


class Cache:
    """Holds at most `capacity` bytes, or one segment if that is larger. Thread-safe."""

    def __init__(self, path: str, capacity: int, closed: bool = False) -> None:
        self._path = path
        self._capacity = capacity
        self._closed = closed
        self._guard = threading.Lock()
        self._entries: OrderedDict[StoredSegment, tuple[Decoded, int]] = OrderedDict()
        self._nbytes = 0
        self._decoding: dict[StoredSegment, threading.Lock] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._path, self._capacity, self._closed)

    def get(self, segment: StoredSegment, spare: Collection[StoredSegment] = ()) -> Decoded:
        """The decoded segment. None of `spare` is dropped to make room for it.

        Where one step's blocks do not all fit, dropping the oldest would drop each just before its
        next use. Sparing them keeps as many as do fit.
        """
        self.check_open()
        with self._guard:
            turn = self._decoding.setdefault(segment, threading.Lock())
        with turn:  # threads that want the same segment wait for the first to decode it
            try:
                with self._guard:
                    entry = self._entries.get(segment)
                decoded = entry[0] if entry else decode(segment)
                with self._guard:
                    self._keep(segment, decoded, spare)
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
        self, segment: StoredSegment, decoded: Decoded, spare: Collection[StoredSegment]
    ) -> None:
        self._drop(segment)
        size = decoded.nbytes
        while self._entries and self._nbytes + size > self._capacity:
            victim = next((other for other in self._entries if other not in spare), None)
            if victim is None:
                return
            self._drop(victim)
        self._entries[segment] = decoded, size
        self._nbytes += size

    def _drop(self, segment: StoredSegment) -> None:
        if segment in self._entries:
            self._nbytes -= self._entries.pop(segment)[1]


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
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if needed > memory:
        raise StorageError(
            f'field "{field.name}": decoding a segment of shape {shape} takes {needed} bytes, and '
            f"this machine has {memory}. Read it on a larger one."
        )
    mask = None if segment.mask is None else segment.mask.read()
    return codec.decode(payload, mask, shape=shape, dtype=field.dtype, missing=field.missing)
