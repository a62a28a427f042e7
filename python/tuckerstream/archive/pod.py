"""Proper orthogonal decomposition of a field, from products with its pieces."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..tucker.linalg import Array
from . import statistics
from .pieces import Patchwork, Piece

_SPARE = 6  # vectors beyond those asked for, which speed up the last of them
_BLOCKS = 24  # in the search space, before it restarts from its best vectors
_RESIDUAL = 1e-9  # of an eigenpair, relative to its own eigenvalue
_ROUNDING = 1e-14  # in a product with X, relative to the steps before their mean is subtracted
# Of the largest norm. Raising a piece to this changes no digit, and the mean then fits its units.
_NEGLIGIBLE = 1e-250


@dataclass(frozen=True, eq=False)
class Pod:
    """The best fit with k modes: step t ≈ mean + Σ coefficients[t, i] · modes[i].

    Attributes:
        modes: (k, *step shape), the strongest first, and orthonormal in Σ weights · a · b. A mode's
            largest entry is positive. Cells that are always missing hold NaN.
        coefficients: (steps, k), with orthogonal columns.
        singular_values: the norms of those columns.
        mean: what was subtracted from each step: the mean over time, or zeros.
    """

    modes: Array
    coefficients: Array
    singular_values: Array
    mean: Array


class _Snapshots:
    """The matrix X with a row for each step less `mean`, over `scale`. Missing cells are zero.

    A product is divided by the root of `scale` on its way in, and again on its way out, since the
    inverse of a subnormal `scale` would overflow.
    """

    def __init__(self, patchwork: Patchwork, mean: Array, scale: float) -> None:
        self._patchwork = patchwork
        self._mean = mean if mean.any() else None
        self._root = math.sqrt(scale)
        self._least_scale = min(scale * _NEGLIGIBLE, 1.0)

    def combine(self, weights: Array) -> Array:
        """weights · X"""
        fields = np.zeros((len(weights), *self._patchwork.cells))
        for piece, scale in self._pieces():
            fields[:, *piece.block] += piece.combine(weights[:, piece.rows] * scale)
        fields /= self._root
        return fields

    def gram(self, weights: Array, cell_weights: Array) -> Array:
        """weights · X · diag(cell_weights) · Xᵀ"""
        fields = self.combine(weights)
        fields *= cell_weights / self._root
        products = np.zeros((len(fields), self._patchwork.steps))
        for piece, scale in self._pieces():
            products[:, piece.rows] += piece.project(fields[:, *piece.block]) * scale
        return products

    def _pieces(self) -> Iterator[tuple[Piece, float]]:
        for piece in self._patchwork:
            if self._mean is not None:
                raised = replace(piece, scale=max(piece.scale, self._least_scale))
                piece = raised.minus(self._mean[piece.block])
            yield piece, piece.scale / self._root


def pod(patchwork: Patchwork, count: int, center: bool, weights: ArrayLike | None = None) -> Pod:
    name, steps = patchwork.definition.name, patchwork.steps
    most = min(steps, math.prod(patchwork.cells))
    if not 1 <= count <= most:
        raise InputError(
            f'field "{name}": {count} modes were asked for, and {steps} steps of shape '
            f"{patchwork.cells} have from 1 to {most}."
        )
    relative, heaviest = statistics.checked_weights(patchwork, weights)
    largest = float(statistics.norms(patchwork).max())
    if not math.isfinite(largest):
        raise InputError(
            f'field "{name}" has no modes, since the norm of a step is {largest}. '
            "If NaN marks missing cells, write the field with missing=nan."
        )
    scale = largest or 1.0
    mean = statistics.time_mean(patchwork)
    absent = np.isnan(mean)
    mean = np.where(absent | (not center), 0.0, mean)
    snapshots = _Snapshots(patchwork, mean, scale)
    basis = _leading(partial(snapshots.gram, cell_weights=relative), steps, count)
    # XXᵀ has squared the singular values. This factors X itself, within the space that was found.
    modes, values, rotation = _weighted_svd(snapshots.combine(basis), relative)
    modes /= math.sqrt(heaviest)
    values *= math.sqrt(heaviest)
    signs = np.where(modes.max(axis=0) >= -modes.min(axis=0), 1.0, -1.0)
    modes *= signs
    modes[absent.ravel()] = np.nan
    return Pod(
        modes=modes.T.reshape(count, *patchwork.cells),
        coefficients=(rotation @ basis).T * (signs * values * scale),
        singular_values=values * scale,
        mean=np.where(absent, np.nan, mean),
    )


def _weighted_svd(fields: Array, weights: Array) -> tuple[Array, Array, Array]:
    """U, S and Vᵀ of the matrix with a column for each field, where Uᵀ · diag(weights) · U = I.

    It overwrites the fields. In a cell of weight 0, U is still what rebuilds them.
    """
    import scipy.linalg  # only here, since a solver that reads an archive must not load SciPy

    roots = np.broadcast_to(np.sqrt(weights), fields.shape[1:]).reshape(-1, 1)
    columns, weightless = fields.reshape(len(fields), -1).T, roots[:, 0] == 0
    left_out = columns[weightless]
    columns *= roots
    modes, values, rotation = scipy.linalg.svd(columns, full_matrices=False, overwrite_a=True)
    modes /= roots
    modes[weightless] = np.where(values > 0, left_out @ rotation.T / values, 0)
    return modes, values, rotation


def _leading(apply: Callable[[Array], Array], size: int, count: int) -> Array:
    """The leading eigenvectors, as rows, of XXᵀ, whose diagonal is about 1 at most: block Lanczos.

    Each round costs one `apply`, and adds the residuals of the best vectors so far to the search.
    An `apply` may decode the whole field twice. On solver output, SciPy's `eigsh` needs 4 to 7
    times as many of them for ten modes, and its `lobpcg` up to 3 times as many.
    """
    width = min(count + _SPARE, size)
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((size, width)))[0].T
    images = apply(basis)
    noise, last = _ROUNDING * math.sqrt(size), math.inf
    while True:
        values, rotation = np.linalg.eigh(basis @ images.T)
        values, rotation = values[::-1], rotation.T[::-1]
        best = rotation[:width] @ basis
        residuals = rotation[:width] @ images - values[:width, None] * best
        errors = np.linalg.norm(residuals[:count], axis=1)
        floor = noise * (math.sqrt(abs(values[0])) + noise)
        if len(basis) == size or (errors <= _RESIDUAL * np.abs(values[:count]) + floor).all():
            return best[:count]
        if len(basis) >= _BLOCKS * width:
            kept = rotation[: len(basis) // 2]
            basis, images = kept @ basis, kept @ images
            if errors.max() > last / 2:  # no progress: `apply` has more rounding error than that
                noise *= 100
            last = errors.max()
        # Householder QR gives new orthonormal rows even where the residuals are dependent.
        fresh = np.linalg.qr(np.vstack([basis, residuals]).T)[0].T[len(basis) :]
        basis, images = np.vstack([basis, fresh]), np.vstack([images, apply(fresh)])
