"""Windows whose steps wait as the coefficients of tiles, in about a byte a cell."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..codec.cells import BufferedStep, CellSteps, Units
from ..codec.encoders import Encoder
from ..codec.masks import encode_frames, valid_cells
from ..codec.policy import Effort, Policy
from ..codec.tiled.encoder import Learnt, encode_projected, project
from ..codec.tiled.layout import needs_doubles
from .memory import Memory
from .windows import SHORT, EncodedWindow, LossyWindow, longest_window

_LEAST_CELLS = 1 << 14  # in a step: fewer cannot teach the factors, and their copies are small


class TiledStep(NamedTuple):
    projected: BufferedStep
    valid: NDArray[np.uint8] | None  # packed bits, if any cell is missing


class TiledWindow(LossyWindow):
    held: list[BufferedStep]

    def __init__(
        self, shape: tuple[int, ...], units: Units, encoder: Encoder, learnt: Learnt
    ) -> None:
        super().__init__(shape, units)
        self.learnt, self._encoder = learnt, encoder
        self._valid: dict[int, NDArray[np.uint8]] = {}  # of the steps that have missing cells

    @classmethod
    def learning(
        cls, shape: tuple[int, ...], cells: CellSteps, encoder: Encoder, before: Learnt | None
    ) -> "TiledWindow | None":
        """An empty one, with factors from these steps and the past. None if copies do better."""
        if not encoder.learn or math.prod(shape) < _LEAST_CELLS:
            return None
        doubles = needs_doubles(cells.shape[1:], cells.tightness)
        learnt = encoder.learn(cells, SHORT, doubles, before, False)
        return learnt and cls(shape, cells.units, encoder, learnt)

    def take(self, step: BufferedStep, policy: Policy) -> TiledStep | None:
        """The step's coefficients, or None if these factors cannot hold it. Changes nothing."""
        tightness, valid = step.ledger.norm / step.ledger.left, None
        if needs_doubles(step.values.shape, tightness) > self.learnt.doubles:
            return None
        if step.masked:
            cells = CellSteps([step.plain()], self.units)
            valid = np.packbits(valid_cells(step.values, self.units.missing))
            [(step, _)] = cells.filled()
        projected = project(self.learnt.projector, step, self.units.exponent, policy)
        return projected and TiledStep(projected, valid)

    def add(self, step: int, held: TiledStep) -> None:
        super().add(step, held.projected)
        if held.valid is not None:
            self._valid = self._valid | {step: held.valid}
            self.nbytes += 3 * held.valid.nbytes  # which coding the mask takes

    def capacity(self, memory: Memory) -> int:
        return min(longest_window(self._encoder, self.step_numbers), super().capacity(memory))

    def _encode(self, policy: Policy) -> EncodedWindow:
        # The factors are complete, so a fine enough delta always holds, with any time factor.
        for attempt in (policy, replace(policy, effort=Effort.HURRIED)):
            projector, exponent = self.learnt.projector, self.units.exponent
            if found := encode_projected(projector, self.held, exponent, attempt):
                return self._accounted([replace(found, mask=self._mask())])
        raise ArithmeticError("no delta keeps the projected steps within their budgets")

    def _mask(self) -> bytes | None:
        if self._valid.keys().isdisjoint(self.steps):
            return None
        whole = np.packbits(np.ones(self.step_numbers, bool))
        return encode_frames(np.stack([self._valid.get(step, whole) for step in self.steps]))
