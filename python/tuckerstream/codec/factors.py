"""Quantising a factor matrix, in whichever transform makes it cheapest."""

import math
from dataclasses import dataclass

import numpy as np

from ..tucker.linalg import Array
from . import _kernels
from .basics import step_code, step_sizes

PLAIN, COSINE, DYADIC = range(3)
_SLAB = 1 << 14

Coded = tuple[int, list[int], Array]
"""The transform, each column's rung on the ladder of steps, and each column's levels."""


@dataclass(frozen=True)
class Columns:
    """A factor's columns in some transform, as rows, each with the norm of its core slice.

    An error in a column is multiplied by that norm, so the column's step is divided by it.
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
    def cheapest(cls, factor: Array, norms: Array, step: float, rank: int) -> "Columns":
        """The transform in which the first `rank` columns take the fewest bytes."""
        length = len(factor)
        transforms = [PLAIN] + [COSINE] * (4 <= length <= _kernels.MAX_COSINE_LENGTH)
        transforms += [DYADIC] * (length >= 8)
        some = slice(0, rank, max(1, rank * length // 4096))  # a sample of the columns will do
        best = min(transforms, key=lambda t: cls.of(factor[:, some], norms[some], t).cost(step))
        return cls.of(factor, norms, best)

    def cost(self, step: float) -> float:
        """In bytes, with the error counted as the bytes that would remove it."""
        coded = self.quantised(step, len(self.rows))
        steps = step_sizes(np.array(coded[1]) * _kernels.FACTOR_RUNG)[:, None]
        errors = (self.rows - coded[2] * steps) * (self.norms[:, None] / step)
        return _kernels.factor_size(coded) + float(np.sum(errors * errors)) / (8 * ERROR_PER_BIT)

    def quantised(self, step: float, rank: int) -> Coded:
        rung = _kernels.FACTOR_RUNG
        rungs = (step_code(step / self.norms[:rank]) + rung // 2) // rung
        levels = _kernels.quantise(self.rows[:rank] / step_sizes(rungs * rung)[:, None], 1.0)
        return self.transform, rungs.tolist(), levels


ERROR_PER_BIT = 0.13
"""The squared error that one more bit removes, in squared quantiser steps."""


def _cosine_transform(rows: Array) -> None:
    """Replace each row by its orthonormal DCT-II, from the FFT of its mirrored extension."""
    length = rows.shape[1]
    shift = np.exp(-0.5j * math.pi / length * np.arange(length)) / math.sqrt(2 * length)
    shift[0] /= math.sqrt(2)
    for slab in np.array_split(rows, 1 + rows.size // _SLAB):
        slab[...] = (np.fft.rfft(np.hstack([slab, slab[:, ::-1]]))[:, :length] * shift).real
