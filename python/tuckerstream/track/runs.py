"""Consecutive steps that will become one segment, in each of the forms that they can wait in."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..codec import sealing
from ..codec.cells import Held, Units
from ..codec.sealing import Sealed
from ..codec.wavelet import SINGLE
from ..tucker.bases import Bases

_LONGEST = 2048  # steps; this bounds the cost of a seal, and of reading one step
_BOOKKEEPING = 320  # bytes for each step that waits
_EVOLVING = 64  # steps: longer runs of a changing field gain little, and their ranks rise
_SMALL_RUN = 1 << 21  # cells: up to here, a longer run costs nothing worth saving


class Run:
    """`shape` is a step's. The subclasses say how steps are held and sealed."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.steps: list[int] = []
        self.held: list[Any] = []

    def add(self, step: int, held: Any) -> None:
        self.steps.append(step)
        self.held.append(held)

    def snapshot(self) -> "Run":
        """A copy that later steps do not change."""
        twin = copy.copy(self)
        twin.steps, twin.held = self.steps.copy(), self.held.copy()
        return twin

    def capacity(self, memory: int) -> int:
        """The steps that fit, beside the run before this one and the work of sealing that."""
        return _LONGEST

    def spare(self, memory: int, sealing: bool) -> int:
        """How many more runs like this one fit beside those: waiting, or being sealed too."""
        return 0

    def seal(self, quick: bool = False) -> Sealed:
        """Safe on any thread. A quick seal spends less time on finding the smallest payload."""
        with np.errstate(all="ignore"):  # a payload counts only once its errors are measured
            sealed = self._seal(quick)
        if not sealed.ranks:
            return sealed
        time, *space = sealed.ranks
        ranks = iter(space)
        return replace(sealed, ranks=(time, *(next(ranks) if n > 1 else 1 for n in self.shape)))

    def _seal(self, quick: bool) -> Sealed:
        raise NotImplementedError


class ZeroRun(Run):
    """Steps that are all zeros, and must come back so."""

    def _seal(self, quick: bool) -> Sealed:
        return sealing.seal_zeros()


class ExactRun(Run):
    held: list[NDArray[Any]]

    def capacity(self, memory: int) -> int:
        size = self.held[0].nbytes
        return min(_LONGEST, memory // (6 * size + _BOOKKEEPING), 8 * _SMALL_RUN // (size + 1))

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

    def add(self, step: int, held: Held) -> None:
        super().add(step, held)
        self._tight |= held.norm > SINGLE * held.left

    def capacity(self, memory: int) -> int:
        held, work = self._step_bytes()
        longest = max(_EVOLVING, _SMALL_RUN // math.prod(self.shape))
        return min(memory // (2 * held + work), _LONGEST, longest)

    def spare(self, memory: int, sealing: bool) -> int:
        held, work = self._step_bytes()
        return max(0, (memory // len(self.steps) - 2 * held - work) // (held + sealing * work))

    def _step_bytes(self) -> tuple[int, int]:
        """To hold a step, and at most to seal it."""
        cells, size = math.prod(self.shape), self.units.dtype.itemsize
        return cells * size + _BOOKKEEPING, cells * (2 * size + (44 if self._tight else 24))

    def _seal(self, quick: bool) -> Sealed:
        return sealing.seal_cells(self.held, self.units, quick)


class TrackedRun(LossyRun):
    """The steps' coefficients in bases that grow with the run."""

    def __init__(self, shape: tuple[int, ...], units: Units, bases: Bases) -> None:
        super().__init__(shape, units)
        self.bases = bases
        self.noise = 0.0  # a residual that growth could not lower
        self.misses = 0  # steps that did not fit the bases as they were

    def capacity(self, memory: int) -> int:
        size = 8 * self.bases.core_size + _BOOKKEEPING
        return min(_LONGEST, (memory - 64 * self.bases.size) // (8 * size), 32 * _SMALL_RUN // size)

    def _seal(self, quick: bool) -> Sealed:
        return sealing.seal_projected(self.held, self.bases, self.units, quick)
