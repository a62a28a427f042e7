"""Threads that work behind the solver's back."""

import queue
import signal
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")

_FAULTS = {signal.SIGABRT, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGSEGV}


def start_thread(work: Callable[[], None], name: str) -> threading.Thread:
    """A thread that takes none of the host's signals, and does not keep the process alive."""
    thread = threading.Thread(target=work, name=f"tuckerstream-{name}", daemon=True)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, ())  # a handler may raise within the next call
    try:
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals() - _FAULTS)
        thread.start()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return thread


class JobThreads:
    """Runs jobs in the order given. After one has failed, the rest fail likewise without running.

    The standard executors take no jobs once the interpreter has begun to exit, which is just when
    a writer that was left open has to encode its segments.
    """

    def __init__(self, count: int, name: str) -> None:
        self.failure: BaseException | None = None
        self._jobs: queue.SimpleQueue[tuple[Any, ...] | None] = queue.SimpleQueue()
        self._latest: dict[Hashable, threading.Event] = {}  # set when that key's last job ends
        self._threads = [start_thread(self._work, name) for _ in range(count)]

    def submit(self, job: Callable[[], T], key: Hashable = None) -> Future[T]:
        """Jobs with the same `key` do not run at once, since they would need the same memory."""
        future: Future[T] = Future()
        before = None
        if key is not None and len(self._threads) > 1:
            before, self._latest[key] = self._latest.get(key), threading.Event()
            future.add_done_callback(lambda _, done=self._latest[key]: done.set())  # type: ignore[misc]
        self._jobs.put((future, job, before))
        return future

    def stop(self) -> None:
        """Let the running jobs end, and drop those that wait."""
        self.failure = self.failure or RuntimeError("the writer has stopped")
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            thread.join()

    def _work(self) -> None:
        while entry := self._jobs.get():
            self._run(*entry)
            del entry  # or an idle thread would keep a whole segment alive

    def _run(self, future: Future[T], job: Callable[[], T], before: threading.Event | None) -> None:
        if before:
            before.wait()
        if self.failure is None:
            try:
                future.set_result(job())
                return
            except BaseException as error:
                self.failure = self.failure or error
        future.set_exception(self.failure)
