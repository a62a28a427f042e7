"""The streaming update over whole axes, for fields of low rank."""

import functools
from typing import NamedTuple

import numpy as np

from ..codec import choice
from ..codec.cells import BufferedStep, CellSteps, Units
from ..codec.policy import Policy
from ..codec.tucker.encoder import encode_projected
from ..tucker.bases import Bases, Projection
from ..tucker.checks import scaled
from ..tucker.linalg import expand
from .memory import Memory
from .windows import BOOKKEEPING, LONGEST, SHORT, CellWindow, EncodedWindow, LossyWindow

_TRACKED = 0.2  # of a step's budget: a larger residual grows the bases, to half of it
_NOISE = 0.85  # of the budget: as much white noise as may be left out of the bases
_ROUNDING = 0.01  # of the budget: the most that the arithmetic of projecting may cost
_SETTLED = 48  # steps after which a window ends, rather than let its core double
_LEAST_GAIN = 8  # cells for each coefficient. With fewer, copies or tiles are as good
_WINDOW_BYTES = 1 << 26  # of coefficients


class Tracked(NamedTuple):
    """A projected step, and what its window needs in order to take it."""

    window: "LowRankWindow"
    step: BufferedStep
    bases: Bases
    noise: float


@functools.lru_cache
def _capacity(memory: Memory, core: int, factors: int) -> int:
    size = 8 * core + BOOKKEEPING
    rest = memory.less(32 * factors, 32 * factors)
    return min(LONGEST, rest.steps(size, 7 * size), _WINDOW_BYTES // size)


class LowRankWindow(LossyWindow):
    """The steps' coefficients in bases that grow with the window."""

    held: list[BufferedStep]

    def __init__(self, shape: tuple[int, ...], units: Units, bases: Bases) -> None:
        super().__init__(shape, units)
        self.bases = bases
        self._noise = 0.0  # a residual that growth could not lower
        self._misses = 0  # steps that did not fit the bases as they were

    @property
    def step_size(self) -> int:
        return self.bases.core_size

    @property
    def is_stale(self) -> bool:
        """Whether the bases grew so often that many of their columns serve only past steps."""
        return self._misses > 4 + len(self.steps) // 16

    def track(
        self, step: BufferedStep, seen: Projection | None, memory: Memory, threads: int
    ) -> Tracked | None:
        """The step as coefficients, or None if tracking does not pay. Changes nothing."""
        cells, ledger, exponent = step.values, step.ledger, self.units.exponent
        window, bases = self, self.bases
        seen = seen or bases.project(cells, exponent, threads=threads)
        threshold = max(_TRACKED * ledger.left, min(self._noise, _NOISE * ledger.left))
        error = bases.residual(cells, exponent, seen, threshold)
        if error > threshold or not bases.core_size:
            count = len(self.steps)
            can_copy = CellWindow(self.shape, self.units).fits_whole(memory)
            if can_copy and self._misses > 3 + count // 8:
                return None
            if count >= _SETTLED and bases.core_size > 2 * self.held[SHORT].values.size:
                bases = Bases.empty(cells.shape)
                window = LowRankWindow(self.shape, self.units, bases)
            target, limit = _TRACKED * ledger.left / 2, _NOISE * ledger.left
            bases = bases.grown(scaled(cells, exponent)[None], target, limit, self._misses > 1)
            fits = memory.less(64 * bases.size, 192 * bases.size).own >= 0
            pays = bases.core_size * _LEAST_GAIN <= cells.size
            if not (fits and pays) or bases.slack * ledger.norm > _ROUNDING / 2 * ledger.left:
                return None
            seen = bases.project(cells, exponent, threads=threads)
            error = bases.residual(cells, exponent, seen, threshold)
            if error > limit:
                return None
        rounding = bases.slack * ledger.norm
        if rounding > _ROUNDING * ledger.left:
            return None
        projected = BufferedStep(seen.core, ledger.charged(error + 2 * rounding))
        return Tracked(window, projected, bases, max(window._noise, 1.05 * error))

    def add(self, step: int, held: Tracked) -> None:
        super().add(step, held.step)
        if held.bases is not self.bases:
            self.bases, self._noise = held.bases, held.noise
            self._misses += 1

    def as_cells(self) -> list[BufferedStep]:
        """The steps, expanded again."""
        steps = []
        for core, ledger, *_ in self.held:
            factors = [u[:, :rank] for u, rank in zip(self.bases.factors, core.shape, strict=True)]
            cells = np.ascontiguousarray(expand(core, factors))
            step = BufferedStep(cells, ledger.charged(self.bases.slack * ledger.norm))
            steps.append(step.copied(self.units, narrow=True))
        return steps

    def capacity(self, memory: Memory) -> int:
        return _capacity(memory, self.bases.core_size, self.bases.size)

    def work(self, memory: Memory) -> int:
        return 7 * 8 * len(self.steps) * self.bases.core_size + 64 * self.bases.size

    def _encode(self, policy: Policy) -> EncodedWindow:
        if found := encode_projected(self.held, self.bases, self.units.exponent, policy):
            return self._accounted([found])
        copies = CellWindow(self.shape, self.units)
        copies.held = self.as_cells()
        return copies._accounted(choice.encode_cells(CellSteps(copies.held, self.units), policy))
