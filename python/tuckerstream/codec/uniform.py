"""Steps whose valid cells all have one value, which comes back exactly."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .basics import CodecId

_LONGEST_RUN = 255  # of equal steps, since their count is one byte


def encode_uniform(values: Sequence[float], dtype: np.dtype[Any]) -> bytes:
    if not any(values):
        return bytes([CodecId.ZERO])
    parts = [bytes([CodecId.UNIFORM])]
    for value, run in itertools.groupby(values):
        stored, count = np.array(value, dtype.newbyteorder("<")).tobytes(), len(list(run))
        for first in range(0, count, _LONGEST_RUN):
            parts += [bytes([min(count - first, _LONGEST_RUN)]), stored]
    return b"".join(parts)
