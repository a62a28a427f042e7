"""One rank's block of one field, with a stream for each of its variables."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..bound import Allowance
from ..codec.policy import Effort, Policy
from ..options import FieldOptions
from ..store.records import FieldRecord, SegmentRecord
from ..track import ExactStream, Measure, StreamSpec, Window
from ..track.kept import kept_stream
from ..track.kept_layers import LayerSizes
from . import budget
from .blocks import Block
from .refusal import Refusal
from .wording import Wording


class StreamedVariable(NamedTuple):
    """A field has one, or one for each index along its `variable_axis`."""

    number: int
    box: Block
    selection: Any  # of the box within the rank's array
    stream: Any  # an ExactStream if the field is exact, or else a LossyStream


class FieldBlock:
    """It lasts as long as the block stays where it is; a block that moves gets a new one.

    An idle rank has no variables. Rank 0 is never idle for an empty global array, whose shape it
    keeps.
    """

    def __init__(
        self, field: FieldRecord, options: FieldOptions, block: Block, idle: bool, threads: int
    ) -> None:
        self.field, self.block = field, block
        axis = field.variable_axis
        self.global_variables = 0 if field.exact else 1 if axis is None else block.shape[axis]
        self.variables: list[StreamedVariable] = []
        policy = Policy(Effort[options.effort.upper()], options.codec == "tucker")
        if field.exact and not idle:
            self.variables.append(StreamedVariable(0, block, ..., ExactStream(policy)))
        elif not idle:
            layers = () if field.layer_axis is None else (field.layer_axis,)
            for number, box, selection in _variables(block, axis):
                spec = StreamSpec(
                    box.count, field.dtype, field.bound, field.missing, policy, threads
                )
                self.variables.append(
                    StreamedVariable(number, box, selection, kept_stream(spec, layers))
                )
        self.nbytes = sum(variable.box.cells for variable in self.variables) * field.dtype.itemsize
        self.levels = [0.0] * len(self.variables)  # under MPI: see `budget.weight`
        self._encoded_ranks: dict[int, tuple[int, ...]] = {}  # spatial, of each latest segment

    def measure(self, values: NDArray[Any], wording: Wording) -> list[Measure]:
        """One measure for each variable of a field that is not exact. Changes nothing."""
        measures = []
        for _, box, selection, stream in () if self.field.exact else self.variables:
            view = values[selection]
            measure = stream.measure(view)
            if measure.bad is not None:
                index = [int(i) + at for i, at in zip(measure.bad, box.start, strict=True)]
                raise _not_finite(complex(view[measure.bad]), wording.index(index), self.field)
            measures.append(measure)
        return measures

    def share_layers(self, measures: Sequence[Any], ranks: budget.Reducing) -> None:
        """Give each layer the allowances that it has over all blocks. Collective."""
        axis = self.field.layer_axis
        if axis is None:
            return
        length, first = self.block.shape[axis], self.block.start[axis]
        numbers = np.array([variable.number for variable in self.variables], np.intp)
        layers = numbers[:, None] * length + np.arange(first, first + self.block.count[axis])
        parts = LayerSizes(*np.hstack([np.empty((4, 0)), *(each.sizes for each in measures)]))
        count = self.global_variables * length
        whole = budget.layer_allowances(self.field.bound, parts, layers.ravel(), count, ranks)
        for measure, own in zip(measures, layers, strict=True):
            measure.allowances = whole[:, own]

    def stage(
        self, values: NDArray[Any], measures: Sequence[Measure], allowances: Sequence[Allowance]
    ) -> None:
        for index, variable in enumerate(self.variables):
            if self.field.exact:
                variable.stream.stage(values)
            else:
                variable.stream.stage(measures[index], allowances[index])

    def discard(self) -> None:
        for variable in self.variables:
            variable.stream.discard()

    def encoder(
        self, variable: StreamedVariable, window: Window, effort: Effort | None
    ) -> Callable[[], list[SegmentRecord]]:
        """The job of turning a window into segments."""
        encode, steps = variable.stream.encoder(window, effort), tuple(window.steps)

        def job() -> list[SegmentRecord]:
            parts, spent = encode()
            self._encoded_ranks[variable.number] = _largest(part.ranks[1:] for part in parts)
            name, box = self.field.name, variable.box
            return [
                SegmentRecord(name, steps, *box.part(p.box), p.ranks, spent, p.payload, p.mask)
                for p in parts
            ]

        return job

    def ranks(self) -> tuple[int, ...]:
        """The largest among the variables: as projected, or else as last encoded."""
        variables = [] if self.field.exact else self.variables
        return _largest(v.stream.ranks or self._encoded_ranks.get(v.number, ()) for v in variables)


def _largest(ranks: Iterable[tuple[int, ...]]) -> tuple[int, ...]:
    return tuple(map(max, zip(*filter(None, ranks), strict=True)))


def _variables(block: Block, axis: int | None) -> list[tuple[int, Block, Any]]:
    if axis is None:
        return [(0, block, ...)]
    shape, start, count = block
    count = (*count[:axis], 1, *count[axis + 1 :])
    return [
        (
            variable,
            Block(shape, (*start[:axis], variable, *start[axis + 1 :]), count),
            (*[slice(None)] * axis, slice(local, local + 1)),
        )
        for local, variable in enumerate(range(start[axis], start[axis] + block.count[axis]))
    ]


def _not_finite(cell: complex, index: str, field: FieldRecord) -> Refusal:
    value = cell.imag if math.isfinite(cell.real) else cell.real
    what = "NaN" if math.isnan(value) else "infinity" if value > 0 else "-infinity"
    if field.missing is None:
        remedy = f"If {what} marks missing cells, set missing={value}."
    else:
        remedy = f"Only missing={field.missing:g} marks missing cells."
    return Refusal(f"{what} at index {index}", remedy)
