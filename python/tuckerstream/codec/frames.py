"""Zstandard frames whose size is known beforehand."""

import numpy as np
import zstandard
from numpy.typing import NDArray

from ._kernels import Corrupt


def compress(data: NDArray[np.uint8], level: int = 3) -> bytes:
    return zstandard.ZstdCompressor(level).compress(data.reshape(-1).data)


def expand(frame: bytes, size: int) -> NDArray[np.uint8]:
    try:
        if zstandard.frame_content_size(frame) != size:  # checked before anything is allocated
            raise Corrupt("a compressed frame does not fit the segment's shape")
        data = zstandard.ZstdDecompressor().decompress(frame, allow_extra_data=False)
    except zstandard.ZstdError as error:
        raise Corrupt(str(error)) from None
    if len(data) != size:
        raise Corrupt("a compressed frame is cut short")
    return np.frombuffer(data, np.uint8)
