"""One-sided Jacobi rotations, for columns whose sizes differ by many orders."""

import numpy as np
from numpy.typing import NDArray

from .linalg import Array, energies


def orthogonal_columns(matrix: Array) -> tuple[Array, Array]:
    """`matrix @ Z` and an orthogonal Z, such that the columns are orthogonal, however small.

    An SVD resolves singular values only relative to the largest. Jacobi rotations finish the job.
    """
    rows, count = matrix.shape
    rotation = np.linalg.svd(matrix, full_matrices=rows < count)[2]
    both = np.hstack([rotation @ matrix.T, rotation])
    seats = np.arange(count + count % 2)
    for _ in range(40):
        units = normalised(both[:, :rows])[0]
        if np.abs(np.triu(units @ units.T, 1)).max() < 1e-13:
            break
        for _ in range(len(seats) - 1):  # a round robin: each pair meets once
            pairs = np.stack([seats[: len(seats) // 2], seats[: len(seats) // 2 - 1 : -1]])
            _rotate(both, rows, *pairs[:, pairs.max(axis=0) < count])
            seats[1:] = np.roll(seats[1:], 1)
    return both[:, :rows].T, both[:, rows:].T


def normalised(rows: Array) -> tuple[Array, Array]:
    """Unit rows and their lengths, without overflow or underflow. Zero rows stay zero."""
    peaks = np.abs(rows).max(axis=1, keepdims=True)
    units = rows / np.where(peaks > 0, peaks, 1)
    lengths = np.sqrt(energies(units))[:, None]
    return units / np.maximum(lengths, 1), (peaks * lengths)[:, 0]


def _rotate(both: Array, width: int, left: NDArray[np.intp], right: NDArray[np.intp]) -> None:
    """Turn pairs of rows so that their first `width` entries become orthogonal."""
    (u, a), (v, b) = normalised(both[left, :width]), normalised(both[right, :width])
    larger = np.maximum(np.maximum(a, b), np.finfo(float).tiny)
    a, b = a / larger, b / larger
    gap = a * a - b * b
    angle = np.arctan2(2 * np.vecdot(u, v) * a * b * np.copysign(1, gap), np.abs(gap))[:, None] / 2
    cos, sin, x, y = np.cos(angle), np.sin(angle), both[left], both[right]
    both[left], both[right] = cos * x + sin * y, cos * y - sin * x
