"""Threads that work behind the solver's back."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


class Workers:
    """Runs jobs in the order given. After one has failed, the rest fail likewise without running.

    The standard executors take no jobs once the interpreter has begun to exit, which is just when
    a writer that was left open has to seal its segments.
    """

    def __init__(self, count: int, name: str) -> None:
        self.failure: BaseException | None = None
        self._jobs: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]
        self._jobs = queue.SimpleQueue()
        self._threads = [
            threading.Thread(target=self._work, name=f"tuckerstream-{name}", daemon=True)
            for _ in range(count)
        ]
        for thread in self._threads:
            thread.start()

    def submit(self, job: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        self._jobs.put((future, job))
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

    def _run(self, future: Future[T], job: Callable[[], T]) -> None:
        if self.failure is None:
            try:
                future.set_result(job())
                return
            except BaseException as error:
                self.failure = self.failure or error
        future.set_exception(self.failure)
