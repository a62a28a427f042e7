"""Mode products, and the leading singular vectors of an unfolding."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

ROUNDOFF = 2.0**-53
_GRAM_FLOOR = 1e-13  # a Gram matrix cannot resolve a smaller share of the energy
_PIVOT_ABOVE = 80  # on a shorter side, an eigensolve takes under a millisecond
_SKETCH_ABOVE = 320  # on a longer side, an eigensolve costs more than a sketch
_AFFORDABLE = 768  # the longest side that is worth an eigensolve when a sketch has failed


def multiply(tensor: Array, matrix: Array, axis: int) -> Array:
    """The mode product, which applies `matrix` to each fibre along `axis`."""
    before, length, after = tensor.shape[:axis], tensor.shape[axis], tensor.shape[axis + 1 :]
    if math.prod(after) == 1:
        product = tensor.reshape(math.prod(before), length) @ matrix.T
    else:
        product = matrix @ tensor.reshape(math.prod(before), length, math.prod(after))
    return product.reshape(*before, len(matrix), *after)


def expand(core: Array, matrices: Sequence[Array], first: int = 0) -> Array:
    """Apply one matrix to each axis from `first` on, in the order that costs least."""

    def growth(k: int) -> float:
        rows, columns = matrices[k].shape
        return 1 / max(columns, 1) - 1 / max(rows, 1)

    for k in sorted(range(len(matrices)), key=growth):
        core = multiply(core, matrices[k], first + k)
    return core


def unfold(tensor: Array, axis: int) -> Array:
    """The matrix whose columns are the fibres along `axis`: a view for the first and the last."""
    length = tensor.shape[axis]
    if axis == tensor.ndim - 1:
        return tensor.reshape(-1, length).T
    return np.moveaxis(tensor, axis, 0).reshape(length, -1)


def energy(tensor: Array) -> float:
    """The sum of squares."""
    flat = tensor.ravel("K")
    return float(flat @ flat)


def energies(tensor: Array) -> Array:
    """The sum of squares of each slice along the first axis."""
    rows = tensor.reshape(len(tensor), -1)
    return np.vecdot(rows, rows)


def padded(tensor: Array, shape: Sequence[int]) -> Array:
    """The same coefficients after their bases have grown: zeros stand for the new columns."""
    if tensor.shape == tuple(shape):
        return tensor
    result = np.zeros(shape)
    result[tuple(map(slice, tensor.shape))] = tensor
    return result


def scattered(count: int) -> Array:
    """Fixed pseudo-random numbers within ±1/2, from the SplitMix64 sequence.

    Importing `numpy.random` would take longer than encoding a small segment.
    """
    bits = np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits * 2.0**-64 - 0.5


def triangle(matrix: Array) -> Array:
    """The R of a QR factorisation, which has the matrix's Gram matrix."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def extended(basis: Array, columns: Array) -> Array:
    """An orthonormal basis that starts with `basis` and also spans `columns`."""
    if not columns.shape[1]:
        return basis
    for _ in range(2):  # once leaves too much of `basis` in columns that lay close to it
        columns = np.linalg.qr(columns - basis @ (basis.T @ columns))[0]
    return np.hstack([basis, columns])


