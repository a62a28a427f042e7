"""Large working arrays."""

import math
import mmap
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_HUGE_PAGE = 1 << 21


def large_empty(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """From the heap, unless it fills a huge page."""
    is_small = math.prod(shape) * np.dtype(dtype).itemsize < _HUGE_PAGE
    return np.empty(shape, dtype) if is_small else mapped_empty(shape, dtype)


def mapped_empty(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Straight from the system, which gets it back at once: a heap would keep it, in fragments.

    Huge pages are asked for, since faulting in small ones takes five times as long as a copy.
    """
    count, size = math.prod(shape), math.prod(shape) * np.dtype(dtype).itemsize
    try:
        pages = mmap.mmap(-1, -(-size // _HUGE_PAGE) * _HUGE_PAGE, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"no room for an array of {size} bytes") from error
    with suppress(OSError, AttributeError):  # the system has no huge pages
        pages.madvise(mmap.MADV_HUGEPAGE, 0, size // _HUGE_PAGE * _HUGE_PAGE)
    return np.frombuffer(pages, dtype, count).reshape(shape)
