"""One rank's block of one field, with a stream for each of its variables."""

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
from .refusal import not_finite
from .wording import Wording


def policy_of(options: FieldOptions) -> Policy:
    return Policy(Effort[options.effort.upper()], models_only=options.codec == "tucker")


class StreamedVariable(NamedTuple):
    """A stream and its cells. A block has one, or one for each index along `variable_axis`."""

    number: int
    box: Block
    selection: Any  # of the box within the rank's array
    stream: Any  # an ExactStream if the field is exact, or else a LossyStream


class FieldBlock:
    """It lasts as long as the block stays where it is. A block that moves gets a new one.

    An `idle` rank has no cells of the field, and so no variables. Rank 0 is never idle for an empty
    global array, since it stores that array's shape.
    """

    def __init__(
        self, field: FieldRecord, options: FieldOptions, block: Block, idle: bool, threads: int
    ) -> None:
        self.field, self.block = field, block
        axis = field.variable_axis
        self.variables: list[StreamedVariable] = []
        policy = policy_of(options)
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
        self._lossy = [] if field.exact else self.variables
        on_all_ranks = 0 if field.exact else 1 if axis is None else block.shape[axis]
        self.shares = budget.ErrorShares(field.bound, [v.number for v in self._lossy], on_all_ranks)
        self._encoded_ranks: dict[int, tuple[int, ...]] = {}  # spatial, of each latest segment

    def measure(self, values: NDArray[Any], wording: Wording) -> list[Measure]:
        """One measure for each variable of a field that is not exact. Changes nothing."""
        measures = []
        for _, box, selection, stream in self._lossy:
            view = values[selection]
            measure = stream.measure(view)
            if measure.bad is not None:
                index = [int(i) + at for i, at in zip(measure.bad, box.start, strict=True)]
                cell = complex(view[measure.bad])
                raise not_finite(cell, wording.index(index), self.field.missing)
            measures.append(measure)
        return measures

    def share_layers(self, measures: Sequence[Any], communicator: budget.Reducing) -> None:
        """A layer may span blocks: give each measure the whole layers' allowances. Collective."""
        axis = self.field.layer_axis
        if axis is None:
            return
        length, first = self.block.shape[axis], self.block.start[axis]
        numbers = np.array(self.shares.numbers, np.intp)
        layers = numbers[:, None] * length + np.arange(first, first + self.block.count[axis])
        parts = LayerSizes(*np.hstack([np.empty((4, 0)), *(each.sizes for each in measures)]))
        count = self.shares.variables * length
        whole = budget.layer_allowances(
            self.field.bound, parts, layers.ravel(), count, communicator
        )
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

    def tucker_ranks(self) -> tuple[int, ...]:
        """The largest among the variables: as projected, or else as last encoded."""
        encoded = self._encoded_ranks
        return _largest(v.stream.ranks or encoded.get(v.number, ()) for v in self._lossy)


def _largest(ranks: Iterable[tuple[int, ...]]) -> tuple[int, ...]:
    return tuple(map(max, zip(*filter(None, ranks), strict=True)))


def _variables(block: Block, axis: int | None) -> list[tuple[int, Block, Any]]:
    """The number, box and selection of each variable in the block."""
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
