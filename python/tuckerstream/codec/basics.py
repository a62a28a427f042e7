"""What the codecs share: their ids, the shape that they code, and the ladder of quantiser steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..tucker.linalg import Array


class Codec(IntEnum):
    """The first byte of a payload."""

    ZERO = 0
    LOSSLESS = 1
    TUCKER = 2
    WAVELET64 = 3
    WAVELET32 = 4


@dataclass(frozen=True)
class Encoded:
    payload: bytes
    ranks: tuple[int, ...]  # empty if there is no model
    shares: Array  # a bound on each step's error, over its budget


def coded_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """A step's shape without its axes of length 1, but with at least one axis."""
    return tuple(length for length in shape if length > 1) or (1,)


def extents(box: Sequence[slice]) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


def step_code(step: ArrayLike) -> NDArray[np.int64]:
    """The nearest rung of the ladder, which has 256 evenly spaced ones in each octave."""
    mantissa, exponent = np.frexp(np.clip(step, 2.0**-190, 2.0**190))
    return np.rint(256 * exponent + 512 * (mantissa - 1)).astype(np.int64)


def step_size(code: int) -> float:
    return math.ldexp(256 + code % 256, code // 256 - 8)


def step_sizes(codes: NDArray[np.int64]) -> Array:
    return np.ldexp(256.0 + codes % 256, (codes // 256 - 8).astype(np.intc))


def per_slice(values: Array, axes: int) -> Array:
    """One number for each slice along the first axis, shaped to broadcast."""
    return values.reshape(-1, *[1] * (axes - 1))
