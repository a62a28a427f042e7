"""Quantising a factor matrix, in whichever transform makes it cheapest."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ..tucker.linalg import Array
from . import _kernels
from .basics import delta_code, deltas_of

PLAIN, COSINE, DYADIC = range(3)
_SLAB = 1 << 14
_LEAST_PRECISIONS = (5, 40)  # the first is nearly always enough to keep weak columns independent

Coded = tuple[int, list[int], Array]
"""The transform, each column's rung on the ladder of deltas, and each column's levels."""


@dataclass(frozen=True)
class Columns:
    """A factor's columns in some transform, as rows, each with the norm of its core slice.

    An error in a column is multiplied by that norm, so the column's delta is divided by it.
    """

    transform: int
    rows: Array
    norms: Array

    @classmethod
    def of(cls, factor: Array, norms: Array, transform: int) -> "Columns":
        rows = np.array(factor.T, order="C")
        if transform == COSINE:
            _cosine_transform(rows)
        elif transform == DYADIC:
            _kernels.dyadic_transform(rows)
        return cls(transform, rows, np.maximum(norms, 1e-30))

    @classmethod
    def cheapest(cls, factor: Array, norms: Array, delta: float, rank: int) -> "Columns":
        """The transform in which the first `rank` columns take the fewest bytes."""
        length = len(factor)
        transforms = [PLAIN]
        if 4 <= length <= _kernels.MAX_COSINE_LENGTH:
            transforms.append(COSINE)
        if length >= 8:
            transforms.append(DYADIC)
        some = slice(0, rank, max(1, rank * length // 4096))  # a sample of the columns will do
        best = min(transforms, key=lambda t: cls.of(factor[:, some], norms[some], t).cost(delta))
        return cls.of(factor, norms, best)

    def cost(self, delta: float) -> float:
        """In bytes, with the error counted as the bytes that would remove it."""
        coded = self.quantised(delta, len(self.rows))
        deltas = deltas_of(np.array(coded[1]) * _kernels.FACTOR_RUNG)[:, None]
        errors = (self.rows - coded[2] * deltas) * (self.norms[:, None] / delta)
        return _kernels.factor_size(coded) + float(np.sum(errors * errors)) / (8 * ERROR_PER_BIT)

    def quantised(self, delta: float, rank: int) -> Coded:
        rung = _kernels.FACTOR_RUNG
        rungs = (delta_code(delta / self.norms[:rank]) + rung // 2) // rung
        levels = _kernels.quantise(self.rows[:rank] / deltas_of(rungs * rung)[:, None], 1.0)
        return self.transform, rungs.tolist(), levels


ERROR_PER_BIT = 0.13
"""The squared error that one more bit removes, in squared deltas."""


def _cosine_transform(rows: Array) -> None:
    """Replace each row by its orthonormal DCT-II, from the FFT of its mirrored extension."""
    length = rows.shape[1]
    shift = np.exp(-0.5j * math.pi / length * np.arange(length)) / math.sqrt(2 * length)
    shift[0] /= math.sqrt(2)
    for slab in np.array_split(rows, 1 + rows.size // _SLAB):
        slab[...] = (np.fft.rfft(np.hstack([slab, slab[:, ::-1]]))[:, :length] * shift).real


@functools.lru_cache
def cosines(length: int) -> Array:
    """The matrix of the orthonormal DCT-II, which must not be changed."""
    return _kernels.restore_square(None, length)


def quantised_square(vectors: Array, precisions: Array) -> Coded | None:
    """An orthogonal matrix with about that many deltas to a column's length.

    None stands for the DCT, where the columns are no longer independent once quantised.
    """
    rows, rung = vectors.T @ cosines(len(vectors)).T, _kernels.FACTOR_RUNG
    for least in _LEAST_PRECISIONS:
        rungs = delta_code(1 / np.clip(precisions, least, 2.0**50)) // rung
        coded = COSINE, rungs.tolist(), np.rint(rows / deltas_of(rungs * rung)[:, None])
        if _kernels.restore_square(coded, len(rows)).any(axis=1).all():
            return coded
    return None
