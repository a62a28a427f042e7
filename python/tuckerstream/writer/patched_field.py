"""One rank's patches of one field: the open step's, and the stream of the ended ones."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..bound import Allowance
from ..codec.policy import Effort, Policy
from ..options import FieldOptions
from ..patches._patches import PatchBuffer
from ..patches.layout import Ints
from ..patches.stream import PatchStep, PatchStream, PatchWindow
from ..store.records import FieldRecord, SegmentRecord
from ..track import Measure, StreamSpec, lossy_stream
from .blocks import Block
from .field_block import StreamedVariable


class PatchedField:
    """Has the methods of a `FieldBlock`. Its variables share one stream, and so one layout."""

    def __init__(
        self, field: FieldRecord, options: FieldOptions, threads: int, rank: int, ranks: int
    ) -> None:
        assert field.mesh and field.shape
        axis, mesh = field.variable_axis, field.mesh
        self.count = 1 if axis is None else field.shape[axis]  # of its variables
        shapes = [mesh.shape_at(level) for level in range(mesh._most_levels)]
        self.buffer = PatchBuffer(
            field.dtype, shapes, -1 if axis is None else axis, self.count, not field.exact
        )
        self._policy = Policy(Effort[options.effort.upper()], options.codec == "tucker")
        self._threads, self._rank, self._ranks = threads, rank, ranks
        self.table: Ints | None = None  # the layout of the latest step that passed the checks
        self.levels = [0.0] * self.count  # under MPI: see `budget.weight`
        self.nbytes = 0
        self.variables: list[StreamedVariable] = []
        self.define(field)

    def define(self, field: FieldRecord) -> None:
        """Until its first step, another rank may bring the field's marker of missing cells."""
        self.field = field
        self.buffer.set_marker(0.0 if field.missing is None else field.missing)
        self._stream = PatchStream(field, self._policy, self._threads)

    def take(self, known: Sequence[Ints | None]) -> PatchStep:
        """The open step's patches. If their table equals a `known` one, it is that very object."""
        table, offsets, variables = self.buffer.take(self.field.dtype)
        same = (other for other in known if other is not None and np.array_equal(other, table))
        return PatchStep(next(same, table), offsets, variables)

    def measure(self, step: PatchStep) -> list[Measure]:
        """One for each variable of a field that is not exact."""
        field, shape = self.field, step.variables[0].shape
        if field.exact:
            return []
        if not math.prod(shape):
            return [Measure(cells, 0.0, 0) for cells in step.variables]
        stream = lossy_stream(StreamSpec(shape, field.dtype, field.bound, field.missing))
        return [stream.measure(cells) for cells in step.variables]

    def stage(
        self, step: PatchStep, measures: Sequence[Measure], allowances: Sequence[Allowance]
    ) -> None:
        valid = [measure.cells for measure in measures]
        self._stream.stage(step._replace(valid=valid, allowances=allowances))
        cells = Block.whole((self.count * step.variables[0].size,))
        self.variables = [StreamedVariable(0, cells, ..., self._stream)]
        self.table, self.nbytes = step.table, cells.cells * self.field.dtype.itemsize

    def discard(self) -> None:
        self._stream.discard()

    def encoder(
        self, variable: StreamedVariable, window: PatchWindow, effort: Effort | None
    ) -> Callable[[], list[SegmentRecord]]:
        """The job of turning a window into a segment for each variable."""
        encode, steps = self._stream.encoder(window, effort), tuple(window.steps)

        def job() -> list[SegmentRecord]:
            layout, variables = encode()
            name, shape = self.field.name, (self._ranks, self.count)
            return [
                SegmentRecord(name, steps, shape, (self._rank, i), (1, 1), (), spent, data, layout)
                for i, (data, spent) in enumerate(variables)
            ]

        return job

    def ranks(self) -> tuple[int, ...]:
        return ()
