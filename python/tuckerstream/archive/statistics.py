"""Means, variances and norms, gathered piece by piece. Where no cell is valid, a mean is NaN."""

from typing import Any

import numpy as np

from .pieces import Patchwork, Piece, Reals


def time_mean(patchwork: Patchwork) -> Reals:
    mean, count = np.zeros(patchwork.cells), np.zeros(patchwork.cells)
    for piece in patchwork:
        block = (*piece.block, ...)  # a view, even of a scalar
        _pool(mean[block], count[block], _cell_means(piece), piece.steps_per_cell())
    return np.where(count > 0, mean, np.nan)


def time_variance(patchwork: Patchwork) -> Reals:
    """Adds the scatter within pieces to that between them, so that a large mean costs no digits."""
    mean, count, scatter = np.zeros((3, 1, *patchwork.cells))
    for piece in patchwork:
        block = (slice(None), *piece.block)
        own, added, before = _cell_means(piece), piece.steps_per_cell(), count[block]
        weight = np.sqrt(before * added / np.maximum(before + added, 1))
        scatter[block] += (weight * (own - mean[block])) ** 2
        scatter[block] += piece.scatter() * piece.scale * piece.scale
        _pool(mean[block], count[block], own, added)
    return (scatter / count)[0]


def spatial_mean(patchwork: Patchwork) -> Reals:
    mean, count = _per_step(patchwork), _per_step(patchwork)
    for piece in patchwork:
        place, added = _place(patchwork, piece), piece.cells_per_step()
        _pool(mean[place], count[place], piece.sums() / np.maximum(added, 1) * piece.scale, added)
    return np.where(count > 0, mean, np.nan)


def norms(patchwork: Patchwork) -> Reals:
    total = _per_step(patchwork)
    for piece in patchwork:
        place = _place(patchwork, piece)
        total[place] = np.hypot(total[place], piece.norms() * piece.scale)
    return total


def _cell_means(piece: Piece) -> Reals:
    sums = piece.combine(np.ones((1, piece.steps)))[0]
    return sums * (piece.scale / np.maximum(piece.steps_per_cell(), 1))


def _pool(mean: Reals, count: Reals, other: Reals, added: Any) -> None:
    """Takes `added` more values, whose mean is `other`, into a running mean. No sum can overflow."""
    count += added
    share = added / np.maximum(count, 1)
    mean *= 1 - share
    mean += share * other


def _per_step(patchwork: Patchwork) -> Reals:
    axis = patchwork.definition.variable_axis
    return np.zeros(patchwork.steps if axis is None else (patchwork.steps, patchwork.cells[axis]))


def _place(patchwork: Patchwork, piece: Piece) -> tuple[Any, ...]:
    axis = patchwork.definition.variable_axis
    return (piece.rows,) if axis is None else (piece.rows, piece.block[axis].start)
