"""Windows whose steps wait as the coefficients of tiles, in about a byte a cell."""

import math
from dataclasses import replace

from ..codec.cells import BufferedStep, CellSteps, Units
from ..codec.encoders import Encoder
from ..codec.policy import Effort, Policy
from ..codec.tiled.encoder import Learnt, encode_projected, project
from ..codec.tiled.layout import needs_doubles
from .memory import Memory
from .windows import SHORT, EncodedWindow, LossyWindow, longest_window

_LEAST_CELLS = 1 << 14  # in a step: fewer cannot teach the factors, and their copies are small


class TiledWindow(LossyWindow):
    held: list[BufferedStep]

    def __init__(
        self, shape: tuple[int, ...], units: Units, encoder: Encoder, learnt: Learnt
    ) -> None:
        super().__init__(shape, units)
        self.learnt, self._encoder = learnt, encoder

    @classmethod
    def learning(
        cls, shape: tuple[int, ...], cells: CellSteps, encoder: Encoder, before: Learnt | None
    ) -> "TiledWindow | None":
        """An empty one, with factors from these steps and the past. None if copies do better."""
        if not encoder.learn or cells.masked or math.prod(shape) < _LEAST_CELLS:
            return None
        doubles = needs_doubles(cells.shape[1:], cells.tightness)
        learnt = encoder.learn(cells, SHORT, doubles, before, False)
        return learnt and cls(shape, cells.units, encoder, learnt)

    def take(self, step: BufferedStep, policy: Policy) -> BufferedStep | None:
        """The step's coefficients, or None if these factors cannot hold it. Changes nothing."""
        tightness = step.ledger.norm / step.ledger.left
        if needs_doubles(step.values.shape, tightness) > self.learnt.doubles:
            return None
        return project(self.learnt.projector, step, self.units.exponent, policy)

    def capacity(self, memory: Memory) -> int:
        return min(longest_window(self._encoder, self.step_size), super().capacity(memory))

    def _encode(self, policy: Policy) -> EncodedWindow:
        # The factors are complete, so a fine enough delta always holds, with any time factor.
        for attempt in (policy, replace(policy, effort=Effort.HURRIED)):
            projector, exponent = self.learnt.projector, self.units.exponent
            if found := encode_projected(projector, self.held, exponent, attempt):
                return self._accounted([found])
        raise ArithmeticError("no delta keeps the projected steps within their budgets")
