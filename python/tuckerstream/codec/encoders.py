"""The lossy encoders: what each can take, and what it costs in time and memory."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from . import _kernels
from .basics import Encoded, Estimate
from .cells import CellSteps
from .policy import Policy
from .rounded import encode_rounded
from .tiled import encoder as tiled
from .tiled.layout import LONGEST_AXIS
from .tucker.encoder import encode_tucker
from .tucker.forecast import forecast_tucker
from .wavelet import encode_wavelet

LONGEST_WINDOW = 2048  # steps; this bounds the cost of encoding, and of reading one step


class Encoder(NamedTuple):
    name: str
    # A payload that keeps every step within its budget, or None if it has found none.
    encode: Callable[[CellSteps, Policy], Encoded | None]
    # Writing and reading a cell takes so many nanoseconds, and more for each byte that is stored
    # and for each step of the window. These were fitted to the benchmark's fields.
    nanoseconds: float
    per_byte: float
    per_step: float = 0
    arrays: float = 0.75  # that its work takes, each of the window's size and in its arithmetic
    steps: int = 64  # in a window, beyond which it gains little and makes a step slower to read
    most_steps: int = LONGEST_WINDOW  # that a window of small steps may have
    tried_steps: int = LONGEST_WINDOW  # of a sample, which are enough to show what time gains
    at_edges: float = 1.0  # its bytes in a large block over those in a sample's small boxes
    longest_model: float = 0  # the longest axis with which its segments have a `model()`
    is_local: bool = False  # a reader decodes only what is near, so a large window needs no boxes
    aims: bool = True  # under a bound on each cell, its errors can be traded against corrections
    rivals_lossless: bool = False  # its fields are those that lossless coding may suit too
    refines: str = ""  # it is not tried where this other one is far behind
    # Learns factors onto which `put` can project the steps, so that no copies need wait.
    learn: tiled.Learner | None = None
    # For one that sees the whole block at once, and so cannot be tried on boxes of it.
    forecast: Callable[[CellSteps, Policy], Estimate] | None = None

    def has_model(self, shape: Sequence[int]) -> bool:
        return max(shape) <= self.longest_model


TILED = Encoder(
    "tiled",
    tiled.encode_tiled,
    nanoseconds=3,
    per_byte=15,
    per_step=0.14,
    steps=32,
    most_steps=_kernels.MAX_TILED_STEPS,
    tried_steps=32,
    longest_model=LONGEST_AXIS,
    is_local=True,
    learn=tiled.learn,
)
WAVELET = Encoder("wavelet", encode_wavelet, nanoseconds=13, per_byte=90, arrays=2.5, at_edges=0.8)
STREAMWISE = Encoder(
    "streamwise",
    tiled.encode_streamwise,
    nanoseconds=15,
    per_byte=25,
    steps=24,
    most_steps=24,
    tried_steps=12,
    at_edges=1.2,  # its merged factor fits a few boxes better than it does a whole block
    is_local=True,
    refines="tiled",
    learn=tiled.learn_streamwise,
)
ROUNDED = Encoder(
    "rounded",
    encode_rounded,
    nanoseconds=15,
    per_byte=100,
    arrays=6,
    tried_steps=8,
    at_edges=1.2,  # it also spends bytes on smooth slopes, where no box is drawn
    aims=False,
    rivals_lossless=True,
)
WHOLE_AXES = Encoder(
    "tucker",
    encode_tucker,
    nanoseconds=14,
    per_byte=120,
    arrays=9,
    longest_model=math.inf,
    forecast=forecast_tucker,
)
ENCODERS = TILED, WAVELET, STREAMWISE, ROUNDED, WHOLE_AXES


def allowed(shape: Sequence[int], policy: Policy) -> list[Encoder]:
    """Those that may take steps of this shape, the fastest first."""
    return [e for e in ENCODERS if e.has_model(shape) or not policy.models_only]
