"""The one plan by which `memory_limit` is kept."""

import threading
from collections.abc import Hashable, Mapping
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

_DEFAULT_LIMIT = 256_000_000
_DEFAULT_STEPS = 8  # of all fields, if those are more
_OVERHEAD = 12_000_000  # BLAS's buffers, gaps in the heap, and segments on their way to the disk
_LEFT_BY_TRIALS = 16_000_000  # that the heap of the solver's thread keeps of the shared room
_SMALL_STREAM = 1 << 20  # bytes that each stream gets first, so that scalars have long windows
_SHARED = 0.3  # of the limit, where there are many streams
_MOST_WAITING = 4  # windows of one stream. More would only make a flush wait longer


class Memory(NamedTuple):
    """One stream's part."""

    own: int = _SMALL_STREAM  # bytes for its windows, and for any work beyond the shared room
    shared: int = 0  # further bytes for the work of encoding, which the streams use in turns
    turn: AbstractContextManager[Any] = nullcontext()  # held by whoever uses those bytes

    def steps(self, held: int, work: int) -> int:
        """How long a window can be, given the bytes to hold a step and to encode it.

        There is room for one step more, which the solver may put while the window is encoded.
        """
        return min(self.own // held - 1, (self.own + self.shared - held) // (held + work))

    def room(self, held: int) -> int:
        """For the work of encoding a window, if the stream holds so many bytes."""
        return self.own + self.shared - held

    def less(self, held: int, work: int) -> "Memory":
        """What is left after so many bytes for holding and for encoding."""
        own = self.own - held - max(0, work - self.shared)
        return Memory(own, max(0, self.shared - work), self.turn)


class MemoryPlan:
    """Divides the limit among the streams, and makes the solver wait where a part is used up."""

    def __init__(self, limit: int | None, threads: int) -> None:
        self._limit, self._threads = limit, threads
        # The encoding threads take one for each job, and the solver's to choose an encoder.
        self.turn = threading.Semaphore(threads)
        self._waiting: dict[Hashable, list[tuple[Future[Any], int]]] = {}

    def divide(self, sizes: Mapping[Any, int]) -> dict[Any, Memory]:
        """A part for each stream, in proportion to the bytes of its step.

        Only `threads` windows are encoded at once, so many streams do better with room in common.
        """
        if not sizes:
            return {}
        step = max(sum(sizes.values()), 1)
        limit = self._limit or max(_DEFAULT_LIMIT, _DEFAULT_STEPS * step)
        sharing = max(0, step - self._threads * max(sizes.values())) / step
        limit -= max(limit // 8, min(limit // 3, _OVERHEAD + int(sharing * _LEFT_BY_TRIALS)))
        floor = min(_SMALL_STREAM, limit // (16 * len(sizes)))
        shared = int(_SHARED * limit * sharing)
        rest = limit - shared - floor * len(sizes)
        turn = self.turn if shared else nullcontext()
        return {
            stream: Memory(floor + rest * size // step, shared // self._threads, turn)
            for stream, size in sizes.items()
        }

    def admit(self, key: Hashable, job: Future[Any], claim: int) -> None:
        """Note a window of the stream `key`, which claims so many own bytes until `job` ends."""
        self._waiting.setdefault(key, []).append((job, claim))

    def has_waiting(self, key: Hashable) -> bool:
        return bool(self._waiting.get(key))

    def overdue(self, key: Hashable, free: int) -> list[Future[Any]]:
        """The oldest jobs, which must end before the others fit into `free` bytes."""
        waiting = self._waiting[key]
        waiting[:] = [entry for entry in waiting if not entry[0].done()]
        jobs = []
        while waiting and (len(waiting) > _MOST_WAITING or sum(c for _, c in waiting) > free):
            jobs.append(waiting.pop(0)[0])
        return jobs
