"""Keeps the host's signal handlers out of code that must not stop halfway, without replacing any.

Python runs a handler on the main thread, between any two bytecodes, and the handler may raise. So
such code runs on a thread of ours, and the caller only waits for it. Each thing that the caller
does meanwhile is one call into C, which no handler can split, and is harmless if it is repeated.
"""

import operator
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

from ..errors import Error
from .background import start_thread

T = TypeVar("T")
_Outcome = list[tuple[Any, BaseException | None]]  # empty until there is a result or an error

_INSISTENCE = 1.0  # seconds after the first signal, from which another one ends the wait
_here = threading.local()  # its `owner` is set on the thread of a CallThread


class CallThread:
    """Runs one writer's calls, in order. Callers take turns, but a handler may call within a call.

    The caller touches only `SimpleQueue` and lists, which are written in C. A `Future` or an
    `Event` can be left locked by a handler that raises.
    """

    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Callable[[], Any], _Outcome] | None] = SimpleQueue()
        self._bell: SimpleQueue[None] = SimpleQueue()  # tells the caller to look again
        self._errand: Callable[[], None] | None = None  # the latest, for the caller to do
        self._latest: _Outcome = [(None, None)]
        self._ended = False
        start_thread(self._work, "calls")

    @property
    def idle(self) -> bool:
        return bool(self._latest)

    @property
    def is_current(self) -> bool:
        return getattr(_here, "owner", None) is self

    def run(self, job: Callable[[], T]) -> T:
        """Do all of `job` or none of it. What a handler raises meanwhile is raised afterwards.

        If a handler raises again much later, the wait ends, so that a user can get past a disk that
        hangs. The job then goes on, and the next one waits for it.
        """
        outcome: _Outcome = []
        submit = _once(self._jobs.put, (job, outcome))
        interrupt, since = None, 0.0
        while not (outcome or self._ended):
            try:
                self._latest = outcome
                next(submit, None)
                while not (outcome or self._ended):
                    if errand := self._errand:
                        errand()
                    self._bell.get()
            except BaseException as error:
                if interrupt is None:
                    interrupt, since = error, time.monotonic()
                elif time.monotonic() - since > _INSISTENCE:
                    raise
        # If a handler made this call, it may have taken the ring that the interrupted call awaits.
        self._bell.put(None)
        if interrupt is not None:
            raise interrupt
        return _unwrap(outcome) if outcome else job()

    def stop(self) -> None:
        """End the thread after the jobs so far. Later ones run on the caller's."""
        self._jobs.put(None)

    def _work(self) -> None:
        _here.owner = self
        while entry := self._jobs.get():
            job, outcome = entry
            try:
                outcome.append((job(), None))
            except BaseException as error:
                outcome.append((None, error))
            del entry, job, outcome  # or an idle thread would keep the solver's array alive
            self._bell.put(None)
        self._ended = True
        self._bell.put(None)

    def _ask_caller(self, function: Callable[[], T]) -> T:
        """Have the waiting caller run `function`, exactly once however often a handler cuts in."""
        waiting = iter([function])
        results: list[T] = []
        failures: list[BaseException] = []
        done: SimpleQueue[None] = SimpleQueue()

        def errand() -> None:
            ours = operator.length_hint(waiting)
            try:
                results.extend(map(operator.call, waiting))
            except BaseException as error:
                if results or operator.length_hint(waiting) == ours:  # a handler raised it
                    raise
                failures.append(error)
            done.put(None)

        self._errand = errand
        self._bell.put(None)
        done.get()
        self._errand = None
        if not results:
            raise failures[0] if failures else Error("an MPI call failed as a signal came.")
        return results[0]


def on_caller(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` on the thread that called the writer, as MPI demands.

    It must run no Python code, within which a handler could raise.
    """
    owner: CallThread | None = getattr(_here, "owner", None)
    if owner is None:
        return function(*arguments)
    return owner._ask_caller(partial(function, *arguments))


def _once(function: Callable[[Any], None], argument: Any) -> Iterator[None]:
    """The first `next` makes the call, in one step. Later ones do nothing."""
    return map(function, [argument])


def _unwrap(outcome: _Outcome) -> Any:
    result, error = outcome[0]
    outcome[0] = None, None  # an error's traceback holds the solver's array
    if error is not None:
        raise error
    return result
