"""Consecutive steps that will become one segment, in each of the forms that they can wait in."""

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..bound import Bound
from ..codec import _kernels, choice, probe
from ..codec.basics import Box, Encoded, coded_axes, extents
from ..codec.cells import BufferedStep, CellSteps, Units
from ..codec.corrected import Aim, ExactStep, encode_corrected
from ..codec.lossless import encode_lossless
from ..codec.masks import encode_mask
from ..codec.policy import Effort, Policy
from ..codec.tiled.encoder import search_for
from ..codec.tiled.layout import is_volume
from ..codec.uniform import encode_uniform
from .memory import Memory

SHORT = 16  # steps: a shorter window wastes bytes on its factors
LONGEST = 2048  # steps; this bounds the cost of encoding, and of reading one step
BOOKKEEPING = 320  # bytes for each step that waits
_EVOLVING = 64  # steps: longer windows of a changing field gain little, and their ranks rise
_TILED_STEPS = 32  # more gained under 2% on turbulence, and made every step slower to read
_SMALL_WINDOW = 1 << 21  # cells: up to here, a longer window costs nothing worth saving
_EXACT_BYTES = 1 << 24  # in a window that is stored without loss


class EncodedWindow(NamedTuple):
    parts: list[Encoded]  # their boxes tile the block
    spent: float = 0.0  # the largest share of what it is allowed that any step uses


class Window:
    """`shape` is a step's. The subclasses say how steps are held and encoded."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.steps: list[int] = []
        self.held: list[Any] = []
        self.nbytes = 0

    def add(self, step: int, held: Any) -> None:
        self.steps.append(step)
        self.held.append(held)
        self.nbytes += self._bytes_of(held) + BOOKKEEPING

    @property
    def step_size(self) -> int:
        """The numbers that encoding has to go through, for each step."""
        return math.prod(self.shape)

    def snapshot(self, skip: int) -> "Window":
        """A copy that later steps do not change, without the first `skip` steps."""
        twin = copy.copy(self)
        twin.steps, twin.held = self.steps[skip:], self.held[skip:]
        return twin

    def capacity(self, memory: Memory) -> int:
        """The steps that fit, beside the work of encoding them."""
        return min(LONGEST, memory.steps(self._mean_bytes, self._mean_bytes))

    def work(self, memory: Memory) -> int:
        """The most bytes that encoding takes."""
        return self.nbytes

    def encode(self, policy: Policy) -> EncodedWindow:
        """Safe on any thread. The parts' boxes and ranks are over all axes of `shape`."""
        with np.errstate(all="ignore"):  # a payload counts only once its errors are measured
            parts, spent = self._encode(policy)
        return EncodedWindow([self._over_all_axes(part) for part in parts], spent)

    def _encode(self, policy: Policy) -> EncodedWindow:
        raise NotImplementedError

    def _bytes_of(self, held: Any) -> int:
        return held.values.nbytes

    @property
    def _mean_bytes(self) -> int:
        return self.nbytes // len(self.steps)

    def _over_all_axes(self, part: Encoded) -> Encoded:
        """The codecs leave out axes of length 1."""
        sides = dict(zip(coded_axes(self.shape), part.box or (), strict=False))
        box: Box = tuple(sides.get(axis, slice(0, n)) for axis, n in enumerate(self.shape))
        if not part.ranks:
            return replace(part, box=box)
        ranks = dict(zip(coded_axes(extents(box)), part.ranks[1:], strict=True))
        space = (ranks.get(axis, 1) for axis in range(len(box)))
        return replace(part, box=box, ranks=(part.ranks[0], *space))


