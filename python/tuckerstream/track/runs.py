"""Consecutive steps that will become one segment, in each of the forms that they can wait in."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..codec import sealing, tiling
from ..codec.basics import extents
from ..codec.cells import Held, Units
from ..codec.sealing import Sealed
from ..codec.tiling import Box
from ..codec.wavelet import SINGLE
from ..tucker.bases import Bases
from .memory import Memory

SHORT = 16  # steps: a shorter run wastes bytes on its factors
_LONGEST = 2048  # steps; this bounds the cost of a seal, and of reading one step
_BOOKKEEPING = 320  # bytes for each step that waits
_EVOLVING = 64  # steps: longer runs of a changing field gain little, and their ranks rise
_SMALL_RUN = 1 << 21  # cells: up to here, a longer run costs nothing worth saving
_SMALLEST_TILE = 1 << 16  # cells in a step
_LARGEST_SEGMENT = 1 << 23  # cells: a tile follows local features better, and is sealed faster


class Run:
    """`shape` is a step's. The subclasses say how steps are held and sealed."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.steps: list[int] = []
        self.held: list[Any] = []

    def add(self, step: int, held: Any) -> None:
        self.steps.append(step)
        self.held.append(held)

    @property
    def size(self) -> int:
        """The numbers that sealing has to go through."""
        return len(self.steps) * math.prod(self.shape)

    def snapshot(self, skip: int) -> "Run":
        """A copy that later steps do not change, without the first `skip` steps."""
        twin = copy.copy(self)
        twin.steps, twin.held = self.steps[skip:], self.held[skip:]
        return twin

    def capacity(self, memory: Memory) -> int:
        """The steps that fit, beside the run before this one and the work of sealing that."""
        return _LONGEST

    def spare(self, memory: Memory, sealing: bool) -> int:
        """How many more runs like this one fit beside those: waiting, or being sealed too."""
        return 0

    def seal(self, quick: bool = False) -> Sealed:
        """Safe on any thread. A quick seal spends less time on finding the smallest payload."""
        with np.errstate(all="ignore"):  # a payload counts only once its errors are measured
            return _for_shape(self._seal(quick), self.shape)

    def seal_tiles(self, memory: Memory, quick: bool) -> list[tuple[Box, Sealed]]:
        """As `seal`, but a run that is too large to seal at once is cut up in space."""
        return [(tuple(slice(0, n) for n in self.shape), self.seal(quick))]

    def _seal(self, quick: bool) -> Sealed:
        raise NotImplementedError


def _for_shape(sealed: Sealed, shape: tuple[int, ...]) -> Sealed:
    """With a rank for the axes of length 1 too."""
    if not sealed.ranks:
        return sealed
    time, *space = sealed.ranks
    ranks = iter(space)
    return replace(sealed, ranks=(time, *(next(ranks) if n > 1 else 1 for n in shape)))


class ZeroRun(Run):
    """Steps that are all zeros, and must come back so."""

    def _seal(self, quick: bool) -> Sealed:
        return sealing.seal_zeros()


class ExactRun(Run):
    held: list[NDArray[Any]]

    def capacity(self, memory: Memory) -> int:
        size = self.held[0].nbytes
        return min(
            _LONGEST, memory.steps(size + _BOOKKEEPING, 4 * size), 8 * _SMALL_RUN // (size + 1)
        )

    def _seal(self, quick: bool) -> Sealed:
        return sealing.seal_exact(self.held)


class LossyRun(Run):
    """Its steps' norms are in units of 2^exponent, which is near their budget per cell."""

    held: list[Held]

    def __init__(self, shape: tuple[int, ...], units: Units) -> None:
        super().__init__(shape)
        self.units = units


class CellRun(LossyRun):
    """Copies of the steps, for fields that tracking would not make smaller or cheaper."""

    _tight = False  # a step needs the wavelet in float64, and many bits for each cell
    _masked = False
    _width = 4  # bytes in which a cell is held

    def add(self, step: int, held: Held) -> None:
        super().add(step, held)
        self._tight |= held.norm > SINGLE * held.left
        self._masked |= held.masked
        self._width = max(self._width, held.values.itemsize)

    def fits_whole(self, memory: Memory) -> bool:
        """Whether runs of a fair length need no tiles, which hide symmetry and distant likeness."""
        return memory.steps(self._step_bytes, self._work * math.prod(self.shape)) >= SHORT

    def capacity(self, memory: Memory) -> int:
        cells = math.prod(self.shape)
        work = self._work * (cells if self.fits_whole(memory) else min(cells, _SMALLEST_TILE))
        longest = max(_EVOLVING, _SMALL_RUN // cells)
        return min(memory.steps(self._step_bytes, work), _LONGEST, longest)

    def spare(self, memory: Memory, sealing: bool) -> int:
        held = len(self.steps) * self._step_bytes
        work = max(0, len(self.steps) * self._work * self._tile_cells(memory) - memory.shared)
        return max(0, (memory.own - 2 * held - work) // (held + sealing * work))

    def seal_tiles(self, memory: Memory, quick: bool) -> list[tuple[Box, Sealed]]:
        boxes = tiling.cut(self.shape, self._tile_cells(memory))
        if len(boxes) == 1:
            return super().seal_tiles(memory, quick)
        with np.errstate(all="ignore"):
            tiles = tiling.seal_tiles(self.held, self.units, boxes, quick)
        return [(b, _for_shape(t, extents(b))) for b, t in zip(boxes, tiles, strict=True)]

    @property
    def _step_bytes(self) -> int:
        return math.prod(self.shape) * self._width + _BOOKKEEPING

    @property
    def _work(self) -> int:
        """The most bytes that sealing takes for a cell."""
        return 2 * self.units.dtype.itemsize + (44 if self._tight else 24)

    def _tile_cells(self, memory: Memory) -> int:
        if self.fits_whole(memory):
            return math.prod(self.shape)
        # A fixed mask is stored once only if a short run has the same tiles as a full one.
        steps = max(len(self.steps), self._masked * self.capacity(memory))
        fit = ((memory.own + memory.shared) // steps - 2 * self._step_bytes) // self._work
        most = max(_SMALLEST_TILE, min(fit, _LARGEST_SEGMENT // steps))
        return min(most, math.prod(self.shape))

    def _seal(self, quick: bool) -> Sealed:
        return sealing.seal_cells(self.held, self.units, quick)


class TrackedRun(LossyRun):
    """The steps' coefficients in bases that grow with the run."""

    def __init__(self, shape: tuple[int, ...], units: Units, bases: Bases) -> None:
        super().__init__(shape, units)
        self.bases = bases
        self.noise = 0.0  # a residual that growth could not lower
        self.misses = 0  # steps that did not fit the bases as they were

    @property
    def size(self) -> int:
        return len(self.steps) * self.bases.core_size

    def capacity(self, memory: Memory) -> int:
        size = 8 * self.bases.core_size + _BOOKKEEPING
        rest = memory.less(32 * self.bases.size, 32 * self.bases.size)
        return min(_LONGEST, rest.steps(size, 6 * size), 32 * _SMALL_RUN // size)

    def _seal(self, quick: bool) -> Sealed:
        return sealing.seal_projected(self.held, self.bases, self.units, quick)
