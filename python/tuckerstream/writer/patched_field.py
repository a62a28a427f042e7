"""One rank's patches of one field: the open step's, and the stream of the ended ones."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..codec.policy import Effort
from ..options import FieldOptions
from ..patches._patches import PatchBuffer
from ..patches.coder import PatchStep
from ..patches.layers import LayerAllowances, layer_keys, measure_planes
from ..patches.layout import Ints, from_table
from ..patches.stream import PatchStream, PatchWindow
from ..store.records import FieldRecord, SegmentRecord
from ..track import Measure, StreamSpec, lossy_stream
from . import budget
from .blocks import Block
from .communicator import Communicator
from .field_block import StreamedVariable, policy_of


class PatchedField:
    """Patches gather in `buffer`. At `end_step` they are taken, measured, and then staged.

    The field's variables share one stream, and so one layout.
    """

    def __init__(
        self, field: FieldRecord, options: FieldOptions, threads: int, communicator: Communicator
    ) -> None:
        assert field.mesh and field.shape
        axis, mesh = field.variable_axis, field.mesh
        self.count = 1 if axis is None else field.shape[axis]  # of its variables
        shapes = [mesh.shape_at(level) for level in range(mesh._most_levels)]
        self.buffer = PatchBuffer(
            field.dtype, shapes, -1 if axis is None else axis, self.count, not field.exact
        )
        self._policy = policy_of(options)
        self._threads, self._communicator = threads, communicator
        self.table: Ints | None = None  # the layout of the latest step that passed the checks
        self._shares = budget.ErrorShares(field.bound, range(self.count), self.count)
        self._layers = np.empty(0, np.int64)  # the keys of the layers that any rank has
        self.nbytes = 0
        self.variables: list[StreamedVariable] = []
        self.define(field)

    def define(self, field: FieldRecord) -> None:
        """Called again before the first step, since another rank may have declared `missing`."""
        self.field = field
        self.buffer.set_marker(0.0 if field.missing is None else field.missing)
        self._stream = PatchStream(field, self._policy, self._threads)

    def take(self, known: Sequence[Ints | None]) -> PatchStep:
        """Empty the buffer. If the patches' table equals a `known` one, they share that object."""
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

    def news(self, step: PatchStep, measures: Sequence[Measure]) -> tuple[bool, bool, bool]:
        """Whether this rank has patches, whether they have moved, and whether a cell is bad."""
        is_still = self.table is not None and np.array_equal(step.table, self.table)
        return len(step.table) > 0, not is_still, any(m.bad is not None for m in measures)

    def stage(self, step: PatchStep, measures: Sequence[Measure], regridded: bool) -> None:
        """Find the step's allowances, and keep it. Collective."""
        exact = self.field.exact
        allowances = [] if exact else self._communicator.allowances(self._shares, measures)
        layers = [] if self.field.layer_axis is None else self._share_layers(step, regridded)
        valid = [measure.cells for measure in measures]
        self._stream.stage(step._replace(valid=valid, allowances=allowances, layers=layers))
        # To `Streams`, all cells of all variables are one flat box.
        cells = Block.whole((self.count * step.variables[0].size,))
        self.variables = [StreamedVariable(0, cells, ..., self._stream)]
        self.table, self.nbytes = step.table, cells.cells * self.field.dtype.itemsize

    def _share_layers(self, step: PatchStep, regridded: bool) -> list[LayerAllowances]:
        """For each variable, the allowances of whole layers, which span patches and ranks."""
        field, communicator = self.field, self._communicator
        layout, found = from_table(step.table), []
        if regridded:
            own = np.unique(layer_keys(field, layout))
            self._layers = communicator.decide(own, lambda each: np.unique(np.concatenate(each)))
        with communicator.together("end_step"):
            planes = [measure_planes(field, layout, step.offsets, v) for v in step.variables]
        for sizes, keys in planes:
            numbers, count = self._layers.searchsorted(keys), len(self._layers)
            table = budget.layer_allowances(field.bound, sizes, numbers, count, communicator)
            found.append(LayerAllowances(self._layers, table))
        return found

    def discard(self) -> None:
        self._stream.discard()

    def encoder(
        self, variable: StreamedVariable, window: PatchWindow, effort: Effort | None
    ) -> Callable[[], list[SegmentRecord]]:
        """The job of turning a window into a segment for each variable."""
        encode, steps = self._stream.encoder(window, effort), tuple(window.steps)

        def job() -> list[SegmentRecord]:
            layout, variables = encode()
            name, rank = self.field.name, self._communicator.rank
            shape = (
                self._communicator.size,
                self.count,
            )  # of the table that `SegmentRecord` describes
            return [
                SegmentRecord(name, steps, shape, (rank, i), (1, 1), (), spent, data, layout)
                for i, (data, spent) in enumerate(variables)
            ]

        return job

    def tucker_ranks(self) -> tuple[int, ...]:
        return ()
