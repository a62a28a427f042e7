"""A writer rank's way to the disk: one thread that feeds its part of the archive, in order."""

import collections
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, wait

from ..store import PartWriter
from ..store.records import Record, SegmentRecord
from .background import Workers

Item = Record | Future[SegmentRecord]
"""A record, or a segment that is being sealed."""


def records(items: Iterable[Item]) -> list[Record]:
    """Wait until all are sealed."""
    return [item.result() if isinstance(item, Future) else item for item in items]


class Outlet:
    """Each method queues its work and returns a future; a failure is also kept in `failure`."""

    def __init__(self, part: PartWriter) -> None:
        self.nbytes = part.nbytes
        self._part = part
        self._thread = Workers(1, "store")
        self._queued: collections.deque[tuple[Future[None], int]] = collections.deque()
        self._queued_bytes = 0
        self._closed = False

    @property
    def failure(self) -> BaseException | None:
        return self._thread.failure

    def write(self, items: Sequence[Item]) -> Future[None]:
        return self._submit(lambda: self._part.write(records(items)))

    def write_within(self, sealed: Sequence[Record], limit: int) -> None:
        """Like `write`, but first wait until no more than `limit` bytes are queued."""
        while self._queued and (self._queued_bytes > limit or self._queued[0][0].done()):
            future, size = self._queued.popleft()
            wait([future])
            self._queued_bytes -= size
        size = sum(len(each.payload) for each in sealed if isinstance(each, SegmentRecord))
        self._queued.append((self.write(sealed), size))
        self._queued_bytes += size

    def commit(self, steps: int, provisional: Sequence[Item]) -> Future[None]:
        return self._submit(lambda: self._part.commit(steps, records(provisional)))

    def close(self, steps: int) -> Future[None]:
        def close() -> None:
            self._part.close(steps)
            self._closed = True

        return self._submit(close)

    def release(self) -> None:
        """End the thread and the worker. Unless `close` succeeded, the last commit stands."""
        self._thread.stop()
        if not self._closed:
            self._part.abandon()

    def _submit(self, action: Callable[[], None]) -> Future[None]:
        def job() -> None:
            action()
            self.nbytes = self._part.nbytes

        return self._thread.submit(job)
