"""Windows whose steps wait as copies of their cells."""

import math
from collections.abc import Iterator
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
from .memory import Memory
from .windows import SHORT, EncodedWindow, LossyWindow, longest_window

SMALL_WINDOW = 1 << 17  # cells, which take no longer to encode than to choose an encoder for
_TRIAL_CELLS, _TRIAL_STEPS = 1 << 23, 6  # that are enough to choose by, if both are reached
_MASK_BYTES = 2  # for each cell: the mask, and its share of the steps that are being filled
_SHELF_BYTES = 1 << 24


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
        self._rows = {dtype: iter(large_empty((count, *self._shape), dtype))}
        return next(self._rows[dtype])


class CellWindow(LossyWindow):
    """Without a `choice`, it ends once it has enough steps to make one by."""

    def __init__(self, shape: tuple[int, ...], units: Units, choice: Choice | None) -> None:
        super().__init__(shape, units)
        self.choice = choice
        self._is_tight = self._is_masked = False

    def add(self, step: int, held: Any) -> None:
        super().add(step, held)
        _, ledger, _, masked = self._buffered(held)
        self._is_masked |= masked
        self._is_tight |= ledger.norm > SINGLE * ledger.left

    def emptied(self, choice: Choice) -> "CellWindow":
        twin = self.snapshot(len(self.steps))
        twin.choice, twin.nbytes = choice, 0
        return twin

    def cells(self) -> CellSteps:
        return CellSteps(list(map(self._buffered, self.held)), self.units)

    def busyness(self) -> float:
        return mean_busyness(self.cells().some(slice(-1, None)))

    def choose(self, policy: Policy) -> Choice:
        with np.errstate(all="ignore"):
            return choose(self.cells(), policy)

    def capacity(self, memory: Memory) -> int:
        """Whole, unless that makes windows short and boxes would double them.

        Boxes need less room for the work of encoding, but lose at their seams, and lose symmetry.
        """
        cells, held, encoder = self.step_numbers, self._mean_bytes, self._encoder
        box = (self._work(encoder) + 2 * self.units.dtype.itemsize) * min(cells, SMALLEST_BOX)
        whole = memory.steps(held, math.ceil(self._work(encoder) * cells))
        in_boxes = memory.steps(held, math.ceil(max(box, self._work(TILED) * cells)))
        fitting = whole if whole >= min(SHORT, in_boxes / 2) else in_boxes
        longest = longest_window(encoder, cells, bool(self.choice))
        if not self.choice:
            longest = min(longest, max(_TRIAL_CELLS // cells, _TRIAL_STEPS))
        return min(fitting, longest)

    def work(self, memory: Memory) -> int:
        whole = math.ceil(self._work(self._encoder) * self.step_numbers * len(self.steps))
        return min(whole, memory.room(self.nbytes + self._mean_bytes))

    @property
    def _encoder(self) -> Encoder:
        """Until there is a choice, the one with the shortest windows."""
        return self.choice.best if self.choice else STREAMWISE

    def _work(self, encoder: Encoder) -> float:
        return work_per_cell(encoder, self._is_tight) + _MASK_BYTES * self._is_masked

    def _buffered(self, held: Any) -> BufferedStep:
        return held

    def _encode(self, policy: Policy) -> EncodedWindow:
        return self._accounted(encode_cells(self.cells(), policy, self._chosen(policy)))

    def _chosen(self, policy: Policy) -> Choice:
        return (
            self.choice if self.choice and policy.effort > Effort.HURRIED else self.choose(policy)
        )


class CorrectedWindow(CellWindow):
    """The steps as they were put, against which each cell is checked."""

    held: list[ExactStep]

    def __init__(
        self, shape: tuple[int, ...], units: Units, choice: Choice | None, bound: Bound
    ) -> None:
        super().__init__(shape, units, choice)
        self._bound = bound

    def choose(self, policy: Policy) -> Choice:
        with np.errstate(all="ignore"):
            return Correcting(self.held, self._bound, self.units, policy).choose()

    def _work(self, encoder: Encoder) -> float:
        is_relative = bool(self._bound.max_error_of_value)
        return super()._work(encoder) + correcting_work(self.units.dtype, is_relative)

    def _buffered(self, held: ExactStep) -> BufferedStep:
        cells, rms, valid, allowance = held
        scale = 2.0**-self.units.exponent * math.sqrt(valid or 1)
        budget = aim_for(allowance, self._bound, rms) * scale if valid else 1.0
        return BufferedStep(cells, Ledger(rms * scale, budget, budget), True, valid < cells.size)

    def _encode(self, policy: Policy) -> EncodedWindow:
        choice = self._chosen(policy)
        return EncodedWindow(*Correcting(self.held, self._bound, self.units, policy).encode(choice))

    def _bytes_of(self, held: ExactStep) -> int:
        return held.cells.nbytes
