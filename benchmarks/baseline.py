"""The streaming ST-HOSVD of De, Li, Kolla and Phipps as printed: a baseline and a test oracle.

It shares no code with the package. Time is the first axis and is processed last. The spatial
axes go from last to first, which is the paper's order for the same bytes in column-major layout.

There are three departures from the page. New basis vectors are re-orthogonalised, without which
ranks pass the grid size on evolving fields. The small SVD is LAPACK's, not a Gram eigensolve.
And the core S·Vᵀ, which the paper updates beside S and V, is formed only when asked for.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Model(NamedTuple):
    core: np.ndarray
    factors: Sequence[np.ndarray]

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.core.shape

    def reconstruct(self) -> np.ndarray:
        x = self.core
        for axis, factor in enumerate(self.factors):
            x = times_matrix(x, factor, axis)
        return x


def times_matrix(x: np.ndarray, matrix: np.ndarray, axis: int) -> np.ndarray:
    """The tensor-times-matrix product, without transposing `x` in memory."""
    before, n, after = x.shape[:axis], x.shape[axis], x.shape[axis + 1 :]
    if after:
        product = matrix @ x.reshape(math.prod(before), n, math.prod(after))
    else:
        product = x.reshape(math.prod(before), n) @ matrix.T
    return product.reshape(*before, len(matrix), *after)


def truncated_basis(x: np.ndarray, axis: int, epsilon: float) -> np.ndarray:
    """Algorithm 1: the fewest eigenvectors of the Gram matrix that leave at most ε² out."""
    unfolding = np.moveaxis(x, axis, 0).reshape(x.shape[axis], -1)
    values, vectors = np.linalg.eigh(unfolding @ unfolding.T)
    dropped = int(np.sum(np.cumsum(np.maximum(values, 0))[:-1] <= epsilon**2))
    return np.ascontiguousarray(vectors[:, dropped:][:, ::-1])


def sthosvd(x: np.ndarray, tolerance: float) -> Model:
    """Algorithm 2: ‖x − model‖ ≤ tolerance · ‖x‖ over the whole array, not step by step."""
    core = np.asarray(x, np.float64)
    epsilon = tolerance * np.linalg.norm(core) / math.sqrt(x.ndim)
    factors = []
    for axis in reversed(range(x.ndim)):
        factors.insert(0, truncated_basis(core, axis, epsilon))
        core = times_matrix(core, factors[0].T, axis)
    return Model(core, factors)


class Streaming:
    """Algorithm 5, started from the ST-HOSVD of a first batch of steps.

    The model is (time · diag(weights) · patterns), expanded by the spatial `bases`. The patterns,
    the paper's tensor V, are orthonormal.
    """

    def __init__(self, batch: np.ndarray, tolerance: float) -> None:
        core, (self.time, *self.bases) = sthosvd(batch, tolerance)
        self.tolerance = tolerance
        rotation, self.weights, rows = np.linalg.svd(core.reshape(len(core), -1), False)
        self.time = self.time @ rotation
        self.patterns = rows.reshape(-1, *core.shape[1:])

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.patterns.shape

    def update(self, step: np.ndarray) -> None:
        projected = np.asarray(step, np.float64)
        epsilon = self.tolerance * np.linalg.norm(projected) / math.sqrt(step.ndim + 1)
        for axis in reversed(range(step.ndim)):
            projected = self._update_space(projected, axis, epsilon)
        self._update_time(projected.ravel(), epsilon)

    def model(self) -> Model:
        core = times_matrix(self.patterns, np.diag(self.weights), 0)
        return Model(core, [self.time, *self.bases])

    def _update_space(self, step: np.ndarray, axis: int, epsilon: float) -> np.ndarray:
        """Algorithm 4: project along one axis, growing its basis if more than ε is left out."""
        basis = self.bases[axis]
        inside = times_matrix(step, basis.T, axis)
        residual = step - times_matrix(inside, basis, axis)
        if np.linalg.norm(residual) <= epsilon:
            return inside
        new = truncated_basis(residual, axis, epsilon)
        new, _ = np.linalg.qr(new - basis @ (basis.T @ new))
        self.bases[axis] = np.hstack([basis, new])
        padding = [(0, 0)] * self.patterns.ndim
        padding[axis + 1] = (0, new.shape[1])
        self.patterns = np.pad(self.patterns, padding)
        return np.concatenate([inside, times_matrix(residual, new.T, axis)], axis)

    def _update_time(self, row: np.ndarray, epsilon: float) -> None:
        """Algorithm 3: the incremental SVD."""
        rank = len(self.weights)
        rows = self.patterns.reshape(rank, -1)
        inside = rows @ row
        residual = row - inside @ rows
        middle = np.vstack([np.diag(self.weights), inside])
        if np.linalg.norm(residual) > epsilon:
            residual -= (rows @ residual) @ rows
            length = np.linalg.norm(residual)
            middle = np.column_stack([middle, np.append(np.zeros(rank), length)])
            rows = np.vstack([rows, residual / length])
        left, self.weights, right = np.linalg.svd(middle, full_matrices=False)
        time = np.empty((len(self.time) + 1, len(self.weights)))
        np.matmul(self.time, left[:rank], out=time[:-1])
        time[-1] = left[rank]
        self.time = time
        self.patterns = (right @ rows).reshape(-1, *self.patterns.shape[1:])
