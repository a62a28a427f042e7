"""Windows whose steps wait as copies of their cells."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..bound import Bound, Ledger
from ..codec.cells import SINGLE, BufferedStep, CellSteps, Units
from ..codec.choice import Choice, choose
from ..codec.corrected import Correcting, ExactStep, aim_for, correcting_work
from ..codec.encoders import STREAMWISE, TILED, Encoder
from ..codec.pages import large_empty
from ..codec.policy import Effort, Policy
from ..codec.sample import mean_busyness
from ..codec.window import SMALLEST_BOX, encode_cells, work_per_cell
from .compact import CODE, CompactStep, may_be_compact
from .memory import Memory
from .windows import SHORT, EncodedWindow, LossyWindow, longest_window

SMALL_WINDOW = 1 << 17  # cells, which take no longer to encode than to choose an encoder for
_TRIAL_CELLS, _TRIAL_STEPS = 1 << 23, 6  # that are enough to choose by, if both are reached
_MASK_BYTES = 2  # for each cell: the mask, and its share of the steps that are being filled
# The factors by which a window must grow to repay the bytes that boxes or compact steps cost.
_GAIN_FOR_BOXES, _GAIN_FOR_COMPACT = 1.25, 2
_SHELF_BYTES = 1 << 24
# Bytes. Copies live long, and would fragment the heap. But a process has only so many maps.
_LEAST_MAPPED = 1 << 17


def _repays(steps: int, longer: int, gain: float) -> bool:
    """Whether a window is short, and saving memory would lengthen it by more than that factor."""
    return steps < min(SHORT, longer / gain)


class Shelf:
    """Arrays for copies of steps, cut from larger ones, which get huge pages."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._rows: dict[np.dtype[Any], Iterator[NDArray[Any]]] = {}

    def empty(self, dtype: DTypeLike, memory: Memory) -> NDArray[Any]:
        dtype = np.dtype(dtype)
        if (row := next(self._rows.get(dtype, iter(())), None)) is not None:
            return row
        size = math.prod(self._shape) * dtype.itemsize
        count = max(min(_SHELF_BYTES, memory.own // 8) // size, 1)
        self._rows = {dtype: iter(large_empty((count, *self._shape), dtype, _LEAST_MAPPED))}
        return next(self._rows[dtype])


class CellWindow(LossyWindow):
    """Without a `choice`, it ends once it has enough steps to make one by."""

    def __init__(self, shape: tuple[int, ...], units: Units, choice: Choice | None) -> None:
        super().__init__(shape, units)
        self.choice = choice
        self._is_tight = self._is_masked = False
        self._held_work = 0  # bytes for each cell, to make the held steps ready for an encoder

    def add(self, step: int, held: Any) -> None:
        super().add(step, held)
        _, ledger, _, masked = self._buffered(held)
        self._is_masked |= masked
        self._is_tight |= ledger.norm > SINGLE * ledger.left

    def emptied(self, choice: Choice) -> "CellWindow":
        twin = self.snapshot(len(self.steps))
        twin.choice, twin.nbytes = choice, 0
        return twin

    def cells(self, steps: slice = slice(None)) -> CellSteps:
        return CellSteps(list(map(self._buffered, self._ready(self.held[steps]))), self.units)

    def busyness(self) -> float:
        return mean_busyness(self.cells(slice(-1, None)))

    def choose(self, policy: Policy) -> Choice:
        with np.errstate(all="ignore"):
            return choose(self.cells(), policy)

    def capacity(self, memory: Memory) -> int:
        cells, encoder = self.step_numbers, self._encoder
        longest = longest_window(encoder, cells, bool(self.choice))
        if not self.choice:
            longest = min(longest, max(_TRIAL_CELLS // cells, _TRIAL_STEPS))
        return min(self._fitting(memory, self._mean_bytes, self._held_work), longest)

    def _fitting(self, memory: Memory, held: int, more_work: float) -> int:
        """How many steps of so many bytes fit, if encoding takes `more_work` bytes for each cell.

        Boxes need less room for that work, but lose at their seams, and lose symmetry.
        """
        cells, work = self.step_numbers, self._work(self._encoder)
        box = (work + 2 * self.units.dtype.itemsize) * min(cells, SMALLEST_BOX)
        whole, in_boxes = (
            memory.steps(held, math.ceil(each + more_work * cells))
            for each in (work * cells, max(box, self._work(TILED) * cells))
        )
        return in_boxes if _repays(whole, in_boxes, _GAIN_FOR_BOXES) else whole

    def work(self, memory: Memory) -> int:
        per_cell = self._work(self._encoder) + self._held_work
        whole = math.ceil(per_cell * self.step_numbers * len(self.steps))
        return min(whole, memory.room(self.nbytes + self._mean_bytes))

    @property
    def _encoder(self) -> Encoder:
        """Until there is a choice, the one with the shortest windows."""
        return self.choice.best if self.choice else STREAMWISE

    def _work(self, encoder: Encoder) -> float:
        return work_per_cell(encoder, self._is_tight) + _MASK_BYTES * self._is_masked

    def _ready(self, steps: list[Any]) -> list[Any]:
        """Held steps, with cells that an encoder can take."""
        return steps

    def _buffered(self, held: Any) -> BufferedStep:
        return held

    def _encode(self, policy: Policy) -> EncodedWindow:
        return self._accounted(encode_cells(self.cells(), policy, self._chosen(policy)))

    def _chosen(self, policy: Policy) -> Choice:
        return (
            self.choice if self.choice and policy.effort > Effort.HURRIED else self.choose(policy)
        )


class CorrectedWindow(CellWindow):
    """The steps against which each cell is checked: as they were put, or compact."""

    held: list[ExactStep | CompactStep]

    def __init__(
        self, shape: tuple[int, ...], units: Units, choice: Choice | None, bound: Bound
    ) -> None:
        super().__init__(shape, units, choice)
        self._bound = bound

    def wants_compact(self, memory: Memory) -> bool:
        if not may_be_compact(self._bound):
            return False
        cells, size = self.step_numbers, self.units.dtype.itemsize
        copies = self._fitting(memory, cells * size, 0)
        compact = self._fitting(memory, cells * CODE.itemsize, size)
        return _repays(copies, compact, _GAIN_FOR_COMPACT)

    def add(self, step: int, held: ExactStep | CompactStep) -> None:
        super().add(step, held)
        if isinstance(held, CompactStep):
            self._held_work = self.units.dtype.itemsize

    def choose(self, policy: Policy) -> Choice:
        with np.errstate(all="ignore"):
            return self._correcting(policy).choose()

    def _ready(self, steps: list[ExactStep | CompactStep]) -> list[ExactStep]:
        count = sum(isinstance(held, CompactStep) for held in steps)
        rows = iter(large_empty((count, *steps[0].cells.shape), self.units.dtype))
        with np.errstate(over="ignore"):  # beside the type's largest value, until it is clipped
            return [h.expanded(next(rows)) if isinstance(h, CompactStep) else h for h in steps]

    def _correcting(self, policy: Policy) -> Correcting:
        room = policy.room - self._held_work * self.step_numbers * len(self.steps)
        return Correcting(
            self._ready(self.held), self._bound, self.units, replace(policy, room=room)
        )

    def _work(self, encoder: Encoder) -> float:
        is_relative = bool(self._bound.max_error_of_value)
        return super()._work(encoder) + correcting_work(self.units.dtype, is_relative)

    def _buffered(self, held: ExactStep | CompactStep) -> BufferedStep:
        cells, rms, valid, allowance = held[:4]
        scale = 2.0**-self.units.exponent * math.sqrt(valid or 1)
        budget = aim_for(allowance, self._bound, rms) * scale if valid else 1.0
        return BufferedStep(cells, Ledger(rms * scale, budget, budget), True, valid < cells.size)

    def _encode(self, policy: Policy) -> EncodedWindow:
        choice = self._chosen(policy)
        parts, spent = self._correcting(policy).encode(choice)
        return EncodedWindow(parts, 1.0 if self._held_work else spent)  # never exact, once rounded

    def _bytes_of(self, held: ExactStep | CompactStep) -> int:
        return held.cells.nbytes
