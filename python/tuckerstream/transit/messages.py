"""What passes between `stage` and its receiver, and between ranks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import NDArray

from ..adios import Extents
from ..conventions import FILLS
from ..options import Options


@dataclass(frozen=True)
class StreamSource:
    """The stream, and what to take from it."""

    name: str
    engine: str  # "SST" or "BP5"
    variables: frozenset[str]  # the floating-point arrays to take; empty for all
    options: Options  # the writer's, whose `missing` goes into cells that no block covers
    timeout: float | None = None  # seconds without a step, after which the solver counts as lost


@dataclass(frozen=True)
class Share:
    """One rank's part of the work."""

    rank: int = 0
    size: int = 1

    def box(self, shape: Extents) -> tuple[Extents, Extents]:
        """The start and count of this rank's slab.

        The cut is across the slowest axis that gives slabs of some depth, since ADIOS2 sends each
        reader the whole contiguous range of a block that its selection touches.
        """
        start, count = [0] * len(shape), list(shape)
        if shape:
            deep = (axis for axis, extent in enumerate(shape) if extent >= 8 * self.size)
            axis = next(deep, shape.index(max(shape)))
            start[axis] = shape[axis] * self.rank // self.size
            count[axis] = shape[axis] * (self.rank + 1) // self.size - start[axis]
        return tuple(start), tuple(count)


@dataclass(frozen=True)
class SentBlock:
    """One rank's block of one variable in one step."""

    name: str
    compressible: bool  # a global array of real or complex floats, which the options apply to
    shape: Extents  # of the whole variable
    start: Extents
    values: NDArray[Any]

    def part(self, share: Share) -> "SentBlock":
        """That rank's slab of a piece that holds the whole variable."""
        start, count = share.box(self.shape)
        index: Any = (*(slice(s, s + n) for s, n in zip(start, count, strict=True)), Ellipsis)
        return replace(self, start=start, values=self.values[index])


@dataclass(frozen=True)
class Step:
    number: int  # as the solver counts
    pieces: tuple[SentBlock, ...]
    attributes: Mapping[str, Any]  # all that are defined so far
    warnings: tuple[str, ...]

    @property
    def nbytes(self) -> int:
        """Of the whole step, over all ranks."""
        return sum(math.prod(piece.shape) * piece.values.itemsize for piece in self.pieces)

    def part(self, share: Share) -> "Step":
        """That rank's slabs of a step that holds whole variables."""
        return replace(self, pieces=tuple(piece.part(share) for piece in self.pieces))

    def copy(self) -> "Step":
        """The step in memory of its own, which outlasts the receiver's next one."""
        pieces = (replace(piece, values=piece.values.copy()) for piece in self.pieces)
        return replace(self, pieces=tuple(pieces))


def fill_attributes(variable: str) -> list[str]:
    """The names of the attributes that may declare the value of its missing cells."""
    return [f"{variable}/{key}" for key in FILLS]


@dataclass(frozen=True)
class Opening:
    announcement: tuple[int, int]  # the mark of the file that the receiver is following up


@dataclass(frozen=True)
class Opened:
    first: int  # the number of the first step that this reader can get


@dataclass(frozen=True)
class Fetch:
    """Asks the receiver for the next step."""

    slot: int  # the shared buffer to fill
    share: Share


@dataclass(frozen=True)
class Skip:
    """Asks the receiver to release, unread, the steps that another rank has read."""

    before: int


@dataclass(frozen=True)
class End:
    fault: str | None = None  # None if the solver closed the stream, or we were asked to stop
