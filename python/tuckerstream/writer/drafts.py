"""The provisional segments with which flushes cover an open run."""

from collections.abc import Callable
from concurrent.futures import Future

from ..store.records import SegmentRecord
from ..track import Run

_WORTH_KEEPING = 1 << 20  # numbers: a smaller draft is sealed again with the steps after it

Draft = Future[list[SegmentRecord]]


class Drafts:
    """Large drafts are kept, so that a flush takes time for its new steps alone.

    The final segment is sealed from the run itself, and replaces them all.
    """

    def __init__(self) -> None:
        self._kept: list[Draft] = []
        self._kept_steps = 0
        self._latest: Draft | None = None  # of the other steps, unless one has come since

    def add_step(self) -> None:
        self._latest = None

    def covering(
        self, snapshot: Callable[[int], Run | None], seal: Callable[[Run], Draft]
    ) -> list[Draft]:
        """Drafts that hold each step of the open run once."""
        if self._latest is None and (rest := snapshot(self._kept_steps)) is not None:
            if rest.size < _WORTH_KEEPING:
                self._latest = seal(rest)
            else:
                self._kept.append(seal(rest))
                self._kept_steps += len(rest.steps)
        return self._kept + ([self._latest] if self._latest else [])
