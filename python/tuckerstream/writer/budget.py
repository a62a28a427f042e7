"""The error that a block may have, from the promise on the global step."""

import math
import sys
from collections.abc import Sequence

from ..store.records import FieldRecord

TERMS = 7
"""Numbers that each block adds to the sums over ranks, for each variable."""

# Squares of float64 span twice its range. So each is added to one of three sums, for small,
# middling and large values, each with its own scale; then plain addition is enough to reduce them.
_EXPONENTS = (-700, 0, 700)
_SMALL, _LARGE = 2.0**-400, 2.0**400

# Rounding is relative, and the lanes allow for it, except among subnormal numbers. Taking two units
# in the last place off makes up for it there, and changes no other number.
_ROUNDING = 2 * math.ulp(0.0)


def allowed(field: FieldRecord, rms: float) -> float:
    """The root-mean-square error allowed in a whole step whose own root mean square is `rms`."""
    return max(field.tolerance * rms - _ROUNDING, field.abs_tolerance)


def terms(rms: float, cells: int, demand: float) -> list[float]:
    """A block's part of the global sums: its cells, its squared norm and its demand."""
    result = [0.0] * TERMS
    if cells:
        result[0] = cells
        for first, root, weight in ((1, rms, cells), (4, math.sqrt(demand), 1)):
            size = (root >= _SMALL) + (root > _LARGE)
            result[first + size] = math.ldexp(root, -_EXPONENTS[size]) ** 2 * weight
    return result


def share(field: FieldRecord, cells: int, demand: float, sums: Sequence[float]) -> float:
    """The root-mean-square error allowed in a block, given the sums of all blocks' `terms`.

    The shares s_b = demand_b / Σ demand add up to 1. So if block b keeps within
    B · √(s_b · N / cells_b), the N cells of the step keep within B.
    """
    if not cells:
        return 0.0
    total = sums[0]
    whole = allowed(field, _root(sums[1:4], total))
    everyone = _root(sums[4:7], 1)
    factor = math.sqrt(demand) / everyone * math.sqrt(total / cells) if everyone else 1.0
    return min(max(whole * factor - _ROUNDING, 0.0), sys.float_info.max)


def _root(squares: Sequence[float], divisor: float) -> float:
    roots = (math.sqrt(x / divisor) * 2.0**e for x, e in zip(squares, _EXPONENTS, strict=True))
    return min(math.hypot(*roots), sys.float_info.max)
