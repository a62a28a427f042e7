"""Consecutive steps that will become one segment."""

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..codec.basics import Box, Encoded, coded_axes, extents
from ..codec.cells import Units
from ..codec.encoders import LONGEST_WINDOW, Encoder
from ..codec.lossless import encode_lossless
from ..codec.masks import encode_mask
from ..codec.policy import Policy
from ..codec.sample import CHEAP_WINDOW
from ..codec.uniform import encode_uniform
from .memory import Memory

SHORT = 16  # steps: a shorter window wastes bytes on its factors
BOOKKEEPING = 320  # bytes for each step that waits
_EXACT_BYTES = 1 << 24  # in a window that is stored without loss


def longest_window(encoder: Encoder, cells: int, is_chosen: bool = True) -> int:
    """In steps of so many cells."""
    return min(
        max(encoder.steps, CHEAP_WINDOW // cells),
        encoder.most_steps if is_chosen else LONGEST_WINDOW,
    )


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
    def step_numbers(self) -> int:
        """The numbers that encoding has to go through, for each step."""
        return math.prod(self.shape)

    def snapshot(self, skip: int) -> Self:
        """A copy that later steps do not change, without the first `skip` steps."""
        twin = copy.copy(self)
        twin.steps, twin.held = self.steps[skip:], self.held[skip:]
        return twin

    def capacity(self, memory: Memory) -> int:
        """The steps that fit, beside the work of encoding them."""
        return min(LONGEST_WINDOW, memory.steps(self._mean_bytes, self._mean_bytes))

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
        return min(LONGEST_WINDOW, memory.steps(size, 4 * size), _EXACT_BYTES // size)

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
    def step_numbers(self) -> int:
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
