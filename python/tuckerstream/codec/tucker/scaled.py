"""The steps that a Tucker payload is fitted to, and the exact loss of projecting them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...tucker.bases import rounding_slack
from ...tucker.linalg import (
    Array,
    affordable_spectrum,
    energies,
    expand,
    multiply,
    scattered,
    triangle,
)

_SLAB_CELLS = 1 << 16
_SKETCH_ROWS = 12


@dataclass(frozen=True)
class ScaledSteps:
    """Steps, each divided by its budget, as cells or as coefficients in orthonormal bases.

    They are taken a few at a time, so that a run of cells is never converted whole.
    """

    shape: tuple[int, ...]
    take: Callable[[slice], Array]
    bases: Sequence[Array] | None = None

    @classmethod
    def of(cls, steps: Array, bases: Sequence[Array] | None = None) -> "ScaledSteps":
        return cls(steps.shape, steps.__getitem__, bases)

    def _slabs(self) -> Iterator[tuple[slice, Array]]:
        stride = max(1, _SLAB_CELLS // math.prod(self.shape[1:]))
        for first in range(0, self.shape[0], stride):
            rows = slice(first, first + stride)
            yield rows, self.take(rows)

    @property
    def sketchable(self) -> bool:
        return self.bases is None and len(self.shape) > 2 and self.shape[0] >= 2 * _SKETCH_ROWS

    def _sketch(self) -> Array:
        """Sums of steps with random signs. On average, each axis keeps its Gram matrix."""
        sums = np.zeros((_SKETCH_ROWS, *self.shape[1:]))
        signs = scattered(self.shape[0]) > 0
        for rows, slab in self._slabs():
            for t, step in enumerate(slab, rows.start):
                total = sums[t % _SKETCH_ROWS]
                (np.add if signs[t] else np.subtract)(total, step, out=total)
        return sums

    def spanning(self, tail: float, sketch: bool) -> list[Array] | None:
        """Small bases for the steps as they are held, which lose about `tail` of the energy.

        None where no such bases can be found at a fair cost.
        """
        tensor = self._sketch() if sketch else self.take(slice(None))
        count = tensor.ndim - 1
        maps: list[Array] = []
        for left in reversed(range(count)):
            fibres = tensor.reshape(-1, tensor.shape[-1]).T
            found = affordable_spectrum(fibres, tail / count, hasty=self.bases is None)
            if found.rest > max(8 * tail, 0.5 * self.shape[0]):
                return None
            maps.insert(0, found.vectors[:, : max(1, found.rank(tail / count))])
            if left:  # the product moves the last axis to the front, which needs no copy
                tensor = (maps[0].T @ fibres).reshape(-1, *tensor.shape[:-1])
        return maps

    def coefficients(self, maps: Sequence[Array]) -> tuple[Array, Array]:
        """The steps in these columns, and the energy that each step had before."""
        core = np.empty((self.shape[0], *(basis.shape[1] for basis in maps)))
        whole = np.empty(len(core))
        rows_of = [np.ascontiguousarray(basis.T) for basis in maps]
        for rows, slab in self._slabs():
            core[rows], whole[rows] = expand(slab, rows_of, 1), energies(slab)
        return core, whole

    def reduced(self, maps: Sequence[Array]) -> tuple["ScaledSteps", Array]:
        """The steps in the bases that `spanning` gave, and about what each has lost."""
        core, whole = self.coefficients(maps)
        loss = np.maximum(whole - energies(core) - 1e-14 * whole, 0)
        bases = maps if self.bases is None else list(map(np.matmul, self.bases, maps))
        return ScaledSteps.of(core, bases), loss

    def projected(self, factors: Sequence[Array]) -> tuple[Array, Array]:
        """Coefficients in these orthonormal factors, and a bound on each step's squared loss."""
        bases: Sequence[Array | None] = self.bases or [None] * len(factors)
        maps = [q if u is None else u.T @ q for q, u in zip(factors, bases, strict=True)]
        core, whole = self.coefficients(maps)
        doubt = 4 * rounding_slack([*factors, *(self.bases or ())]) * whole
        if doubt.max() < 0.002:
            return core, np.maximum(whole - energies(core), 0) + doubt
        # Pythagoras would drown in rounding. The losses along the axes are orthogonal to each
        # other, so form each and add their squares.
        misses = [
            None if u is None else triangle(u - q @ inside.T)
            for q, u, inside in zip(factors, bases, maps, strict=True)
        ]
        loss = np.zeros(len(core))
        for rows, partial in self._slabs():
            for axis, (inside, miss) in enumerate(zip(maps, misses, strict=True), 1):
                before, partial = partial, multiply(partial, inside.T, axis)
                if miss is None:
                    lost = before - multiply(partial, inside, axis)
                else:
                    lost = multiply(before, miss, axis)
                loss[rows] += energies(lost)
        return core, loss
