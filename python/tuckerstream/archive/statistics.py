"""Means, variances and norms, gathered piece by piece. Where no cell is valid, a mean is NaN."""

from typing import Any

import numpy as np

from ..tucker.linalg import Array
from .pieces import Patchwork, Piece


def time_mean(patchwork: Patchwork) -> Array:
    mean, gaps = np.zeros(patchwork.cells), np.zeros(patchwork.cells, np.int64)
    for piece in patchwork:
        # Dividing first keeps the sum within range.
        weights = np.full((1, piece.steps), piece.scale / patchwork.steps)
        mean[piece.block] += piece.combine(weights)[0]
        if piece.valid is not None:
            gaps[piece.block] += piece.steps - piece.steps_per_cell()
    if gaps.any() or not patchwork.steps:
        mean /= (patchwork.steps - gaps) / patchwork.steps
    return mean


def time_variance(patchwork: Patchwork) -> Array:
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


def spatial_mean(patchwork: Patchwork) -> Array:
    mean, count = _per_step(patchwork), _per_step(patchwork)
    for piece in patchwork:
        place, added = _place(patchwork, piece), piece.cells_per_step()
        _pool(mean[place], count[place], piece.sums() / np.maximum(added, 1) * piece.scale, added)
    return np.where(count > 0, mean, np.nan)


def norms(patchwork: Patchwork) -> Array:
    total = _per_step(patchwork)
    for piece in patchwork:
        place = _place(patchwork, piece)
        total[place] = np.hypot(total[place], piece.norms() * piece.scale)
    return total


def _cell_means(piece: Piece) -> Array:
    sums = piece.combine(np.ones((1, piece.steps)))[0]
    return sums * (piece.scale / np.maximum(piece.steps_per_cell(), 1))


def _pool(mean: Array, count: Array, other: Array, added: Any) -> None:
    """Takes `added` more values, whose mean is `other`, into a mean. No sum can overflow."""
    count += added
    share = added / np.maximum(count, 1)
    mean *= 1 - share
    mean += share * other


def _per_step(patchwork: Patchwork) -> Array:
    axis = patchwork.definition.variable_axis
    return np.zeros(patchwork.steps if axis is None else (patchwork.steps, patchwork.cells[axis]))


def _place(patchwork: Patchwork, piece: Piece) -> tuple[Any, ...]:
    axis = patchwork.definition.variable_axis
    return (piece.rows,) if axis is None else (piece.rows, piece.block[axis].start)
