"""All that the writer does differently under MPI, as a single process does it.

`MpiCommunicator` overrides these methods. Their docstrings hold for both classes, and the other
modules never ask which one they have, apart from `alone`.
"""

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

from numpy.typing import NDArray

from .. import store
from ..bound import Allowance
from ..errors import StorageError
from ..options import ENVIRONMENT, Options
from ..track import Measure
from .blocks import check_tiling
from .budget import ErrorShares
from .field_block import FieldBlock
from .store_queue import Item, StoreQueue
from .wording import Wording

T = TypeVar("T")
Verdict = TypeVar("Verdict")


class ClosedElsewhere(Exception):
    """Some ranks are closing the writer while the others make another call. All must now close."""


def storage_error(failure: BaseException) -> StorageError:
    """What every later call raises, once the way to the disk has broken."""
    cause = str(failure) if isinstance(failure, StorageError) else f"writing failed: {failure!r}"
    error = StorageError(
        f"{cause.rstrip('.')}. This writer stores nothing more; the steps up to its last flush "
        "are safe, and mode=append goes on from there."
    )
    error.errno = getattr(failure, "errno", None)
    error.__cause__ = failure
    return error


def is_echo(error: BaseException) -> bool:
    """Whether rank 0 has got this error too, so that no other rank need print it."""
    return getattr(error, "_echo", False)


class Communicator:
    """Agrees on each call, and takes records to the disk in the order in which they are sent."""

    rank, size = 0, 1
    alone = True  # no other process takes part, so any thread may flush at any time

    def __init__(self) -> None:
        self.store_queue: StoreQueue | None = None
        self.warnings: list[str] = []  # for `Writer` to issue as the call returns
        self._topics: set[str] = set()
        self._posted: list[Any] = []
        self._session: store.Session | None = None
        self._latest_flush: Future[None] | None = None
        self._interval = math.inf  # seconds between timed flushes
        self._flushed_at = time.monotonic()

    def environment(self) -> str:
        return os.environ.get(ENVIRONMENT, "")

    def open(self, path: str, options: Options) -> store.Plan:
        self._interval = options.flush_seconds or math.inf
        self._session = store.begin(path, options.mode, options.resume_step, 1, options.resume_time)
        self.store_queue = StoreQueue(store.PartWriter(self._session.plan, 0))
        return self._session.plan

    def refuse(self, error: Exception) -> NoReturn:
        """Fail the current collective call on every rank, with this rank's error."""
        raise error

    def warn(self, message: str, topic: str | None = None) -> None:
        """Warn the user, once for each topic, which is by default the message. Not collective.

        Python gets a `UserWarning`, and C and Fortran a line on stderr. Any ranks may warn: rank 0
        speaks for them, at the latest in the next `end_step`, `flush` or `close`.
        """
        topic = topic or message
        if topic not in self._topics:
            self._topics.add(topic)
            self._issue(message, topic)

    def _issue(self, message: str, topic: str) -> None:
        self.warnings.append(message)

    def post(self, item: Any) -> None:
        """Hand something to rank 0, which has it after the next agreement. Not collective."""
        self._posted.append(item)

    def take_posted(self) -> list[Any]:
        posted, self._posted = self._posted, []
        return posted

    def first_given(self, call: str, value: Any) -> Any:
        """The value of the lowest rank that has one, or None."""
        return value

    def check_thread(self) -> None:
        """Warn if MPI forbids calls from this thread. It runs on the caller's own."""

    def mark_shared(self, error: Exception) -> None:
        """Note that every rank has got this error: see `is_echo`."""
        error._echo = self.rank != 0  # type: ignore[attr-defined]

    def agree_on_put(
        self,
        verb: str,
        local: FieldBlock,
        moved: bool,
        replica: NDArray[Any] | None,
        measures: Sequence[Measure],
        wording: Wording,
    ) -> list[Allowance]:
        """Check that the ranks' blocks tile the field, and return an allowance for each measure.

        `moved` says that this rank's block is not that of the field's last step. `replica` is the
        array, if every rank should have the same one.
        """
        if moved and local.block.count != local.block.shape:
            check_tiling([local.block], wording)
        return self.allowances(local.shares, measures)

    def allowances(self, shares: ErrorShares, measures: Sequence[Measure]) -> list[Allowance]:
        """This rank's share of the error, for each measure. The ranks have agreed on the call."""
        return [shares.bound.allowance(m.rms, m.lowest, m.highest) for m in measures]

    def agree_on_step(self, verb: str, flags: Sequence[bool]) -> tuple[bool, list[bool]]:
        """Whether a timed flush is to begin after this step, and whether any rank has each flag."""
        return self.until_flush() <= 0, list(flags)

    def sum(self, numbers: NDArray[Any]) -> NDArray[Any]:
        """The sum over the ranks, which have agreed on the call and on the array's shape."""
        return numbers

    def largest(self, numbers: NDArray[Any]) -> NDArray[Any]:
        """Like `sum`, for the maximum."""
        return numbers

    def decide(self, own: T, judge: Callable[[list[T]], Verdict]) -> Verdict:
        """Rank 0 judges the values of all ranks, and all get its verdict or its error."""
        return judge([own])

    @contextmanager
    def together(self, call: str) -> Iterator[None]:
        """If the body of the `with` fails on any rank, it fails on all."""
        try:
            yield
        except Exception as error:
            self.refuse(error)
        self.agree(call)

    def agree(self, call: str) -> None:
        """Check that all ranks make this call, and that none has an error."""

    def until_flush(self) -> float:
        """Seconds until a timed flush is due. The clock starts when the last one is complete."""
        if self._flushing():
            return self._interval
        return self._flushed_at + self._interval - time.monotonic()

    def send(self, item: Item) -> Future[Any] | None:
        """Queue a final record. The future ends when its window no longer takes up memory."""
        assert self.store_queue
        return self.store_queue.write([item])

    def begin_flush(self, steps: int, provisional: Sequence[Item]) -> None:
        """Start to make so many steps durable. `provisional` has those of the open windows."""
        assert self.store_queue
        self._latest_flush = self.store_queue.commit(steps, provisional)
        self._restart_clock()
        self._latest_flush.add_done_callback(self._restart_clock)

    def flush(self, steps: int, provisional: Sequence[Item]) -> None:
        """Like `begin_flush`, but return only once the steps are durable."""
        self.begin_flush(steps, provisional)
        self._await(self._latest_flush)

    def meet_to_close(self, patient: bool) -> bool:
        """Whether all ranks have come to close. Unless `patient`, it gives up after a while."""
        return True

    def close(self, steps: int) -> None:
        assert self.store_queue
        self._await(self.store_queue.close(steps))

    def release(self) -> None:
        """Give up the threads, the worker and the lock, whatever has happened."""
        try:
            if self.store_queue:
                self.store_queue.release()
        finally:
            if self._session:
                self._session.release()

    def _flushing(self) -> bool:
        return self._latest_flush is not None and not self._latest_flush.done()

    def _restart_clock(self, *_: object) -> None:
        self._flushed_at = time.monotonic()

    def _await(self, job: Future[None] | None) -> None:
        if job is not None:
            wait([job])
            if failure := job.exception():
                raise storage_error(failure)
