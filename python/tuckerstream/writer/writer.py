"""`Writer`: the public calls, let in one at a time."""

import atexit
import contextlib
import os
import sys
import threading
import time as clock
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import Error, InputError, InputTypeError, StorageError
from ..options import Settings, from_keywords, parse, resolve
from . import blas, notes
from .background import start_thread
from .engine import Engine, Stats
from .interrupts import Deferred
from .team import ClosedElsewhere, Team
from .wording import Wording

_SHORTEST_NAP = 0.01
_open_writers: dict["Writer", None] = {}  # in the order of opening, which all ranks share


class Writer:
    """Streams a simulation's steps into a compressed archive.

    Each step Y of each field is read back, in the field's own type, as a Ŷ with

        ‖Y − Ŷ‖₂ ≤ max(tolerance · ‖Y‖₂, abs_tolerance · √N),    N = the step's valid cells.

    A call that is refused changes nothing, and the writer stays usable. A `StorageError` is final:
    the archive keeps the steps up to the last flush. Any thread may call.

    Args:
        path: The archive, a directory such as "run.bp".
        fields: Options of single fields, such as `{"Y": {"variable_axis": 0}}`.
        comm: An mpi4py communicator. Opening, `put`, `end_step`, `push`, `flush` and `close` are
            then collective, with the same fields in the same order on every rank.
        **options: `tolerance`, `abs_tolerance`, `variable_axis`, `exact` and `missing`, which
            `fields` can set too; `mode`, `resume_step`, `flush_seconds`, `flush_every`,
            `memory_limit`, `threads` and `writers`. See docs/options.md.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        fields: Mapping[str, Mapping[str, Any]] | None = None,
        comm: Any = None,
        **options: Any,
    ) -> None:
        self._open(path, lambda: from_keywords(options, fields), comm, Wording(), hosted=False)

    @classmethod
    def _from_string(
        cls, path: Any, options: str, *, fortran: bool, comm: Any = None, embedded: bool = False
    ) -> Self:
        """Open for a compiled host, whose signals are its own.

        If the interpreter is `embedded` by us, then so is NumPy's thread pool ours to size.
        """
        writer = cls.__new__(cls)
        writer._open(path, lambda: parse(options), comm, Wording(fortran), hosted=True)
        if embedded:
            blas.set_threads(max(each._options.threads for each in _open_writers))
        return writer

    def _open(
        self, path: Any, settings: Callable[[], Settings], comm: Any, wording: Wording, hosted: bool
    ) -> None:
        began = clock.perf_counter()
        self._lock = threading.RLock()
        self._busy = False
        self._closed = threading.Event()
        self._pid = os.getpid()
        self._hosted = hosted
        self._unbroken = contextlib.nullcontext() if hosted else Deferred()
        if comm is None:
            self._team = Team()
        else:
            if "mpi4py.MPI" not in sys.modules:  # and importing it would start MPI
                raise InputTypeError(f"comm={comm!r} is not an mpi4py communicator.")
            from .mpi.team import MpiTeam

            self._team = MpiTeam(comm, lambda: self._close_unasked(patient=True))
        try:
            environment = self._team.environment()
            try:
                self._path = _as_path(path)
                self._options = resolve(settings(), environment, fortran=wording.fortran)
            except Exception as error:
                self._team.refuse(error)
            plan = self._team.open(self._path, self._options)
            self._engine = Engine(self._team, plan, self._options, wording)
        except BaseException:
            self._team.release()
            raise
        _open_writers[self] = None
        if self._team.alone and self._options.flush_seconds:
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

        Arrays of float32 and float64 are compressed. Scalars and all other types are stored
        exactly. Masked cells take the `missing` value.

        Under MPI, `array` is this rank's block, at `start` in a global array of `shape`; it may
        be empty. Without those two, every rank passes the same array, and one copy is stored.
        """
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

        Without a field, the attributes are the archive's. Under MPI, rank 0's are stored.
        """
        self._call(self._engine.note, notes.about_field(field, dims, attrs))

    def describe_time(self, name: str = "time", *, attrs: Mapping[str, Any] | None = None) -> None:
        """Name the time axis, and add attributes such as its units and calendar."""
        self._call(self._engine.note, notes.about_time(name, attrs))

    def set_coordinate(
        self,
        name: str,
        values: ArrayLike,
        *,
        dims: Sequence[str] | None = None,
        attrs: Mapping[str, Any] | None = None,
    ) -> None:
        """Store numbers or strings that don't change with time, exactly. `dims` is `(name,)`."""
        self._call(self._engine.note, notes.coordinate(name, values, dims, attrs))

    def stats(self) -> Stats:
        """Steps, bytes, ranks and time so far. It is not collective, and works after `close`."""
        with self._lock:
            return self._engine.stats(self._seconds)

    def close(self) -> None:
        """Store the ended steps and release the archive. Closing again does nothing."""
        for oversight in self._close():
            warnings.warn(f"{self._path}: {oversight}", stacklevel=2)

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
        self._call(self._engine.definitions.make_exact, name)

    def _refuse(self, error: Exception) -> None:
        """Stand in for a collective call that this rank cannot make: all ranks get the error."""
        self._call(self._team.refuse, error)

    def _call(self, action: Callable[..., None], *arguments: Any) -> None:
        self._check_process()
        with self._lock:
            if self._closed.is_set():
                raise InputError(
                    f"the writer of {self._path} is closed. To add steps, open it with mode=append."
                )
            try:
                self._run(action, *arguments)
            except ClosedElsewhere as closing:
                self._run(self._shut)
                raise InputError(str(closing)) from None

    def _run(self, action: Callable[..., None], *arguments: Any) -> None:
        if self._busy:
            raise InputError(
                "the writer was called from within one of its own calls. In a signal handler, "
                "set a flag or raise an exception."
            )
        began = clock.perf_counter()
        with self._unbroken, np.errstate(all="warn", under="ignore"):  # whatever the host's are
            try:
                self._busy = True
                action(*arguments)
            finally:
                self._busy = False
                self._seconds += clock.perf_counter() - began

    def _check_process(self) -> None:
        if os.getpid() != self._pid:
            raise InputError(
                "a forked process cannot use its parent's writer: open one of its own."
            )

    def _close(self, patient: bool = True) -> list[str]:
        """Close, and return the oversights.

        Unless `patient`, wait only a while for the other ranks, and then leave the rest for later:
        they may be waiting for this one in the solver's own code.
        """
        if os.getpid() != self._pid:
            return []
        with self._lock:
            if self not in _open_writers:
                return []
            oversights = self._engine.oversights()
            self._run(self._meet_and_shut, patient)
            if self in _open_writers:
                return ["the other ranks did not come to close it; its flushed steps are safe."]
            return oversights

    def _meet_and_shut(self, patient: bool) -> None:
        self._closed.set()
        try:
            if self._team.meet_to_close(patient):
                self._shut()
        except ClosedElsewhere as closing:
            self._shut()
            raise InputError(str(closing)) from None

    def _shut(self) -> None:
        self._closed.set()
        del _open_writers[self]
        try:
            self._engine.close()
        finally:
            self._engine.release()

    def _close_unasked(self, patient: bool) -> None:
        """Close where there is no caller to raise an error to."""
        try:
            messages = self._close(patient)
        except Exception as error:
            messages = [str(error)]
        for message in messages:
            print(f"tuckerstream: {self._path}: {message}", file=sys.stderr, flush=True)

    def _keep_time(self) -> None:
        """Start the timed flushes that fall due while the solver is busy elsewhere."""
        interval = min(self._options.flush_seconds or 0, threading.TIMEOUT_MAX)
        nap = interval
        while not self._closed.wait(max(nap, _SHORTEST_NAP)):
            with self._lock:
                if self._team.until_flush() <= 0 and not self._closed.is_set():
                    self._engine.begin_flush()
                remaining = self._team.until_flush()
            nap = remaining if 0 < remaining < interval else interval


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
