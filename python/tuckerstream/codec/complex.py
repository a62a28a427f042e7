"""Complex fields, which are coded as real ones with a first axis for their two parts."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._kernels import Corrupt
from .basics import CodecId, Encoded
from .decoded import Decoded, Index, StoredSteps, select
from .masks import avoid_marker, valid_cells
from .pages import large_empty


def as_parts(values: NDArray[Any], missing: float | None) -> NDArray[Any]:
    """A view if no cell is missing. Otherwise a copy, with NaN in both parts of those cells."""
    parts = np.moveaxis(values[..., None].view(values.real.dtype), -1, 0)
    if missing is None or (valid := valid_cells(values, missing)).all():
        return parts
    copy = large_empty(parts.shape, parts.dtype.newbyteorder("="))
    copy[...] = parts
    np.copyto(copy, math.nan, where=~valid)
    return copy


def from_parts(encoded: Encoded) -> Encoded:
    """The segment of the complex field. It has no model, since `Tucker` holds real numbers."""
    payload = bytes([CodecId.COMPLEX]) + encoded.payload
    box = encoded.box and encoded.box[1:]
    return dataclasses.replace(encoded, payload=payload, ranks=(), box=box)


class ComplexDecoded(Decoded):
    def __init__(self, stored: StoredSteps, decode: Callable[[StoredSteps], Decoded]) -> None:
        if stored.dtype.char not in "FD" or (stored.mask is not None and stored.missing is None):
            raise Corrupt("its codec does not fit the field")
        steps, *space = stored.shape
        real = np.finfo(stored.dtype).dtype
        missing = None if stored.missing is None else math.nan
        self._parts = decode(
            StoredSteps(stored.payload[1:], stored.mask, (steps, 2, *space), real, missing)
        )
        self._stored = stored
        valid = self._parts.valid()
        self._valid = None if valid is None else valid[:, 0]

    @property
    def nbytes(self) -> int:
        return self._parts.nbytes

    def valid(self) -> NDArray[np.bool_] | None:
        return self._valid

    def read(self, index: Index, threads: int = 1) -> NDArray[Any]:
        parts = self._parts.read((index[0], slice(None), *index[1:]), threads)
        values = np.empty(parts[:, 0].shape, self._stored.dtype)
        values.real, values.imag = parts[:, 0], parts[:, 1]
        avoid_marker(values, self._stored.missing)
        if self._valid is not None:
            time = index[0] if len(self._valid) > 1 else slice(None)
            marker = values.dtype.type(self._stored.missing)
            np.copyto(values, marker, where=~select(self._valid, (time, *index[1:])))
        return values
