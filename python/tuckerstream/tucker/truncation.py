"""Lowering a tracked model's ranks as far as each step's own error allows."""

import numpy as np

from .jacobi import normalised, orthogonal_columns
from .linalg import Array, multiply, spectrum, unfold
from .model import Tucker

_ROUNDS = 4


def truncated(rows: Array, slices: Array, budgets: Array) -> Tucker:
    """A small model in which step t is within `budgets[t]` of Σ_j rows[t, j] · slices[j].

    Each round rotates the weighted stream to its HOSVD and cuts it. The steps that limited the cut
    weigh more in the next round. The spatial factors are orthonormal.
    """
    weights, models = 1 / budgets, []
    for _ in range(_ROUNDS):
        weighted = rows * weights[:, None]
        _, values, turn = np.linalg.svd(weighted, full_matrices=False)
        core = multiply(slices, turn, 0)
        factors, squares = [rows @ turn.T], [values**2]
        for axis in range(1, core.ndim):
            heavy = core * values.reshape(-1, *[1] * (core.ndim - 1))
            found = spectrum(unfold(heavy, axis), 1e-3 * float(np.min(weights * budgets)) ** 2)
            core = multiply(core, found.vectors.T, axis)
            factors.append(found.vectors)
            squares.append(found.squares)
        ranks, shares = _cut(factors[0], core, squares, 0.99 * budgets)
        kept = tuple(factor[:, :rank] for factor, rank in zip(factors, ranks, strict=True))
        models.append(Tucker(core[tuple(map(slice, ranks))], kept))
        if not shares.any():
            break
        weights = weights * np.clip(shares / shares.mean(), 0.5, 4) ** 0.5
    return min(models, key=lambda model: model.size)


def _cut(time: Array, core: Array, squares: list[Array], budgets: Array) -> tuple[list[int], Array]:
    """The lowest ranks found that keep every step in budget, and each step's share of its own."""

    def shares(ranks: list[int]) -> Array:
        dropped = core.copy()
        dropped[tuple(map(slice, ranks))] = 0
        flat = dropped.reshape(len(core), -1)
        return np.maximum(np.vecdot(time @ (flat @ flat.T), time), 0) / budgets**2

    # Slices go in the order of the energy that they hold for each number that they take.
    worth = [part * len(part) for part in squares]
    levels = np.unique(np.concatenate(worth))
    ranks, low, high = list(core.shape), 0, len(levels)
    while high - low > 1:
        middle = (low + high) // 2
        trial = [max(1, int(np.count_nonzero(part >= levels[middle]))) for part in worth]
        if shares(trial).max() <= 1:
            ranks, low = trial, middle
        else:
            high = middle
    for axis in range(core.ndim):
        while ranks[axis] > 1:
            trial = [rank - (k == axis) for k, rank in enumerate(ranks)]
            if shares(trial).max() > 1:
                break
            ranks = trial
    return ranks, shares(ranks)


def orthonormal_in_time(time: Array, core: Array) -> tuple[Array, Array]:
    """The same product, with an orthonormal factor and orthogonal slices, largest first.

    Rows of `time` are only ever rotated, so a step keeps its accuracy beside far larger ones.
    """
    directions, mix = np.linalg.qr(core.reshape(len(core), -1).T)
    columns, rotation = orthogonal_columns(time @ mix.T)
    units, sizes = normalised(columns.T)
    order = np.argsort(-sizes)[: np.count_nonzero(sizes)]
    slices = (directions @ rotation[:, order] * sizes[order]).T
    return units[order].T, slices.reshape(-1, *core.shape[1:])
