"""The lossless codec, on Zstandard."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._kernels import Corrupt
from .basics import CodecId
from .decoded import Decoded, Index, StoredSteps, select
from .frames import compress, expand
from .masks import valid_cells

_STORED, _PLANES, _CHANGES = range(3)


def encode_lossless(values: NDArray[Any]) -> bytes:
    """The smallest of: the bytes, their planes compressed, and those of each step's changes."""
    little = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    cells = little.reshape(-1).view(np.uint8).reshape(len(values), values[0].size, values.itemsize)
    planes = cells.transpose(2, 0, 1).copy()  # changed below, while `cells` must not be
    bodies: dict[int, Any] = {_STORED: cells.reshape(-1).data, _PLANES: compress(planes)}
    if len(values) > 1:
        for step in range(len(values) - 1, 0, -1):
            planes[:, step] ^= planes[:, step - 1]
        bodies[_CHANGES] = compress(planes)
    method = min(bodies, key=lambda key: len(bodies[key]))
    return b"".join([bytes([CodecId.LOSSLESS, method]), bodies[method]])


def decode_lossless(payload: bytes, shape: Sequence[int], dtype: np.dtype[Any]) -> NDArray[Any]:
    size, body = math.prod(shape) * dtype.itemsize, payload[2:]
    if len(payload) < 2 or payload[1] > _CHANGES or (payload[1] == _STORED and len(body) != size):
        raise Corrupt("the payload does not fit its method")
    if payload[1] == _STORED:
        cells = np.frombuffer(body, np.uint8)
    else:
        planes = expand(body, size).reshape(dtype.itemsize, shape[0], math.prod(shape[1:]))
        if payload[1] == _CHANGES:
            planes = np.bitwise_xor.accumulate(planes, axis=1)
        cells = np.ascontiguousarray(planes.transpose(1, 2, 0)).reshape(-1)
    return cells.view(dtype.newbyteorder("<")).reshape(shape).astype(dtype, copy=False)


class LosslessDecoded(Decoded):
    def __init__(self, stored: StoredSteps) -> None:
        self._values = decode_lossless(stored.payload, stored.shape, stored.dtype)
        self._missing = stored.missing

    @property
    def nbytes(self) -> int:
        return self._values.nbytes

    def read(self, index: Index, threads: int = 1) -> NDArray[Any]:
        return select(self._values, index).copy()

    def valid(self) -> NDArray[np.bool_] | None:
        valid = None if self._missing is None else valid_cells(self._values, self._missing)
        return None if valid is None or valid.all() else valid
