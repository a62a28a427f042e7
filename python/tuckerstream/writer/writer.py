"""`Writer`: the public calls."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

from numpy.typing import ArrayLike

from ..bound import Bound
from ..errors import Error, StorageError
from ..options import from_keywords, parse
from ..track import MemoryPlan
from . import blas, notes
from .engine import Stats
from .gate import Gate, most_threads
from .wording import Wording


class Writer(Gate):
    """Streams a simulation's steps into a compressed archive.

    Each step Y of each field is read back, in the field's own type, as a Ŷ with

        ‖Y − Ŷ‖₂ ≤ max(tolerance · ‖Y‖₂, abs_tolerance · √N),    N = the step's valid cells,

    or with each cell within `max_error`, `max_error_of_range` or `max_error_of_value`, or both.

    A call that is refused loses no ended step, and the writer stays usable. A `StorageError` is
    final: the archive keeps the steps up to the last flush. Any thread may call. A signal handler
    may raise, flush or close at any moment: no ended step is lost, and no handler is replaced.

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
        super().__init__(path, lambda: from_keywords(options, fields), comm, Wording())

    @classmethod
    def _from_string(
        cls, path: Any, options: str, *, fortran: bool, comm: Any = None, embedded: bool = False
    ) -> Self:
        """Open for a compiled host, whose options come as one string. See `Gate` for `embedded`."""
        writer = cls.__new__(cls)
        Gate.__init__(
            writer,
            path,
            lambda: parse(options),
            comm,
            Wording(fortran),
            hosted=True,
            embedded=embedded,
        )
        if embedded:  # then NumPy's thread pool is ours to size
            blas.set_threads(most_threads())
        return writer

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

    def set_mesh(
        self,
        shape: Sequence[int],
        lower: Sequence[float] | None = None,
        upper: Sequence[float] | None = None,
        ratio: int = 2,
    ) -> None:
        """Give the mesh that patches lie on, before the first of them.

        Args:
            shape: The cells of level 0, along one to three axes.
            lower, upper: The corners of the domain. By default they are 0 and `shape`.
            ratio: Each level has this many times the cells of the one before, along every axis.
        """
        self._call(self._engine.set_mesh, shape, lower, upper, ratio, collective=False)

    def put_patch(self, name: str, array: ArrayLike, start: Sequence[int], level: int = 0) -> None:
        """Add a patch of a field to the open step. It is only read, and only during this call.

        `start` counts the cells of the patch's own level. Any threads and ranks may put any number
        of patches, in any order. Those of one level must not overlap, and all together must cover
        the mesh unless `missing` is set. `end_step` checks that.
        """
        buffer = self._engine.patch_buffer(name)
        if buffer is None or not buffer.add(array, start, level):
            self._call(self._engine.put_patch, name, array, start, level, collective=False)

    def end_step(self, time: float | None = None) -> None:
        """End the step, which only now counts. Its time is its number unless one is given.

        A field whose patches overlap or leave a hole is left out, and raises an `InputError`. The
        step has then ended with the other fields, if it has any.
        """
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
        self._call(self._engine.streams.record_bound, name, bound, collective=False)

    def _use_memory_plan(self, plan: MemoryPlan) -> None:
        """In place of the one for `memory_limit`. Nothing may have been put yet."""
        self._call(self._engine.streams.use_memory_plan, plan, collective=False)

    def _refuse(self, error: Exception) -> None:
        """Stand in for a collective call that this rank cannot make: all ranks get the error."""
        self._call(self._communicator.refuse, error)
