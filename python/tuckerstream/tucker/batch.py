"""The sequentially truncated higher-order SVD of a whole tensor."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, InputTypeError
from .checks import checked_tolerance, finite_exponent, real_array, scaled
from .linalg import Array, energy, multiply, padded, spectrum, unfold
from .model import Tucker


def sthosvd(
    x: ArrayLike,
    tolerance: float | None = None,
    *,
    ranks: Sequence[int] | None = None,
    mode_order: Sequence[int] | None = None,
) -> Tucker:
    """A model with orthonormal factors: of the given `ranks`, or with ‖x − x̂‖ ≤ tolerance · ‖x‖.

    The axes are truncated one after the other, in `mode_order` or else the shortest first.

    >>> x = 1 / (1.0 + np.indices((30, 40, 50)).sum(axis=0))
    >>> model = sthosvd(x, tolerance=1e-3)
    >>> bool(np.linalg.norm(model.reconstruct() - x) <= 1e-3 * np.linalg.norm(x))
    True
    """
    values = real_array(x, "x")
    if (tolerance is None) == (ranks is None):
        raise InputError(f"got tolerance={tolerance} and ranks={ranks}; give exactly one of them.")
    order = _order(mode_order, values.shape)
    wanted = None if ranks is None else _ranks(ranks, values.shape)
    share = 0.0 if tolerance is None else (0.999 * checked_tolerance(tolerance)) ** 2

    exponent = finite_exponent(values, "x")
    if abs(exponent) < 200:  # squares are in range, so the input need not be copied
        core, exponent = np.asarray(values, np.float64), 0
    else:
        core = scaled(values, exponent)
    total = energy(core)
    factors = {}
    for axis in order:
        if wanted is None:
            factors[axis] = truncated_basis(core, axis, share * total / values.ndim)
        else:
            factors[axis] = _basis_of_rank(unfold(core, axis), wanted[axis], total)
        core = multiply(core, factors[axis].T, axis)
    if math.frexp(math.sqrt(total))[1] + exponent > 1024:
        raise InputError("the norm of x exceeds the range of float64; scale x down.")
    return Tucker(np.ldexp(core, exponent), tuple(factors[axis] for axis in range(values.ndim)))


def truncated_basis(tensor: Array, axis: int, tail: float) -> Array:
    """The fewest orthonormal columns, but at least one, that lose at most `tail` of the energy."""
    found = spectrum(unfold(tensor, axis), tail)
    return found.vectors[:, : max(1, found.rank(tail))].copy()


def _basis_of_rank(matrix: Array, rank: int, total: float) -> Array:
    found = spectrum(matrix, 2e-13 * total)
    if rank > len(found.squares) or found.squares[rank - 1] < 1e-12 * total:
        found = spectrum(matrix, 0.0)
    if rank <= len(found.squares):
        return found.vectors[:, :rank].copy()
    return np.linalg.qr(padded(found.vectors, (len(matrix), rank)))[0]  # completes the basis


def _integers(name: str, values: Any) -> list[int]:
    try:
        return [operator.index(value) for value in values]
    except TypeError:
        raise InputTypeError(f"{name}={values!r}: give one whole number for each axis.") from None


def _order(mode_order: Any, shape: tuple[int, ...]) -> list[int]:
    axes = len(shape)
    if mode_order is None:
        return sorted(range(axes), key=lambda axis: (shape[axis], -axis))
    order = [axis + axes if axis < 0 else axis for axis in _integers("mode_order", mode_order)]
    if sorted(order) != list(range(axes)):
        raise InputError(f"mode_order={mode_order}: name each axis from 0 to {axes - 1} once.")
    return order


def _ranks(ranks: Any, shape: tuple[int, ...]) -> list[int]:
    wanted = _integers("ranks", ranks)
    if len(wanted) != len(shape) or not all(
        1 <= r <= n for r, n in zip(wanted, shape, strict=True)
    ):
        raise InputError(
            f"ranks={ranks} do not fit the shape {shape}; give one for each axis, "
            "from 1 to its length."
        )
    return wanted
