"""Large working arrays."""

import math
import mmap
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_HUGE_PAGE = 1 << 21


def large_empty(shape: tuple[int, ...], dtype: DTypeLike, least: int = _HUGE_PAGE) -> NDArray[Any]:
    """Straight from the system, which gets it back at once: a heap would keep it, in fragments.

    An array of fewer than `least` bytes comes from the heap after all. Huge pages are asked for,
    since faulting in small ones takes five times as long as a copy.
    """
    count, size = math.prod(shape), math.prod(shape) * np.dtype(dtype).itemsize
    if size < least:
        return np.empty(shape, dtype)
    unit = _HUGE_PAGE if size >= _HUGE_PAGE else mmap.PAGESIZE
    try:
        pages = mmap.mmap(-1, -(-size // unit) * unit, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"no room for an array of {size} bytes") from error
    with suppress(OSError, AttributeError):  # the system has no huge pages
        pages.madvise(mmap.MADV_HUGEPAGE, 0, size // _HUGE_PAGE * _HUGE_PAGE)
    return np.frombuffer(pages, dtype, count).reshape(shape)
