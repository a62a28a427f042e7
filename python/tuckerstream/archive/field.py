"""A stored field, which reads like a NumPy array with time first."""

import copy
import operator
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ..errors import DamagedError, InputError, InputTypeError, SelectionError
from ..patches import Layout
from ..store.catalog import Catalog, StoredSegment
from ..store.lazy import lazy
from ..store.placement import order
from ..store.presence import UNKNOWN
from ..store.scan import OutdatedError
from ..tucker.linalg import Array
from . import statistics
from .assembly import Assembler
from .cache import Cache
from .levels import LevelAssembler, LevelPatchwork
from .patches import Patch
from .pieces import Patchwork
from .pod import Pod, pod
from .segment import Segment
from .selection import select

_ALL = slice(None)
_Result = TypeVar("_Result")


class Field:
    """A lazy array. Indexing decodes the segments touched, and rebuilds the cells asked for.

    The statistics work on the stored factors where there are any, in float64. They leave missing
    cells out, and `steps` restricts them to a slice or a range of the field's steps.

    Attributes:
        name, dtype, variable_axis, layer_axis, missing, exact: as it was written.
        tolerance, abs_tolerance, max_error, max_error_of_range, max_error_of_value, keep_range,
            keep_zeros, keep_sum: what holds for all its steps; 0 or False where nothing does.
        steps: the archive's step number at each index, since a field may skip steps.
        times: the time at each index.
        dims: the names of a step's axes, or None.
        attrs: its attributes, such as units.
        mesh: if it was put as patches, the mesh that they lie on, and otherwise None.
        level: the one whose grid it reads as. That is 0, but for the result of `at_level`.
    """

    def __init__(self, catalog: Catalog, name: str, cache: Cache) -> None:
        self._stored = catalog.fields[name]
        definition = self._stored.definition
        self._assembler = (LevelAssembler if definition.mesh else Assembler)(catalog, name, cache)
        note = catalog.notes.get(("field", name))
        self.name = name
        self.dtype = definition.dtype
        self.tolerance = definition.bound.tolerance
        self.abs_tolerance = definition.bound.abs_tolerance
        self.max_error = definition.bound.max_error
        self.max_error_of_range = definition.bound.max_error_of_range
        self.max_error_of_value = definition.bound.max_error_of_value
        self.keep_range = definition.bound.keep_range
        self.keep_zeros = definition.bound.keep_zeros
        self.keep_sum = definition.bound.keep_sum
        self.variable_axis = definition.variable_axis
        self.layer_axis = definition.layer_axis
        self.mesh = definition.mesh
        self.level = 0
        self.missing = definition.missing
        self.exact = definition.exact
        self.steps = self._stored.steps
        self.times = catalog.times[self.steps]
        self.times[self.steps == UNKNOWN] = np.nan
        self.steps.flags.writeable = self.times.flags.writeable = False
        self.dims = note.dims if note else None
        self.attrs: dict[str, Any] = dict(note.attrs) if note else {}
        self._step_shapes = (
            self._stored.shapes() if definition.shape is None else {definition.shape}
        )

    @lazy
    def shape(self) -> tuple[Any, ...]:
        """Time first. An axis of an exact field has None if its length changes."""
        most = max(map(len, self._step_shapes), default=0)
        padded = (shape if len(shape) == most else (None,) * most for shape in self._step_shapes)
        lengths = (set(axis) for axis in zip(*padded, strict=True))
        return len(self), *(axis.pop() if len(axis) == 1 else None for axis in lengths)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @lazy
    def segments(self) -> tuple[Segment, ...]:
        """In order of their first step, then of their block. For patches, parts of stacks."""
        intact: list[StoredSegment] = []
        for number in range(self._stored.segment_count):
            try:
                intact += self._coded_segments(number)
            except OutdatedError:
                raise
            except DamagedError as error:  # which an index lets go unnoticed until now
                warnings.warn(f"a segment is left out: {error}", RuntimeWarning, stacklevel=3)
        return tuple(Segment(stored, self._assembler.cache) for stored in sorted(intact, key=order))

    @property
    def nbytes(self) -> int:
        """As stored, not as rebuilt."""
        return self._stored.nbytes

    @lazy
    def levels(self) -> int:
        """One more than the finest level of any step."""
        assembler = self._assembler
        if not isinstance(assembler, LevelAssembler):
            return 1
        return assembler.following_the_writer(lambda: assembler.windows.levels(assembler.field))

    def layout(self, step: int) -> Layout:
        """Where a step's patches lie, by level and then by start. Nothing is decoded."""
        assembler, index = self._assembler, self._index(step)
        if isinstance(assembler, LevelAssembler):
            layout = assembler.following_the_writer(lambda: assembler.step(index).layout)
            return layout[np.arange(len(layout))]  # a copy
        shape = [n for i, n in enumerate(self._shape_for(index)[1:]) if i != self.variable_axis]
        shapes = np.array([shape], np.int64)
        return Layout(np.zeros(1, np.int64), np.zeros_like(shapes), shapes)

    def patches(
        self, step: int, *, levels: int | Collection[int] | None = None, which: Any = None
    ) -> list[Patch]:
        """A step's patches as they were put, in the order of its `layout`. An array is one patch.

        Only those are decoded that are on one of `levels`, and that the index `which` selects.
        """
        index, layout = self._index(step), self.layout(step)
        try:
            rows = np.arange(len(layout))[_ALL if which is None else which].reshape(-1)
        except IndexError as error:
            raise SelectionError(f"which: {error}, the patches of step {index}") from None
        if levels is not None:
            wanted = list(levels) if isinstance(levels, Collection) else levels
            rows = rows[np.isin(layout.levels[rows], wanted)]
        starts = map(tuple, layout.starts[rows].tolist())
        return list(
            map(Patch, layout.levels[rows].tolist(), starts, self._patch_arrays(index, rows))
        )

    def at_level(self, level: int) -> "Field":
        """The field on a level's whole grid.

        Where the level has no patch, finer cells are averaged, or else coarser ones repeated.
        """
        most = self.mesh._most_levels if self.mesh else 1
        if not isinstance(level, Integral) or not 0 <= level < most:
            raise SelectionError(
                f'field "{self.name}" has no level {level!r}: give 0 to {most - 1}'
            )
        if not isinstance(self._assembler, LevelAssembler):
            return self
        twin = copy.copy(self)
        vars(twin).pop("shape", None)
        twin.level, twin._assembler = int(level), self._assembler.at_level(int(level))
        twin._step_shapes = {twin._assembler.shape}
        return twin

    def time_mean(self, *, steps: slice | range = _ALL) -> Array:
        """Each cell's mean over time. NaN where a cell is always missing."""
        return self._analyse(statistics.time_mean, steps)

    def time_variance(self, *, steps: slice | range = _ALL) -> Array:
        """Each cell's mean squared deviation from `time_mean`, as `numpy.var` gives it."""
        return self._analyse(statistics.time_variance, steps)

    def spatial_mean(
        self,
        *,
        axes: int | Sequence[int] | None = None,
        weights: ArrayLike | None = None,
        steps: slice | range = _ALL,
    ) -> Array:
        """Each step's mean along its `axes`, counted from 0; by default all but `variable_axis`.

        `weights`, such as the cells' volumes, broadcast to a step.
        """
        return self._analyse(lambda pieces: statistics.spatial_mean(pieces, axes, weights), steps)

    def norms(self, *, steps: slice | range = _ALL) -> Array:
        """Each step's 2-norm; under `variable_axis`, a column for each variable."""
        return self._analyse(statistics.norms, steps)

    def pod(
        self,
        k: int,
        *,
        center: bool = True,
        weights: ArrayLike | None = None,
        steps: slice | range = _ALL,
    ) -> Pod:
        """The `k` leading POD modes with their time coefficients, about the mean if `center`.

        `weights` broadcast to a step, and give the inner product: Σ weights · a · b.
        Where a cell is missing from only some steps, it counts as `Pod.mean` in those.
        """
        try:
            count = operator.index(k)
        except TypeError:
            raise InputTypeError(f"k={k!r}: give the number of modes, such as 5") from None
        return self._analyse(lambda patchwork: pod(patchwork, count, center, weights), steps)

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        try:
            selection = select(key, self._shape_for(key))
        except SelectionError as error:
            raise SelectionError(f'field "{self.name}": {error}') from None
        assembler = self._assembler
        values = assembler.following_the_writer(lambda: assembler.read(selection.axes))
        return values[selection.finish]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise InputError(f'field "{self.name}" is compressed, and cannot be viewed in place')
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        return f"<Field {self.name!r}: {self.dtype} {self.shape}, {self.nbytes} bytes>"

    def _coded_segments(self, number: int) -> Sequence[StoredSegment]:
        """What codecs made of a stored segment: itself, or the parts of its stacks of bricks."""
        stored = self._stored.segment(number)
        if isinstance(self._assembler, LevelAssembler):
            return [part for _, part in self._assembler.windows.parts(stored)]
        return [stored]

    def _patch_arrays(self, index: int, rows: NDArray[np.intp]) -> list[NDArray[Any]]:
        assembler = self._assembler
        if isinstance(assembler, LevelAssembler):
            return assembler.following_the_writer(lambda: assembler.step(index).patches(rows))
        return [self[index] for _ in rows]

    def _index(self, step: int) -> int:
        if not isinstance(step, Integral) or not -len(self) <= step < len(self):
            raise SelectionError(f'field "{self.name}" has no step {step!r}: it has {len(self)}')
        return int(step) % len(self)

    def _analyse(self, analysis: Callable[[Patchwork], _Result], steps: slice | range) -> _Result:
        if self.dtype.kind == "c":
            raise InputTypeError(f'field "{self.name}" is complex. Read it, and use NumPy.')
        if isinstance(steps, range) and min(steps.start, steps.stop) >= 0:  # such as a segment's
            steps = slice(steps.start, steps.stop, steps.step)
        if not isinstance(steps, slice):
            raise SelectionError(f"steps={steps!r}: give a slice, such as slice(100, None)")
        shape = self._shape_for(steps)
        selection = select(steps, shape)
        if selection.finish[0].step == -1:
            raise SelectionError(f"steps={steps!r} runs backwards. Give a positive stride.")
        pieces = LevelPatchwork if self.mesh else Patchwork
        with np.errstate(all="ignore"):  # results may be NaN or out of range, as documented
            result = self._assembler.following_the_writer(
                lambda: analysis(pieces(self._assembler, range(len(self))[steps], shape[1:]))
            )
        self._assembler.cache.account_latest()
        return result

    def _shape_for(self, key: Any) -> tuple[int, ...]:
        """The field's shape; where that changes, the one that the steps selected have in common."""
        if len(self._step_shapes) == 1:
            return self.shape
        first = key[0] if isinstance(key, tuple) and key else key
        steps = np.asarray(select(first, (len(self),)).axes[0])
        shapes = {s for step in steps for s in self._stored.shapes(self._stored.during(step, step))}
        if len(steps) and not shapes:
            raise self._assembler.lost(steps)
        if len(shapes) > 1:
            raise SelectionError("its shape changes between these steps. Read one step at a time.")
        return len(self), *next(iter(shapes), (n or 0 for n in self.shape[1:]))
