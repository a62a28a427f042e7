"""`Writer`: the public calls, let in one at a time."""

import atexit
import contextvars
import os
import sys
import threading
import time as clock
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..bound import Bound
from ..errors import Error, InputError, InputTypeError, StorageError
from ..options import Settings, from_keywords, parse, resolve
from . import blas, notes
from .background import start_thread
from .communicator import ClosedElsewhere, Communicator, is_echo
from .engine import Engine, Stats
from .interrupts import CallThread
from .wording import Wording

_SHORTEST_NAP = 0.01
_open_writers: dict["Writer", None] = {}  # in the order of opening, which all ranks share


class Writer:
    """Streams a simulation's steps into a compressed archive.

    Each step Y of each field is read back, in the field's own type, as a Ŷ with

        ‖Y − Ŷ‖₂ ≤ max(tolerance · ‖Y‖₂, abs_tolerance · √N),    N = the step's valid cells,

    or with each cell within `max_error`, `max_error_of_range` or `max_error_of_value`, or both.

    A call that is refused changes nothing, and the writer stays usable. A `StorageError` is final:
    the archive keeps the steps up to the last flush. Any thread may call. A signal handler may
    raise, flush or close at any moment: no ended step is lost, and no handler is replaced.

    Args:
        path: The archive, a directory such as "run.bp".
        fields: Options of single fields, such as `{"Y": {"variable_axis": 0}}`.
        comm: An mpi4py communicator. Opening, `put`, `end_step`, `push`, `flush` and `close` are
            then collective, with the same fields in the same order on every rank.
        **options: Bounds such as `tolerance` and `max_error`, `variable_axis`, `exact` and
            `missing`, which `fields` can set too; `mode`, `resume_step`, `resume_time`,
            `flush_seconds`, `memory_limit`, `threads` and more. See docs/options.md.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        fields: Mapping[str, Mapping[str, Any]] | None = None,
        comm: Any = None,
        **options: Any,
    ) -> None:
        self._open(path, lambda: from_keywords(options, fields), comm, Wording())

    @classmethod
    def _from_string(
        cls, path: Any, options: str, *, fortran: bool, comm: Any = None, embedded: bool = False
    ) -> Self:
        """Open for a compiled host, in its own language's terms.

        An interpreter that is `embedded` by us has no signal handlers, and NumPy's thread pool in
        it is ours to size.
        """
        writer = cls.__new__(cls)
        writer._open(path, lambda: parse(options), comm, Wording(fortran), True, embedded)
        if embedded:
            blas.set_threads(max(each._options.threads for each in _open_writers))
        return writer

    def _open(
        self,
        path: Any,
        settings: Callable[[], Settings],
        comm: Any,
        wording: Wording,
        hosted: bool = False,
        embedded: bool = False,
    ) -> None:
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

    def put(
        self,
        name: str,
        array: ArrayLike,
        *,
        start: Sequence[int] | None = None,
        shape: Sequence[int] | None = None,
    ) -> None:
        """Add an array to the open step. It is only read, and only during this call.

        Arrays of float32 and float64 are compressed, and complex ones under `compress_complex`.
        Scalars and all other types are stored exactly. Masked cells take the `missing` value.

        Under MPI, `array` is this rank's block, at `start` in a global array of `shape`; it may
        be empty. Without those two, every rank passes the same array, and one copy is stored.
        """
        if self._thread and self._communicator.alone:
            self._put_here(name, array, start, shape)
        else:
            self._call(self._engine.put, name, array, start, shape)

    def end_step(self, time: float | None = None) -> None:
        """End the step, which only now counts. Its time is its number unless one is given."""
        self._call(self._engine.end_step, time)

    def push(
        self,
        arrays: Mapping[str, ArrayLike],
        time: float | None = None,
        *,
        start: Sequence[int] | None = None,
        shape: Sequence[int] | None = None,
    ) -> None:
        """`put` each array, then `end_step`. If one is refused, none is kept.

        `start` and `shape` apply to all but the scalars.
        """
        self._call(self._engine.push, arrays, time, start, shape)

    def flush(self) -> None:
        """Return once the ended steps are on the disk, where they survive a crash."""
        self._call(self._engine.flush)

    def describe(
        self,
        field: str | None = None,
        *,
        dims: Sequence[str] | None = None,
        attrs: Mapping[str, Any] | None = None,
    ) -> None:
        """Name a field's axes (without time) and add attributes, before or after its first `put`.

        Without a field, the attributes are the archive's. Those for the name of a coordinate, or
        of the time axis, go to that, whichever is named first. Under MPI, rank 0's are stored.

        A `_FillValue` or `missing_value` counts as the option `missing`, if it comes before the
        field's first `put`.
        """
        self._call(self._engine.note, notes.about_field(field, dims, attrs), collective=False)

    def describe_time(self, name: str = "time", *, attrs: Mapping[str, Any] | None = None) -> None:
        """Name the time axis, and add attributes such as its units and calendar."""
        self._call(self._engine.note, notes.about_time(name, attrs), collective=False)

    def set_coordinate(
        self,
        name: str,
        values: ArrayLike,
        *,
        dims: Sequence[str] | None = None,
        attrs: Mapping[str, Any] | None = None,
        start: Sequence[int] | None = None,
        shape: Sequence[int] | None = None,
    ) -> None:
        """Store numbers or strings that don't change with time, exactly. `dims` is `(name,)`.

        Strings along a field's `variable_axis` name its variables.

        Under MPI, rank 0's values are stored, or else each rank gives its own block, at `start` in
        a coordinate of `shape`. Blocks may overlap, where they agree. The call is not collective.
        """
        note = notes.coordinate(name, values, dims, attrs)
        block = notes.block_of(note, start, shape, self._wording)
        self._call(self._engine.note, note, block, collective=False)

    def stats(self) -> Stats:
        """Steps, bytes, ranks and time so far. It is not collective, and works after `close`."""
        with self._lock:
            self._catch_up()
            return self._engine.stats(self._seconds)

    def close(self) -> None:
        """Store the ended steps and release the archive. Closing again does nothing."""
        self._close()
        self._issue_warnings(stacklevel=3)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            self.close()
            return
        try:
            self._close(patient=False)
        except Error as later:
            if isinstance(later, StorageError) and str(later) != str(error):
                raise

    def __repr__(self) -> str:
        return f"<tuckerstream.Writer {self._path!r}{', closed' * self._closed.is_set()}>"

    def _make_exact(self, name: str) -> None:
        """Set `exact` for a field that has not been put yet."""
        self._call(self._engine.definitions.make_exact, name, collective=False)

    def _record_bound(self, name: str, bound: Bound) -> None:
        """Store this bound for a field that is yet to be put, whose values are lossy already."""
        self._call(self._engine.recorded_bounds.__setitem__, name, bound, collective=False)

    def _refuse(self, error: Exception) -> None:
        """Stand in for a collective call that this rank cannot make: all ranks get the error."""
        self._call(self._communicator.refuse, error)

    def _call(self, action: Callable[..., None], *arguments: Any, collective: bool = True) -> None:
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
        """Unless `patient`, wait only a while for the other ranks, and leave the rest for later.

        They may be waiting for this one in the solver's own code.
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


@atexit.register
def close_all() -> None:
    """Close the writers that are still open as the process exits. Errors go to stderr.

    A Python program goes on to MPI_Finalize, and would wait for the other ranks there anyway. Any
    other exit may be one rank's alone, and must not keep the job alive for ever.
    """
    may_abort = "mpi4py.run" in sys.modules  # under `python -m mpi4py`
    for writer in reversed(list(_open_writers)):
        writer._close_unasked(patient=not (writer._hosted or may_abort))
