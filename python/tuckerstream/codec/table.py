"""The codecs, by the id that starts a payload. An id keeps its meaning for good."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..errors import DamagedError
from . import _kernels
from .basics import CORRECTING, CodecId
from .complex import ComplexDecoded
from .decoded import Decoded, NativeDecoded, StoredSteps, reporting_damage
from .kept import LayeredDecoded
from .lossless import LosslessDecoded
from .tiled.decoded import TiledDecoded
from .tucker.decoded import TuckerDecoded


class Codec(NamedTuple):
    name: str  # as `Segment.codec` gives it; empty for a wrapper, which takes that of its content
    open: Callable[[StoredSteps], Decoded]


class CorrectedDecoded(NativeDecoded):
    """Another codec's payload with corrections to single cells. Its model has none of them."""

    is_corrected = reads_ahead = True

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
        return _codec(stored.payload).open(stored)


CODECS: dict[int, Codec] = {
    CodecId.ZERO: Codec("zero", NativeDecoded),
    CodecId.LOSSLESS: Codec("lossless", LosslessDecoded),
    CodecId.TUCKER: Codec("tucker", TuckerDecoded),
    CodecId.WAVELET64: Codec("wavelet", NativeDecoded),
    CodecId.WAVELET32: Codec("wavelet", NativeDecoded),
    CodecId.TILED: Codec("tucker", TiledDecoded),
    CodecId.UNIFORM: Codec("uniform", NativeDecoded),
    CodecId.CORRECTED: Codec("", CorrectedDecoded),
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
    rest, dtype = memoryview(payload), np.dtype(dtype)
    while not _codec(rest).name:
        start = 1
        if rest[0] in CORRECTING:
            with reporting_damage():
                start, _ = _kernels.base_of(rest, steps, dtype.char in "fF")
        rest = rest[start:]
    return _codec(rest).name


def _codec(payload: bytes | memoryview) -> Codec:
    if not payload or payload[0] not in CODECS:
        which = f"codec {payload[0]}" if payload else "no codec"
        raise DamagedError(f"the segment has {which}; a newer tuckerstream may read it")
    return CODECS[payload[0]]
