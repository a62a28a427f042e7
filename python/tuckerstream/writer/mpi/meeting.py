"""How the ranks find out, in one small reduction, whether a collective call can go ahead."""

import time
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from ...errors import Error, InputError
from .. import budget
from ..communicator import ClosedElsewhere
from ..interrupts import on_caller
from .relay import RelayedComm

CLOSE = "close"
NUMBERS = budget.TERMS + 1
"""How many numbers a call may have summed, in the same message."""

_HEADER = 6
_POLL_SECONDS = 0.002

_SAME_CALLS = (
    "Every rank makes the same calls in the same order, with the same options, types and global "
    "shapes. Give each block its start and global shape, even an empty one; without them, every "
    "rank must pass the same values. Threads that put must keep one order on all ranks."
)


class Meetings:
    """Every collective call begins with a meeting, and every meeting is the same reduction.

    So a rank that has failed, or has gone on to another call, still meets the others, and they all
    come away with the same verdict.
    """

    def __init__(self, comm: RelayedComm) -> None:
        self._comm = comm
        self._size = comm.size
        self._mine = np.zeros(_HEADER + NUMBERS)
        self._sums = np.zeros(_HEADER + NUMBERS)
        self._request: MPI.Request | None = None

    def meet(
        self, call: str, numbers: Sequence[float] = (), error: Exception | None = None
    ) -> list[float]:
        """The sums of `numbers`, if all ranks make this `call` and none has an `error`."""
        if self._request is None:
            self._fill_in(call, numbers, error)
            # Always the kind that can be polled, since that matches no blocking reduction.
            self._comm.sum_and_wait(self._mine, self._sums)
        else:
            on_caller(self._request.Wait)
            self._request = None
        failed, closing, *moments = map(int, self._sums[:_HEADER].tolist())
        if 0 < closing < self._size:
            closer, _ = self.first(call == CLOSE, None)
            other, doing = self.first(call != CLOSE, call)
            raise ClosedElsewhere(
                f"rank {closer} closed the writer while rank {other} was in {doing}. It is now "
                "closed on every rank, with the ended steps stored. Close it on all ranks together."
            )
        if failed:
            raise self._shared(error, failed)
        # Numbers are all equal exactly if their variance is 0.
        if any(x * x != self._size * xx for x, xx in (moments[:2], moments[2:])):
            first = self._comm.bcast(call)
            other, doing = self.first(call != first, call)
            raise InputError(
                f"the ranks disagree, and nothing was done: rank 0 is in {first}, but "
                f"rank {other} is in {doing}. {_SAME_CALLS}"
            )
        return self._sums[_HEADER : _HEADER + len(numbers)].tolist()

    def others_come(self, seconds: float) -> bool:
        """Wait a while for the others, in order to close. The next meeting must be for that."""
        if self._request is None:
            self._fill_in(CLOSE, (), None)
            self._request = self._comm.Iallreduce(self._mine, self._sums)
        deadline = time.monotonic() + seconds
        while not on_caller(self._request.Test):
            if time.monotonic() > deadline:
                return False
            time.sleep(_POLL_SECONDS)
        return True

    def _fill_in(self, call: str, numbers: Sequence[float], error: Exception | None) -> None:
        # In halves, so that the sums of squares are exact for up to two million ranks.
        high, low = divmod(zlib.crc32(call.encode(errors="replace")), 2**16)
        header = [error is not None, call == CLOSE, high, high * high, low, low * low]
        self._mine[:] = [*header, *numbers, *[0.0] * (NUMBERS - len(numbers))]

    def first(self, concerned: bool, value: Any) -> tuple[int, Any]:
        """The lowest rank that is concerned, and its value."""
        rank = self._comm.allreduce(self._comm.rank if concerned else self._size, MPI.MIN)
        return rank, self._comm.bcast(value, rank)

    def _shared(self, error: Exception | None, failed: int) -> Exception:
        """The error of the lowest rank that has one, in a form that every rank can rebuild."""
        parts: tuple[type[Exception], str, int | None] = (Error, repr(error), None)
        if isinstance(error, Error):
            parts = (type(error), str(error), getattr(error, "errno", None))
        elif isinstance(error, MemoryError):
            parts = (MemoryError, f"out of memory. {error}", None)
        rank, (kind, message, errno) = self.first(error is not None, parts)
        others = f" and {failed - 1} more" if failed > 1 else ""
        shared = kind(message if failed == self._size == 1 else f"rank {rank}{others}: {message}")
        if isinstance(shared, OSError):
            shared.errno = errno
        shared.__cause__ = error
        return shared
