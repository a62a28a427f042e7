"""Filler for missing cells that keeps the ranks low, by alternating least squares.

Any filler is correct, since missing cells are never read back. This one only saves bytes.
"""

import numpy as np
from numpy.typing import NDArray

from ...tucker.linalg import Array, affordable_spectrum, energy, multiply, unfold

_SWEEPS = 24
_HIGHEST = 14  # rank: beyond it, the work is large and the gain over smooth filler small
_SLAB = 1 << 18


def complete(steps: Array, valid: NDArray[np.bool_]) -> None:
    """Refill the missing cells of steps whose budgets are all 1, if that lowers their ranks."""
    tail = 0.1 * len(steps)
    if (valid == valid[0]).all():  # a fixed mask commutes with compressing time, which saves work
        found = affordable_spectrum(unfold(steps, 0), tail)
        time = found.vectors[:, : max(1, found.rank(0.1 * tail))]
        if time.shape[1] > _HIGHEST:
            return
        slices = _completed(multiply(steps, time.T, 0), valid[0], tail)
        if slices is not None:
            for step, row in zip(steps, time, strict=True):
                np.copyto(step, np.tensordot(row, slices, 1), where=~valid[0])
    elif (filled := _completed(steps[None], valid, tail)) is not None:
        steps[...] = filled[0]


def _completed(slices: Array, valid: NDArray[np.bool_], tail: float) -> Array | None:
    """`slices` share one mask. The rank rises as the energy that counts as noise is lowered."""
    if valid.ndim < 2 or not valid.any():
        return None
    given, slices = slices, slices.copy()
    noise = max(1e-2 * energy(slices - slices.mean()), tail)
    for _ in range(_SWEEPS):
        for axis in range(valid.ndim):
            found = affordable_spectrum(unfold(slices, axis + 1), noise)
            rank = max(1, found.rank(noise))
            if rank > min(_HIGHEST, 0.6 * valid.shape[axis] + 2):
                return None
            _refit(slices, valid, axis, found.vectors[:, :rank], found.squares[:rank], noise)
        noise = max(noise / 3, tail)
    return slices if _cost(slices, tail) < _cost(given, tail) else None


def _cost(slices: Array, tail: float) -> float:
    """Grows with the bits that the factors need."""
    spectra = (affordable_spectrum(unfold(slices, k), tail) for k in range(1, slices.ndim))
    return sum(len(s.vectors) * float(np.log1p(10 * s.squares / tail).sum()) for s in spectra)


def _refit(
    slices: Array, valid: NDArray[np.bool_], axis: int, basis: Array, squares: Array, noise: float
) -> None:
    """Fit each fibre's valid cells in the basis, and take its missing cells from that fit."""
    length, rank = basis.shape
    fibres, known = np.moveaxis(slices, (0, axis + 1), (-1, -2)), np.moveaxis(valid, axis, -1)
    holed = np.nonzero(~known.all(axis=-1))
    # A ridge holds the weak directions back, and the old filler decides where nothing else does.
    ridge = np.diag(noise / length / np.maximum(squares, noise / length))
    stride = max(1, _SLAB // (length * max(rank, len(slices))))
    for first in range(0, len(holed[0]), stride):
        chosen = tuple(index[first : first + stride] for index in holed)
        values, mask = fibres[chosen], known[chosen]
        heavy = basis.T * np.where(mask, 1, 1e-3)[:, None, :]
        fit = basis @ np.linalg.solve(heavy @ basis + ridge, heavy @ values)
        fibres[chosen] = np.where(mask[:, :, None], values, fit)
