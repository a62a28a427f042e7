"""What passes between `stage` and its receiver, and between ranks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import NDArray

Extents = tuple[int, ...]


@dataclass(frozen=True)
class Source:
    """The stream, and what to take from it."""

    name: str
    engine: str  # "SST" or "BP5"
    variables: frozenset[str]  # the floating-point arrays to take; empty for all
    fills: Mapping[str | None, float | None]  # each field's `missing`; under None, the default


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
class Piece:
    """One rank's block of one variable in one step."""

    name: str
    compressible: bool  # a global array of float32 or float64
    shape: Extents  # of the whole variable
    start: Extents
    values: NDArray[Any]

    def part(self, share: Share) -> "Piece":
        """That rank's slab of a piece that holds the whole variable."""
        start, count = share.box(self.shape)
        index = (*(slice(s, s + n) for s, n in zip(start, count, strict=True)), Ellipsis)
        return replace(self, start=start, values=self.values[index])


@dataclass(frozen=True)
class Step:
    number: int  # as the solver counts
    pieces: tuple[Piece, ...]
    attributes: Mapping[str, Any]  # those that are new or have changed
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Opened:
    first: int  # the number of the first step that this reader can get


@dataclass(frozen=True)
class Request:
    """Asks the receiver for the next step."""

    slot: int  # the shared buffer to fill
    share: Share


@dataclass(frozen=True)
class End:
    fault: str | None = None  # None if the solver closed the stream, or we were asked to stop
