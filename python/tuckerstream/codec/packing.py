"""Lossless payloads and masks, on Zstandard."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import zstandard
from numpy.typing import NDArray

from ._kernels import Corrupt
from .basics import Codec

_STORED, _PLANES, _CHANGES = range(3)
_FIXED, _CHANGING = range(2)


def encode_lossless(values: NDArray[Any]) -> bytes:
    """The smallest of: the bytes, their planes compressed, and those of each step's changes."""
    little = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    cells = little.reshape(-1).view(np.uint8).reshape(len(values), values[0].size, values.itemsize)
    planes = cells.transpose(2, 0, 1).copy()  # changed below, while `cells` must not be
    bodies: dict[int, Any] = {_STORED: cells.reshape(-1).data, _PLANES: _compress(planes)}
    if len(values) > 1:
        for step in range(len(values) - 1, 0, -1):
            planes[:, step] ^= planes[:, step - 1]
        bodies[_CHANGES] = _compress(planes)
    method = min(bodies, key=lambda key: len(bodies[key]))
    return b"".join([bytes([Codec.LOSSLESS, method]), bodies[method]])


def decode_lossless(payload: bytes, shape: Sequence[int], dtype: np.dtype[Any]) -> NDArray[Any]:
    size, body = math.prod(shape) * dtype.itemsize, payload[2:]
    if len(payload) < 2 or payload[1] > _CHANGES or (payload[1] == _STORED and len(body) != size):
        raise Corrupt("the payload does not fit its method")
    if payload[1] == _STORED:
        cells = np.frombuffer(body, np.uint8)
    else:
        planes = _expand(body, size).reshape(dtype.itemsize, shape[0], math.prod(shape[1:]))
        if payload[1] == _CHANGES:
            planes = np.bitwise_xor.accumulate(planes, axis=1)
        cells = np.ascontiguousarray(planes.transpose(1, 2, 0)).reshape(-1)
    return cells.view(dtype.newbyteorder("<")).reshape(shape).astype(dtype, copy=False)


def encode_mask(valid: NDArray[np.bool_]) -> bytes:
    """A mask that never changes is coded as one frame, so that all segments get the same bytes."""
    frames = np.packbits(valid.reshape(len(valid), -1), axis=1)
    frames[1:] ^= frames[:-1].copy()
    if frames[1:].any():
        return bytes([_CHANGING]) + _compress(frames, level=9)
    return bytes([_FIXED]) + _compress(frames[0], level=15)


def decode_mask(mask: bytes, shape: Sequence[int]) -> NDArray[np.bool_]:
    """Which cells are valid. The first axis has length 1 where the mask is fixed."""
    if not mask or mask[0] > _CHANGING:
        raise Corrupt("the mask is of no known kind")
    count, cells = shape[0] if mask[0] == _CHANGING else 1, math.prod(shape[1:])
    frames = _expand(mask[1:], count * -(-cells // 8)).reshape(count, -1)
    bits = np.unpackbits(np.bitwise_xor.accumulate(frames), axis=1, count=cells)
    return bits.view(np.bool_).reshape(count, *shape[1:])


def _compress(data: NDArray[np.uint8], level: int = 3) -> bytes:
    return zstandard.ZstdCompressor(level).compress(data.reshape(-1).data)


def _expand(frame: bytes, size: int) -> NDArray[np.uint8]:
    try:
        if zstandard.frame_content_size(frame) != size:  # checked before anything is allocated
            raise Corrupt("a compressed frame does not fit the segment's shape")
        data = zstandard.ZstdDecompressor().decompress(frame, allow_extra_data=False)
    except zstandard.ZstdError as error:
        raise Corrupt(str(error)) from None
    if len(data) != size:
        raise Corrupt("a compressed frame is cut short")
    return np.frombuffer(data, np.uint8)
