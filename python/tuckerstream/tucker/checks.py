"""Checks on the arguments of the mathematics, and the scaling that keeps squares in range."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, InputTypeError

_TIGHTEST = 1e-12


def checked_tolerance(tolerance: Any) -> float:
    if isinstance(tolerance, bool) or not isinstance(tolerance, numbers.Real):
        raise InputTypeError(f"tolerance={tolerance!r} is not a number; give one such as 1e-3.")
    if not _TIGHTEST <= float(tolerance) < 1:
        raise InputError(
            f"tolerance={tolerance} is out of range; give a relative error of at least "
            f"{_TIGHTEST:g} and below 1."
        )
    return float(tolerance)


def real_array(values: Any, what: str) -> NDArray[Any]:
    """An array of float32 or float64 with at least one cell. Those types are not copied."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputTypeError(f"{what} is not an array ({error}); pass a NumPy array.") from None
    if array.dtype.kind not in "biuf":
        raise InputTypeError(f"{what} has type {array.dtype}; pass real numbers.")
    if not array.ndim or not array.size:
        raise InputError(f"{what} has shape {array.shape}; it needs an axis and a cell.")
    if hasattr(values, "mask") and np.ma.is_masked(values):
        raise InputError(f"{what} has masked cells; fill them, or use a Writer with missing=nan.")
    return array if array.dtype.char in "fd" else array.astype(np.float64)


def first_not_finite(values: NDArray[Any]) -> tuple[int, ...]:
    index = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
    return tuple(map(int, index))


def peak(values: NDArray[Any]) -> float:
    """The largest magnitude, found without a copy. Not finite if any value is not."""
    return max(float(values.max()), -float(values.min()))


def exponent_of(size: float) -> int:
    """A power of two near `size`, kept where both it and its inverse are normal numbers."""
    return min(max(math.frexp(size)[1], -1000), 1000)


def finite_exponent(values: NDArray[Any], what: str) -> int:
    """The exponent of the largest magnitude. Refuses NaN and infinity."""
    size = peak(values)
    if not math.isfinite(size):
        index = first_not_finite(values)
        raise InputError(
            f"{what} holds {values[index]} at index {index}; nothing was changed. "
            "Fill such cells, or use a Writer with the option `missing`."
        )
    return exponent_of(size)


def scaled(values: NDArray[Any], exponent: int) -> NDArray[np.float64]:
    """A C-ordered float64 copy in units of 2^exponent."""
    with np.errstate(under="ignore"):
        return np.multiply(values, 2.0**-exponent, dtype=np.float64, order="C")
