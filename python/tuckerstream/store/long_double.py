"""The long double of other machines. NumPy has one name for three layouts of its 16 bytes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

X87, BINARY128, DOUBLE_DOUBLE = "x87", "binary128", "double-double"  # x86-64, Arm, POWER
NATIVE = {63: X87, 112: BINARY128}.get(np.finfo(np.longdouble).nmant, DOUBLE_DOUBLE)
_BIAS, _NOT_FINITE = 16383, 0x7FFF  # of the exponent, in the first two layouts


def to_native(values: NDArray[Any], layout: str) -> NDArray[Any]:
    """The numbers that the bytes of `values` stand for in that layout, rounded to this machine's.

    >>> one = np.array([0, 0x3FFF << 48], np.uint64).view(np.longdouble)
    >>> float(to_native(one, BINARY128)[0])
    1.0
    """
    words = np.ascontiguousarray(values).reshape(-1).view(np.uint64)
    low, high = words[0::2], words[1::2]
    with np.errstate(all="ignore"):
        if layout == DOUBLE_DOUBLE:
            large, small = low.view(np.float64).astype(np.longdouble), high.view(np.float64)
            numbers = np.where(small == 0, large, large + small)  # a sum would lose the sign of -0
        elif layout == X87:
            top = high & 0xFFFF  # the rest is padding
            numbers = _compose(top, np.ldexp(low.astype(np.longdouble), -63))
        else:
            top = high >> 48
            leading = high & (1 << 48) - 1 | (top & _NOT_FINITE > 0).astype(np.uint64) << 48
            whole = np.ldexp(leading.astype(np.longdouble), 64) + low.astype(np.longdouble)
            numbers = _compose(top, np.ldexp(whole, -112))
    return numbers.view(values.dtype).reshape(values.shape)


def _compose(top: NDArray[Any], significand: NDArray[Any]) -> NDArray[Any]:
    """`top` has the sign bit and the exponent."""
    exponent = (top & _NOT_FINITE).astype(np.int32)
    size = np.ldexp(significand, np.maximum(exponent, 1) - _BIAS)
    size[(exponent == _NOT_FINITE) & (significand != 1)] = np.nan
    return np.where(top >> 15, -size, size)
