"""What the codecs share: their ids, the shape that they code, and the ladder of deltas.

A delta is the spacing of a quantiser's levels. A step is always a step in time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..tucker.linalg import Array

Box = tuple[slice, ...]


class CodecId(IntEnum):
    """The first byte of a payload."""

    ZERO = 0
    LOSSLESS = 1
    TUCKER = 2
    WAVELET64 = 3
    WAVELET32 = 4
    TILED = 5
    UNIFORM = 6
    CORRECTED = 7
    COMPLEX = 8
    WAVELET = 9
    ROUNDED = 10
    STREAMWISE = 11
    CORRECTED_V2 = 12
    LAYERED = 13
    CROPPED = 15  # unwrapped by archive/crop.py


CORRECTING = CodecId.CORRECTED, CodecId.CORRECTED_V2, CodecId.LAYERED
"""The payloads that end with that of another codec, whose cells they correct."""


@dataclass(frozen=True)
class Encoded:
    """Some steps of a block, or of a box within it, as a segment stores them."""

    payload: bytes
    errors: Array | float = 0.0  # a bound on the norm of each step's error, in the window's units
    ranks: tuple[int, ...] = ()  # time first; empty where there is no Tucker model
    mask: bytes | None = None
    box: Box | None = None
    fixed: int = 0  # bytes of the payload that would not grow with the window

    @property
    def nbytes(self) -> int:
        return len(self.payload) + len(self.mask or b"")


class Estimate(NamedTuple):
    """What an encoder would make of a step."""

    nbytes: float
    scale: float = 1.0  # on the budgets, where they are only aims and others would cost less
    nanoseconds: float = 0.0  # to write and read a cell


def coded_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """A step's shape without its axes of length 1, but with at least one axis."""
    return tuple(length for length in shape if length > 1) or (1,)


def coded_axes(shape: Sequence[int]) -> list[int]:
    """The axes that `coded_shape` keeps."""
    return [axis for axis, length in enumerate(shape) if length > 1] or [0]


def extents(box: Sequence[slice]) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


def delta_code(delta: ArrayLike) -> NDArray[np.int64]:
    """The nearest delta on the ladder, which has 256 evenly spaced ones in each octave."""
    mantissa, exponent = np.frexp(np.minimum(np.maximum(delta, 2.0**-190), 2.0**190))
    return np.rint(256 * exponent + 512 * (mantissa - 1)).astype(np.int64)


def code_of(delta: float) -> int:
    """The same for one delta, at a tenth of the cost."""
    mantissa, exponent = math.frexp(min(max(delta, 2.0**-190), 2.0**190))
    return round(256 * exponent + 512 * (mantissa - 1))


def delta_of(code: int) -> float:
    return math.ldexp(256 + code % 256, code // 256 - 8)


def deltas_of(codes: NDArray[np.int64]) -> Array:
    return np.ldexp(256.0 + codes % 256, (codes // 256 - 8).astype(np.intc))


def per_slice(values: Array, axes: int) -> Array:
    """One number for each slice along the first axis, shaped to broadcast."""
    return values.reshape(-1, *[1] * (axes - 1))
