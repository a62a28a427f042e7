"""The steps that a Tucker payload is fitted to, and the exact loss of projecting them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..tucker.bases import rounding_slack
from ..tucker.linalg import Array, affordable_spectrum, energies, expand, multiply

_SLAB_CELLS = 1 << 17


@dataclass(frozen=True)
class Subject:
    """Steps, each divided by its budget, as cells or as coefficients in orthonormal bases."""

    steps: Array
    bases: Sequence[Array] | None

    @property
    def shape(self) -> tuple[int, ...]:
        if self.bases is None:
            return self.steps.shape
        return (len(self.steps), *map(len, self.bases))

    def reduced(self, tail: float) -> tuple[Array, list[Array]] | None:
        """Coefficients in smaller bases that lose about `tail` of the energy, and those bases.

        None where no such bases can be found at a fair cost.
        """
        tensor, count = self.steps, self.steps.ndim - 1
        bases: list[Array] = []
        for _ in range(count):  # each product moves the last axis to the front, which needs no copy
            fibres = tensor.reshape(-1, tensor.shape[-1]).T
            found = affordable_spectrum(fibres, tail / count)
            if found.rest > max(8 * tail, 0.5 * len(self.steps)):
                return None
            basis = found.vectors[:, : max(1, found.rank(tail / count))]
            tensor = (basis.T @ fibres).reshape(-1, *tensor.shape[:-1])
            bases.insert(0, basis)
        if self.bases is not None:
            bases = list(map(np.matmul, self.bases, bases))
        return np.ascontiguousarray(np.moveaxis(tensor, -1, 0)), bases

    def projected(self, factors: Sequence[Array]) -> tuple[Array, Array]:
        """Coefficients in these orthonormal factors, and a bound on each step's squared loss."""
        bases = self.bases or [None] * len(factors)
        maps = [q.T if u is None else q.T @ u for q, u in zip(factors, bases, strict=True)]
        core, whole = expand(self.steps, maps, 1), energies(self.steps)
        doubt = 4 * rounding_slack([*factors, *(self.bases or ())]) * whole
        if doubt.max() < 0.002:
            return core, np.maximum(whole - energies(core), 0) + doubt
        # Pythagoras would drown in rounding. The losses along the axes are orthogonal to each
        # other, so form each and add their squares.
        misses = [
            None if u is None else np.linalg.qr(u - q @ inside, mode="r")
            for q, u, inside in zip(factors, bases, maps, strict=True)
        ]
        loss = np.zeros(len(core))
        stride = max(1, _SLAB_CELLS // self.steps[0].size)
        for first in range(0, len(core), stride):
            partial = self.steps[first : first + stride]
            for axis, (inside, miss) in enumerate(zip(maps, misses, strict=True), 1):
                before, partial = partial, multiply(partial, inside, axis)
                if miss is None:
                    lost = before - multiply(partial, inside.T, axis)
                else:
                    lost = multiply(before, miss, axis)
                loss[first : first + stride] += energies(lost)
        return core, loss
