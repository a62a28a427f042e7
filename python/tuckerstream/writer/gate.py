"""Whether a call may enter a writer, and on which thread it runs, from opening to closing."""

import atexit
import contextvars
import os
import sys
import threading
import time as clock
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..errors import Error, InputError, InputTypeError
from ..options import Settings, resolve
from .background import start_thread
from .communicator import ClosedElsewhere, Communicator, is_echo
from .engine import Engine
from .interrupts import CallThread
from .wording import Wording

_SHORTEST_NAP = 0.01
_open_writers: dict["Gate", None] = {}  # in the order of opening, which all ranks share


class Gate:
    """Keeps other threads, signal handlers and forked children out of the `Engine`'s calls."""

    def __init__(
        self,
        path: Any,
        settings: Callable[[], Settings],
        comm: Any,
        wording: Wording,
        *,
        hosted: bool = False,
        embedded: bool = False,
    ) -> None:
        """Open the archive.

        Args:
            settings: Parses the options. It is called here, so that all ranks hear of its error.
            hosted: The calls come through the C interface.
            embedded: We have started the interpreter too, so it has no signal handlers.
        """
        began = clock.perf_counter()
        self._lock = threading.RLock()
        self._putting = False  # a put is running on the caller's thread
        self._closed = threading.Event()
        self._pid = os.getpid()
        self._hosted = hosted
        self._wording = wording
        self._context = contextvars.Context()  # in which NumPy ignores the host's error settings
        self._context.run(np.seterr, all="warn", under="ignore")
        if comm is None:
            self._communicator = Communicator()
        else:
            if "mpi4py.MPI" not in sys.modules:  # and importing it would start MPI
                raise InputTypeError(f"comm={comm!r} is not an mpi4py communicator.")
            from .mpi.communicator import MpiCommunicator

            self._communicator = MpiCommunicator(comm, lambda: self._close_unasked(patient=True))
        try:
            environment = self._communicator.environment()
            try:
                self._path = _as_path(path)
                self._options = resolve(settings(), environment, fortran=wording.fortran)
            except Exception as error:
                self._communicator.refuse(error)
            plan = self._communicator.open(self._path, self._options)
            self._engine = Engine(self._communicator, plan, self._options, wording)
            self._thread = None if embedded else CallThread()
        except BaseException as error:
            if isinstance(error, Exception):
                self._communicator.mark_shared(error)
            self._communicator.release()
            raise
        _open_writers[self] = None
        if self._communicator.alone and self._options.flush_seconds:
            start_thread(self._keep_time, "timer")
        self._seconds = clock.perf_counter() - began

    def _call(self, action: Callable[..., None], *arguments: Any, collective: bool = True) -> None:
        """Run a method of the engine, whole or not at all. A handler may flush within a put."""
        self._check_caller()
        with self._lock:
            if self._putting and collective and action != self._engine.flush:
                raise _nested_call()
            self._timed(partial(self._unless_closed, action, *arguments), collective)
        self._issue_warnings(stacklevel=4)

    def _put_here(self, *arguments: Any) -> None:
        """A put without the trip to another thread, which would double the cost of a small one.

        If a handler raises within it, the array is taken out of the open step again.
        """
        self._check_caller()
        with self._lock:
            if self._putting:
                raise _nested_call()
            self._catch_up()
            self._check_open()
            began, before = clock.perf_counter(), self._engine.staged
            try:
                self._putting = True
                self._context.copy().run(self._engine.put, *arguments)
                self._putting = False
            except BaseException:
                self._putting = False
                self._run(partial(self._engine.unstage, before))
                raise
            self._seconds += clock.perf_counter() - began
        self._issue_warnings(stacklevel=4)

    def _run(self, job: Callable[[], None], collective: bool = False) -> None:
        """Run `job` where no signal handler can cut it short. The caller holds the lock."""
        if collective and self in _open_writers:
            self._communicator.check_thread()
        context = self._context.copy()
        try:
            if self._thread:
                self._thread.run(lambda: context.run(job))
            else:
                context.run(job)
        except (Error, MemoryError) as error:
            if collective:
                self._communicator.mark_shared(error)
            raise

    def _catch_up(self) -> None:
        """Wait for a call that a handler has interrupted, if that is still at work."""
        if self._thread and not self._thread.idle and os.getpid() == self._pid:
            self._run(lambda: None)

    def _timed(self, job: Callable[[], None], collective: bool) -> None:
        began = clock.perf_counter()
        try:
            self._run(job, collective)
        finally:
            self._seconds += clock.perf_counter() - began

    def _unless_closed(self, action: Callable[..., None], *arguments: Any) -> None:
        self._check_open()
        try:
            action(*arguments)
        except ClosedElsewhere as closing:
            self._shut()
            raise InputError(str(closing)) from None

    def _check_open(self) -> None:
        if self._closed.is_set():
            raise InputError(
                f"the writer of {self._path} is closed. To add steps, open it with mode=append."
            )

    def _check_caller(self) -> None:
        if os.getpid() != self._pid:
            raise InputError(
                "a forked process cannot use its parent's writer: open one of its own."
            )
        if self._thread and self._thread.is_current:
            raise _nested_call()

    def _issue_warnings(self, stacklevel: int) -> None:
        if self._communicator.warnings:
            for message in self._take_warnings():
                warnings.warn(f"{self._path}: {message}", stacklevel=stacklevel)

    def _take_warnings(self) -> list[str]:
        with self._lock:
            taken = self._communicator.warnings[:]
            del self._communicator.warnings[: len(taken)]
        return taken

    def _close(self, patient: bool = True) -> None:
        """Close together with the other ranks.

        After an exception they may be waiting for this rank in the solver's own code, and never
        come. So unless `patient`, it gives up after a while, and tries again as the process exits.
        """
        if os.getpid() == self._pid:
            self._check_caller()
            with self._lock:
                self._timed(partial(self._meet_and_shut, patient), collective=True)

    def _meet_and_shut(self, patient: bool) -> None:
        if self not in _open_writers:
            return
        self._closed.set()
        try:
            if self._communicator.meet_to_close(patient):
                self._shut()
            else:
                self._communicator.warnings.append(
                    "the other ranks did not come to close it; its flushed steps are safe."
                )
        except ClosedElsewhere as closing:
            self._shut()
            raise InputError(str(closing)) from None

    def _shut(self) -> None:
        self._closed.set()
        try:
            self._engine.close()
        finally:
            try:
                self._engine.release()
            finally:
                del _open_writers[self]  # only now, so that an exit waits for all of this
                if self._thread:
                    self._thread.stop()

    def _close_unasked(self, patient: bool) -> None:
        """Close where there is no caller to raise an error to."""
        if os.getpid() != self._pid:
            return
        try:
            self._close(patient)
            messages = self._take_warnings()
        except Exception as error:
            messages = [] if is_echo(error) else [str(error)]
        for message in messages:
            print(f"tuckerstream: {self._path}: {message}", file=sys.stderr, flush=True)

    def _keep_time(self) -> None:
        """Start the timed flushes that fall due while the solver is busy elsewhere."""
        interval = min(self._options.flush_seconds or 0, threading.TIMEOUT_MAX)
        nap = interval
        while not self._closed.wait(max(nap, _SHORTEST_NAP)):
            with self._lock:
                self._run(self._flush_if_due)
                remaining = self._communicator.until_flush()
            nap = remaining if 0 < remaining < interval else interval

    def _flush_if_due(self) -> None:
        if self._communicator.until_flush() <= 0 and not self._closed.is_set():
            self._engine.begin_flush()


def _nested_call() -> InputError:
    return InputError(
        "the writer was called from within one of its own calls. A signal handler may flush, "
        "close, set a flag or raise an exception."
    )


def _as_path(path: Any) -> str:
    try:
        text = os.fsdecode(path)
    except TypeError:
        raise InputTypeError(f'the path must be text, such as "run.bp", not {path!r}.') from None
    if not text or "\0" in text:
        raise InputError(f'{text!r} is not a path. Name the archive, such as "run.bp".')
    return text


def most_threads() -> int:
    """The largest option `threads` among the open writers."""
    return max(each._options.threads for each in _open_writers)


@atexit.register
def close_all() -> None:
    """Close the writers that are still open as the process exits. Errors go to stderr.

    A Python program waits for the other ranks, as it would in MPI_Finalize anyway. A compiled host
    may be exiting on one rank alone, so it waits only a while, or the job would never end.
    """
    may_abort = "mpi4py.run" in sys.modules  # under `python -m mpi4py`
    for writer in reversed(list(_open_writers)):
        writer._close_unasked(patient=not (writer._hosted or may_abort))