class ExactWindow(Window):
    held: list[NDArray[Any]]

    def capacity(self, memory: Memory) -> int:
        size = self._mean_bytes
        return min(LONGEST, memory.steps(size, 4 * size), _EXACT_BYTES // size)

    def work(self, memory: Memory) -> int:
        return 4 * self.nbytes

    def _encode(self, policy: Policy) -> EncodedWindow:
        return EncodedWindow([Encoded(encode_lossless(np.stack(self.held)))])

    def _bytes_of(self, held: NDArray[Any]) -> int:
        return held.nbytes


class UniformWindow(Window):
    """Steps with one value each, and the same missing cells if there are any."""

    held: list[float]

    def __init__(
        self, shape: tuple[int, ...], dtype: np.dtype[Any], valid: NDArray[np.bool_] | None
    ) -> None:
        super().__init__(shape)
        self._dtype = dtype
        self.mask = None if valid is None else encode_mask(valid[None])

    @property
    def step_size(self) -> int:
        return 1

    def _encode(self, policy: Policy) -> EncodedWindow:
        return EncodedWindow([Encoded(encode_uniform(self.held, self._dtype), mask=self.mask)])

    def _bytes_of(self, held: float) -> int:
        return 0


class LossyWindow(Window):
    def __init__(self, shape: tuple[int, ...], units: Units) -> None:
        super().__init__(shape)
        self.units = units

    def _accounted(self, parts: list[Encoded]) -> EncodedWindow:
        """The last entry in each step's ledger. The boxes' errors add up by Pythagoras."""
        errors = np.sqrt(sum((np.square(part.errors) for part in parts), np.zeros(len(self.held))))
        if not errors.any() and all(step.exact for step in self.held):
            return EncodedWindow(parts)
        pairs = zip(self.held, errors.tolist(), strict=True)
        return EncodedWindow(parts, max([step.ledger.charged(loss).spent for step, loss in pairs]))


class TiledWindow(LossyWindow):
    """Coefficients in factors that all tiles share, as `put` has projected them."""

    held: list[BufferedStep]

    def __init__(self, shape: tuple[int, ...], units: Units, projector: _kernels.Projector) -> None:
        super().__init__(shape, units)
        self.projector = projector

    def capacity(self, memory: Memory) -> int:
        return min(_TILED_STEPS, super().capacity(memory))

    def _encode(self, policy: Policy) -> EncodedWindow:
        # The factors are complete, so a fine enough delta always holds, with any time factor.
        for effort in (policy.effort, Effort.HURRIED):
            attempt = replace(policy, effort=effort)
            if found := search_for(
                self.projector, self.held, self.units.exponent, attempt
            ).encode():
                return self._accounted([found])
        raise ArithmeticError("no delta keeps the projected steps within their budgets")


class CellWindow(LossyWindow):
    """Copies of the steps, for fields whose codec needs the whole window at once."""

    _tightness = 0.0
    _is_rough = False  # a large volume of high rank, which boxes cost nothing

    def add(self, step: int, held: BufferedStep) -> None:
        super().add(step, held)
        self._tightness = max(self._tightness, held.ledger.norm / held.ledger.left)
        if len(self.steps) == SHORT and self._is_large_volume:
            self._is_rough = probe.has_high_rank(CellSteps([held], self.units))

    @property
    def _is_large_volume(self) -> bool:
        return is_volume(self.shape) and self.step_size > choice.SMALLEST_BOX

    def fits_whole(self, memory: Memory) -> bool:
        """Whether windows of a fair length need no boxes, in which symmetry is stored twice."""
        held = self._mean_bytes if self.steps else 4 * self.step_size
        return memory.steps(held, self._work_per_cell * self.step_size) >= SHORT

    def capacity(self, memory: Memory) -> int:
        cells = self.step_size
        is_whole = self.fits_whole(memory) and not self._is_rough
        at_once = cells if is_whole else min(cells, choice.SMALLEST_BOX)
        held = self._mean_bytes if self.steps else 4 * cells
        work = max(self._work_per_cell * at_once, self._least_work * cells)
        longest = _TILED_STEPS if self._is_rough else max(_EVOLVING, _SMALL_WINDOW // cells)
        return min(memory.steps(held, work), LONGEST, longest)

    def work(self, memory: Memory) -> int:
        whole = self._work_per_cell * self.step_size * len(self.steps)
        return min(whole, memory.room(self.nbytes + self._mean_bytes))

    _least_work = 3  # bytes a cell, for packed coefficients and the payload

    @property
    def _work_per_cell(self) -> int:
        return choice.work_per_cell(self.units.dtype.itemsize, self._tightness)

    def _encode(self, policy: Policy) -> EncodedWindow:
        return self._accounted(choice.encode_cells(CellSteps(self.held, self.units), policy))


class CorrectedWindow(CellWindow):
    """The steps as they were put, against which each cell is checked."""

    held: list[ExactStep]

    def __init__(self, shape: tuple[int, ...], units: Units, bound: Bound, aim: Aim) -> None:
        super().__init__(shape, units)
        self._bound, self._aim, self._is_rough = bound, aim, self._is_large_volume
        self._least_work = 16 if bound.max_error_of_value else 5  # logarithms, and decoded levels

    def add(self, step: int, held: Any) -> None:
        Window.add(self, step, held)

    def _encode(self, policy: Policy) -> EncodedWindow:
        found = encode_corrected(self.held, self._bound, self.units, policy, self._aim)
        return EncodedWindow(*found)

    def _bytes_of(self, held: ExactStep) -> int:
        return held.cells.nbytes
