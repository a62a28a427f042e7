"""The streaming update over whole axes, for fields of low rank."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..codec.cells import BufferedStep, CellSteps, Units
from ..codec.choice import choose
from ..codec.encoders import LONGEST_WINDOW, WAVELET
from ..codec.policy import Policy
from ..codec.tucker.encoder import encode_projected
from ..codec.tucker.forecast import bases_of
from ..codec.window import encode_cells, work_per_cell
from ..tucker.bases import Bases, Projection
from ..tucker.checks import scaled
from ..tucker.linalg import expand
from .memory import Memory
from .windows import BOOKKEEPING, SHORT, EncodedWindow, LossyWindow

_TRACKED = 0.2  # of a step's budget: a larger residual grows the bases, to half of it
_NOISE = 0.85  # of the budget: as much white noise as may be left out of the bases
_ROUNDING = 0.01  # of the budget: the most that the arithmetic of projecting may cost
_SETTLED = 48  # steps after which a window ends, rather than let its core double
_LEAST_GAIN = 8  # cells for each coefficient. With fewer, copies or tiles are as good
_TINY = 2048  # cells; a smaller step is copied faster than it is projected
_WINDOW_BYTES = 1 << 26  # of coefficients


class Tracked(NamedTuple):
    """A projected step, and what its window needs in order to take it."""

    window: "LowRankWindow"
    step: BufferedStep
    bases: Bases
    noise: float
    copy: BufferedStep | None  # of its cells, while the window may yet hand them over


def may_be_tracked(cells: CellSteps, memory: Memory) -> bool:
    """Whether a sample of one step's fibres allows a low rank, which is far cheaper than trying."""
    if (size := math.prod(cells.shape)) < _TINY:
        return False
    try:
        with np.errstate(all="ignore"):
            axes = bases_of(cells, memory.own)
            ranks = [len(norms) if norms.any() else math.inf for _, norms in axes]
    except np.linalg.LinAlgError:
        return False
    return math.prod(ranks) * _LEAST_GAIN <= size


@functools.lru_cache
def _capacity(own: int, shared: int, core: int, factors: int) -> int:
    size = 8 * core + BOOKKEEPING
    rest = Memory(own, shared).less(32 * factors, 32 * factors)
    return min(LONGEST_WINDOW, rest.steps(size, 7 * size), _WINDOW_BYTES // size)


class LowRankWindow(LossyWindow):
    """The steps' coefficients in bases that grow with the window."""

    held: list[BufferedStep]

    def __init__(self, shape: tuple[int, ...], units: Units, bases: Bases) -> None:
        super().__init__(shape, units)
        self.bases = bases
        self._noise = 0.0  # a residual that growth could not lower
        self._misses = 0  # steps that did not fit the bases as they were
        self._copies: list[BufferedStep] = []  # of its first steps

    @property
    def step_numbers(self) -> int:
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
            count, work = len(self.steps), int(work_per_cell(WAVELET, False))
            can_copy = memory.steps(4 * cells.size, work * cells.size) >= SHORT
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
        # Tracking fails early if at all, and a step that is expanded again has lost some budget.
        count, copy = len(window.steps), None
        if count == len(window._copies) < SHORT and (count + 1) * 4 * cells.nbytes < memory.own:
            copy = step.copied(self.units, functools.partial(np.empty, cells.shape))
        return Tracked(window, projected, bases, max(window._noise, 1.05 * error), copy)

    def add(self, step: int, held: Tracked) -> None:
        super().add(step, held.step)
        self._copies = [*self._copies, held.copy] if held.copy else []
        if held.bases is not self.bases:
            self.bases, self._noise = held.bases, held.noise
            self._misses += 1

    def copies(self) -> list[tuple[int, BufferedStep]]:
        """Its numbered steps as cells, if it is too young to stand alone; or else none."""
        return list(zip(self.steps, self._copies, strict=False))

    def _expanded(self) -> list[BufferedStep]:
        """The steps, expanded again."""
        steps = []
        for core, ledger, *_ in self.held:
            factors = [u[:, :rank] for u, rank in zip(self.bases.factors, core.shape, strict=True)]
            cells = np.ascontiguousarray(expand(core, factors))
            step = BufferedStep(cells, ledger.charged(self.bases.slack * ledger.norm))
            steps.append(step.copied(self.units, functools.partial(np.empty, cells.shape)))
        return steps

    def capacity(self, memory: Memory) -> int:
        return _capacity(memory.own, memory.shared, self.bases.core_size, self.bases.size)

    def work(self, memory: Memory) -> int:
        return 7 * 8 * len(self.steps) * self.bases.core_size + 64 * self.bases.size

    def _encode(self, policy: Policy) -> EncodedWindow:
        if found := encode_projected(self.held, self.bases, self.units.exponent, policy):
            return self._accounted([found])
        copies = self.snapshot(0)
        copies.held = self._expanded()
        cells = CellSteps(copies.held, self.units)
        return copies._accounted(encode_cells(cells, policy, choose(cells, policy)))
