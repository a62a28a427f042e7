"""One rank's block of one field, with a lane for each of its variables."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

from numpy.typing import NDArray

from ..store.records import FieldRecord, SegmentRecord
from ..track import ExactLane, Lane, Measure, Memory, Run
from .blocks import Block
from .drafts import Drafts
from .refusal import Refusal
from .wording import Wording

_SMALL_LANE = 2**20
_OVERHEAD = 12_000_000  # BLAS's buffers, gaps in the heap, and segments on their way to the disk


@dataclasses.dataclass(eq=False)
class Strand:
    """A lane, and the box of the field that it follows."""

    field: FieldRecord
    variable: int
    box: Block
    selection: Any  # of the box within the rank's array
    lane: Any  # an ExactLane if the field is exact, or else a Lane
    drafts: Drafts = dataclasses.field(default_factory=Drafts)
    sealed_ranks: tuple[int, ...] = ()  # spatial, of the latest segment
    level: float = 0.0  # under MPI, the error that a busy block was allowed in the latest step

    @property
    def nbytes(self) -> int:
        return self.box.cells * self.field.dtype.itemsize

    def seal(self, run: Run, memory: Memory, quick: bool) -> list[SegmentRecord]:
        tiles, steps = run.seal_tiles(memory, quick), tuple(run.steps)
        self.sealed_ranks = _largest(sealed.ranks[1:] for _, sealed in tiles)
        return [
            SegmentRecord(
                self.field.name,
                steps,
                *self.box.part(box),
                sealed.ranks,
                sealed.spent,
                sealed.payload,
                sealed.mask,
            )
            for box, sealed in tiles
        ]


class Patch:
    """The lanes last as long as the block stays where it is; a block that moves gets a new patch.

    An idle rank has no lanes. Rank 0 is never idle for an empty global array, whose shape it keeps.
    """

    def __init__(self, field: FieldRecord, block: Block, idle: bool, threads: int) -> None:
        self.field = field
        self.block = block
        axis = field.variable_axis
        self.variables = 0 if field.exact else 1 if axis is None else block.shape[axis]
        self.strands: list[Strand] = []
        if idle:
            return
        if field.exact:
            self.strands.append(Strand(field, 0, block, ..., ExactLane(Memory(_SMALL_LANE))))
            return
        for variable, box, selection in _variables(block, axis):
            lane = Lane(box.count, field.dtype, field.missing, Memory(_SMALL_LANE), threads)
            self.strands.append(Strand(field, variable, box, selection, lane))

    def measure(self, values: NDArray[Any], wording: Wording) -> list[Measure]:
        """One measure for each lane of a field that is not exact. Changes nothing."""
        measures = []
        for strand in () if self.field.exact else self.strands:
            view = values[strand.selection]
            measure = strand.lane.measure(view)
            if measure.bad is not None:
                index = [int(i) + at for i, at in zip(measure.bad, strand.box.start, strict=True)]
                raise _not_finite(float(view[measure.bad]), wording.index(index), self.field)
            measures.append(measure)
        return measures

    def stage(
        self, values: NDArray[Any], measures: Sequence[Measure], budgets: Sequence[float]
    ) -> None:
        for index, strand in enumerate(self.strands):
            if self.field.exact:
                strand.lane.stage(values)
            else:
                strand.lane.stage(measures[index], budgets[index])

    def discard(self) -> None:
        for strand in self.strands:
            strand.lane.discard()

    def ranks(self) -> tuple[int, ...]:
        """The largest among the variables: as tracked, or else as last sealed."""
        strands = [] if self.field.exact else self.strands
        return _largest(strand.lane.ranks or strand.sealed_ranks for strand in strands)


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


def _not_finite(value: float, index: str, field: FieldRecord) -> Refusal:
    what = "NaN" if math.isnan(value) else "infinity" if value > 0 else "-infinity"
    if field.missing is None:
        remedy = f"If {what} marks missing cells, set missing={value}."
    else:
        remedy = f"Only missing={field.missing:g} marks missing cells."
    return Refusal(f"{what} at index {index}", remedy)


def share_memory(strands: Sequence[Strand], limit: int | None, threads: int) -> None:
    """Divide the limit in proportion to size, after a little for each so that scalars get runs.

    Only `threads` runs are sealed at once, so many lanes do better with some room in common.
    """
    if not strands:
        return
    sizes = [strand.nbytes for strand in strands]
    step = max(sum(sizes), 1)
    limit = limit or max(256_000_000, 8 * step)
    limit -= max(limit // 8, min(limit // 3, _OVERHEAD))
    floor = min(_SMALL_LANE, limit // (16 * len(strands)))
    common = limit * max(0, step - threads * max(sizes)) // (4 * step)
    rest = limit - common - floor * len(strands)
    for strand in strands:
        strand.lane.memory = Memory(floor + rest * strand.nbytes // step, common // threads)
