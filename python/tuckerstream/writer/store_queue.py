"""A writer rank's way to the disk: one thread that feeds its part of the archive, in order."""

import collections
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, wait

from ..store import PartWriter, Plan
from ..store.records import Record, SegmentRecord
from .background import JobThreads

_QUEUE_BYTES = 2**24
_RECORD_BYTES = 2**12  # what a record takes up beside its payload, roughly

Item = Record | Future[list[SegmentRecord]]
"""A record, or the segments of a window that is being encoded."""


def records(items: Iterable[Item]) -> list[Record]:
    """Wait until all are encoded."""
    return [r for item in items for r in (item.result() if isinstance(item, Future) else [item])]


class StoreQueue:
    """Each method queues its work and returns a future; a failure is also kept in `failure`."""

    def __init__(self, part: PartWriter) -> None:
        self.nbytes = part.nbytes
        self._part = part
        self._thread = JobThreads(1, "store")
        self._queued: collections.deque[tuple[Future[None], int]] = collections.deque()
        self._queued_bytes = 0

    @property
    def failure(self) -> BaseException | None:
        return self._thread.failure

    def move_start(self, plan: Plan) -> Future[None]:
        return self._submit(lambda: self._part.move_start(plan))

    def write(self, items: Sequence[Item]) -> Future[None]:
        return self._submit(lambda: self._part.write(records(items)))

    def write_in_turn(self, record: Record) -> None:
        """Like `write`, but first wait for the disk if much is queued already."""
        while self._queued and (self._queued_bytes > _QUEUE_BYTES or self._queued[0][0].done()):
            future, size = self._queued.popleft()
            wait([future])
            self._queued_bytes -= size
        size = _RECORD_BYTES + (len(record.payload) if isinstance(record, SegmentRecord) else 0)
        self._queued.append((self.write([record]), size))
        self._queued_bytes += size

    def commit(self, steps: int, provisional: Sequence[Item]) -> Future[None]:
        return self._submit(lambda: self._part.commit(steps, records(provisional)))

    def close(self, steps: int) -> Future[None]:
        return self._submit(lambda: self._part.close(steps))

    def release(self) -> None:
        """End the thread and the worker. Unless `close` succeeded, the last commit stands."""
        self._thread.stop()
        self._part.abandon()

    def _submit(self, action: Callable[[], None]) -> Future[None]:
        def job() -> None:
            action()
            self.nbytes = self._part.nbytes

        return self._thread.submit(job)
