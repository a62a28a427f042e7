"""Orthonormal bases for the spatial axes of a stream: projecting onto them, and growing them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._sweep import Sweeper
from .checks import scaled
from .linalg import (
    ROUNDOFF,
    Array,
    affordable_spectrum,
    energy,
    expand,
    extended,
    multiply,
    spectrum,
    unfold,
)

_SLAB_CELLS = 1 << 15


class Projection(NamedTuple):
    """What one pass over a step yields, in units of 2^exponent."""

    squares: float  # of the step; not finite if a value is not
    marked: int  # cells that equal the marker
    core: Array  # the coefficients in the bases
    kept: float  # their sum of squares


def rounding_slack(factors: Sequence[Array]) -> float:
    """A bound on the relative error of projecting onto, or expanding in, these factors.

    A product with an n × r factor errs by at most n·u·√r of the norm, where u is the unit roundoff.
    The factors' measured departure from orthonormality is added. Zero columns do no harm.
    """
    slack = 300 * ROUNDOFF  # for the sums of squares
    for factor in factors:
        length, rank = factor.shape
        gram = factor.T @ factor
        gram[np.diag_indices(rank)] -= gram.diagonal() > 0
        slack += (length + rank) * math.sqrt(rank) * ROUNDOFF + math.sqrt(energy(gram))
    return slack


class Bases:
    """One matrix with orthonormal columns for each axis. Growth makes a new object."""

    def __init__(self, factors: Sequence[Array]) -> None:
        self.factors = tuple(factors)
        self.ranks = tuple(factor.shape[1] for factor in factors)
        self.core_size = math.prod(self.ranks)
        self.size = sum(factor.size for factor in factors)
        self.slack = rounding_slack(factors)
        self._sweep = Sweeper(self.factors if self.core_size else ())

    def __reduce__(self) -> tuple[Any, ...]:
        return Bases, (self.factors,)

    @classmethod
    def empty(cls, shape: Sequence[int]) -> "Bases":
        return cls([np.zeros((length, 0)) for length in shape])

    def project(
        self, step: NDArray[Any], exponent: int, marker: float = math.nan, threads: int = 1
    ) -> Projection:
        """Read each cell once, in whatever layout, without copying the step."""
        squares, marked, core, kept = self._sweep(step, 2.0**-exponent, marker, threads)
        return Projection(squares, marked, core if kept else core.reshape(self.ranks), kept)

    def residual(
        self, step: NDArray[Any], exponent: int, projection: Projection, threshold: float
    ) -> float:
        """A bound on the norm of what the projection leaves out, sharp near `threshold`.

        By Pythagoras that is √(‖step‖² − ‖core‖²). Only where the difference would drown in
        rounding is the residual formed, a slab at a time.
        """
        squares, _, core, kept = projection
        doubt = 4 * self.slack * squares
        difference = max(squares - kept, 0.0)
        if doubt <= 0.25 * max(threshold * threshold, difference) or not self.core_size:
            return math.sqrt(difference + doubt)
        axis = int(np.argmax(step.shape))
        length, total = step.shape[axis], 0.0
        rows = max(1, _SLAB_CELLS * length // step.size)
        factors = list(self.factors)
        for first in range(0, length, rows):
            slab = slice(first, first + rows)
            factors[axis] = self.factors[axis][slab]
            left = scaled(step[(slice(None),) * axis + (slab,)], exponent)
            left -= expand(core, factors)
            total += energy(left)
        return math.sqrt(total)

    def grown(
        self, steps: Array, target: float, limit: float | None = None, hasty: bool = False
    ) -> "Bases":
        """Bases that leave a residual of norm `target` in `steps`, whose first axis counts them.

        With a `limit`, effort is bounded too, so the caller must measure the result: white noise
        is left out while the residual stays under the limit, and long axes are only sketched.
        """
        aim, room = target * target, 0.0 if limit is None else limit * limit
        factors = []
        for axis, basis in enumerate(self.factors, 1):
            tail = aim / (steps.ndim - axis)
            fibres = unfold(steps, axis)
            if known := basis.shape[1]:
                fibres = _outside(basis, fibres)
            lost = energy(fibres)
            if known < len(basis) and (lost > tail or not known):
                if limit is None:
                    found = spectrum(fibres, tail)
                else:
                    found = affordable_spectrum(fibres, tail, hasty)
                rank, tails = found.rank(tail), found.tails()
                signal = found.signal_rank(len(basis) - known, fibres.shape[1]) if room else None
                if signal is not None and signal < rank and tails[signal] <= room:
                    rank = signal
                rank = min(max(rank, 0 if known else 1), len(basis) - known)
                basis, lost = extended(basis, found.vectors[:, :rank]), tails[rank]
            del fibres
            aim, room = aim - min(lost, tail), max(room - lost, 0.0)
            factors.append(basis)
            if axis + 1 < steps.ndim:
                steps = multiply(steps, basis.T, axis)
        return self if all(map(np.array_equal, factors, self.factors)) else Bases(factors)


def _outside(basis: Array, columns: Array) -> Array:
    inside = basis @ (basis.T @ columns)
    return np.subtract(columns, inside, out=inside)
