"""The codecs, by the id that starts a payload. An id keeps its meaning for good."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..errors import DamagedError
from . import _kernels
from .basics import CORRECTING, Box, CodecId, coded_axes, coded_shape
from .complex import ComplexDecoded
from .decoded import Decoded, NativeDecoded, StoredSteps, reporting_damage
from .kept import LayeredDecoded
from .lossless import LosslessDecoded
from .tiled.decoded import TiledDecoded
from .tucker.decoded import TuckerDecoded


class Codec(NamedTuple):
    name: str  # as `Segment.codec` gives it; empty for a wrapper, which takes that of its content
    open: Callable[[StoredSteps], Decoded]
    is_held: bool = False  # reading may rebuild and hold all its cells
    # Where rebuilding a step goes through the coefficients of its whole window, several steps
    # cost little more than one.
    steps_ahead: int = 1


class CorrectedDecoded(NativeDecoded):
    """Another codec's payload with corrections to single cells. Its model has none of them."""

    is_corrected = True

    def model(self) -> Any:
        base = self._base()
        return base and base.model()

    def banded_model(self) -> Any:
        base = self._base()
        return base and base.banded_model()

    def _base(self) -> Decoded | None:
        """None if it holds logarithms, and so is no model of the field."""
        stored = self._stored
        start, companded = _kernels.base_of(stored.payload, stored.shape[0], stored.dtype == "f4")
        base = StoredSteps(stored.payload[start:], None, stored.shape, stored.dtype, None)
        return None if companded else _open(base)


def _open(stored: StoredSteps) -> Decoded:
    with reporting_damage():
        decoded = _codec(stored.payload).open(stored)
    decoded.steps_ahead = _codec(
        _innermost(stored.payload, stored.shape[0], stored.dtype)
    ).steps_ahead
    return decoded


CODECS: dict[int, Codec] = {
    CodecId.ZERO: Codec("zero", NativeDecoded),
    CodecId.LOSSLESS: Codec("lossless", LosslessDecoded, is_held=True),
    CodecId.TUCKER: Codec("tucker", TuckerDecoded),
    CodecId.WAVELET64: Codec("wavelet", NativeDecoded, is_held=True),
    CodecId.WAVELET32: Codec("wavelet", NativeDecoded, is_held=True),
    CodecId.TILED: Codec("tucker", TiledDecoded, steps_ahead=8),
    CodecId.UNIFORM: Codec("uniform", NativeDecoded),
    CodecId.CORRECTED: Codec("", CorrectedDecoded),
    CodecId.WAVELET: Codec("wavelet", NativeDecoded, is_held=True),
    CodecId.ROUNDED: Codec("rounded", NativeDecoded, is_held=True),
    CodecId.STREAMWISE: Codec("streamwise", NativeDecoded, steps_ahead=32),
    CodecId.CORRECTED_V2: Codec("", CorrectedDecoded),
    CodecId.LAYERED: Codec("", lambda stored: LayeredDecoded(stored, _open)),
    CodecId.COMPLEX: Codec("", lambda stored: ComplexDecoded(stored, _open)),
}


def decode(
    payload: bytes,
    mask: bytes | None,
    *,
    shape: Sequence[int],
    dtype: DTypeLike,
    missing: float | None,
) -> Decoded:
    """Open a segment of this shape, time first."""
    native = np.dtype(dtype).newbyteorder("=")
    return _open(StoredSteps(payload, mask, tuple(shape), native, missing))


def codec_name(payload: bytes, steps: int, dtype: DTypeLike) -> str:
    """That of the codec which holds the values, within any wrappers."""
    return _codec(_innermost(payload, steps, dtype)).name


def decoded_bytes(
    payload: bytes, shape: Sequence[int], dtype: DTypeLike, ranks: Sequence[int]
) -> int:
    """The memory that reading a segment takes, if its codec cannot keep that near its own size.

    `ranks` are those in the segment's label, which may have none.
    """
    values = _innermost(payload, shape[0], dtype)
    if _codec(values).is_held:
        return math.prod(shape) * np.dtype(dtype).itemsize
    if values[0] != CodecId.TUCKER:
        return 0
    # A model over whole axes holds its core and its factors, in float64.
    ranks = ranks if len(ranks) == len(shape) else (1,) * len(shape)
    return 8 * (math.prod(ranks) + sum(n * r for n, r in zip(shape, ranks, strict=True)))


def trimmed(payload: bytes, shape: Sequence[int], dtype: DTypeLike, box: Box) -> bytes:
    """The payload without the groups that no cell of a box needs. Time is first in both."""
    rest, space, sides = memoryview(payload), tuple(shape[1:]), box[1:]
    if rest[0] == CodecId.COMPLEX:
        rest, space, sides = rest[1:], (2, *space), (slice(0, 2), *sides)
    if rest[0] in (CodecId.LOSSLESS, CodecId.UNIFORM, CodecId.TUCKER) or not space:
        return payload
    region = [(side.start, side.stop) for side in (box[0], *(sides[k] for k in coded_axes(space)))]
    with reporting_damage():
        coded = shape[0], *coded_shape(space)
        fewer = _kernels.Reader(rest, coded, np.dtype(dtype).char in "fF").trimmed(region)
    return payload[: -len(rest)] + fewer if 0 < len(fewer) < len(rest) else payload


def _innermost(payload: bytes, steps: int, dtype: DTypeLike) -> memoryview:
    rest = memoryview(payload)
    while not _codec(rest).name:
        rest = _unwrapped(rest, steps, dtype)
    return rest


def _unwrapped(wrapper: memoryview, steps: int, dtype: DTypeLike) -> memoryview:
    if wrapper[0] not in CORRECTING:
        return wrapper[1:]
    with reporting_damage():
        return wrapper[_kernels.base_of(wrapper, steps, np.dtype(dtype).char in "fF")[0] :]


def _codec(payload: bytes | memoryview) -> Codec:
    if not payload or payload[0] not in CODECS:
        which = f"codec {payload[0]}" if payload else "no codec"
        raise DamagedError(f"the segment has {which}; a newer tuckerstream may read it")
    return CODECS[payload[0]]