@dataclass(frozen=True)
class Spectrum:
    """Leading left singular vectors of a matrix, with their squared singular values."""

    vectors: Array
    squares: Array
    rest: float = 0.0  # the energy outside these vectors

    def tails(self) -> Array:
        """The energy that is lost by keeping 0, 1, 2, ... vectors."""
        return np.append(np.cumsum(self.squares[::-1])[::-1], 0) + self.rest

    def rank(self, tail: float) -> int:
        """The fewest vectors that lose at most `tail`, or all of them."""
        return int(np.count_nonzero(self.tails()[:-1] > tail))

    def signal_rank(self, rows: int, columns: int) -> int | None:
        """The first rank beyond which the spectrum is as flat as white noise, if there is one.

        Noise of variance v has squared singular values up to v (√rows + √columns)².
        """
        kept = np.arange(min(len(self.squares) - 4, rows // 2, columns // 2 + 1))
        variance = self.tails()[kept] / ((rows - kept) * (columns - kept))
        edge = 1.15 * variance * (math.sqrt(rows) + math.sqrt(columns)) ** 2
        flat = np.flatnonzero(self.squares[kept] <= edge)
        return int(flat[0]) if len(flat) else None


def spectrum(matrix: Array, tail: float) -> Spectrum:
    """The singular vectors, accurate enough to lose no more than `tail` when truncated.

    The work is done on the short side. On the long one, vectors far below `tail` are left out.
    """
    rows, columns = matrix.shape
    gram = matrix @ matrix.T if rows <= columns else matrix.T @ matrix
    if tail < _GRAM_FLOOR * np.trace(gram):
        small = triangle(matrix.T).T if rows < columns else matrix
        vectors, values, _ = np.linalg.svd(small, full_matrices=False)
        return Spectrum(vectors, values**2)
    squares, vectors = np.linalg.eigh(gram)
    whole = Spectrum(np.ascontiguousarray(vectors[:, ::-1]), np.maximum(squares[::-1], 0))
    if rows <= columns:
        return whole
    rank = max(1, whole.rank(tail / 16))
    vectors = np.linalg.qr(matrix @ whole.vectors[:, :rank])[0]
    return Spectrum(vectors, whole.squares[:rank], float(whole.tails()[rank]))


def pivoted_cholesky(gram: Array, tail: float, most: int) -> Array | None:
    """Rows L such that LᵀL misses at most `tail` of the Gram matrix's trace, if `most` will do."""
    rows, left = np.empty((most, len(gram))), gram.diagonal().copy()
    for count in range(most):
        pivot = left.argmax()
        if left.sum() <= tail:
            return rows[:count]
        row = rows[count]
        np.subtract(gram[pivot], rows[:count, pivot] @ rows[:count], out=row)
        row /= math.sqrt(left[pivot])
        left -= row * row
    return None


def _pivoted_spectrum(matrix: Array, tail: float) -> Spectrum | None:
    """Several times faster than an eigensolve, for a wide matrix whose rank is low."""
    if not _PIVOT_ABOVE < len(matrix) <= 2 * matrix.shape[1]:
        return None
    gram = matrix @ matrix.T
    total = float(np.trace(gram))
    if not 100 * _GRAM_FLOOR * total <= tail < total:
        return None
    rows = pivoted_cholesky(gram, tail / 4, len(gram) // 2)
    if rows is None:
        return None
    basis = np.linalg.qr(rows.T)[0]
    squares, vectors = np.linalg.eigh(basis.T @ gram @ basis)
    rest = max(total - float(squares.sum()), 0)
    return Spectrum(basis @ vectors[:, ::-1], np.maximum(squares[::-1], 0), rest)


def affordable_spectrum(matrix: Array, tail: float, hasty: bool = False) -> Spectrum:
    """As `spectrum`, but a large matrix is sketched, and `rest` may then exceed `tail`.

    If `hasty`, the weakest vectors may be a little less than the best.
    """
    short = min(matrix.shape)
    if short <= _SKETCH_ABOVE:
        return (_pivoted_spectrum(matrix, tail) if hasty else None) or spectrum(matrix, tail)
    total, width = energy(matrix), 48
    while True:
        probes = scattered(len(matrix) * width).reshape(-1, width)
        basis = np.linalg.qr(matrix @ (probes.T @ matrix).T)[0]
        basis = np.linalg.qr(matrix @ (basis.T @ matrix).T)[0]
        inside = basis.T @ matrix
        precise = tail >= 10 * _GRAM_FLOOR * total
        rest = total - energy(inside) if precise else energy(matrix - basis @ inside)
        found = spectrum(inside, tail)
        found = Spectrum(basis @ found.vectors, found.squares, max(rest, 0))
        if rest <= tail / 2 or found.signal_rank(*matrix.shape) is not None:
            return found
        width *= 4
        if width > short // 3:
            return spectrum(matrix, tail) if short <= _AFFORDABLE else found
