"""Means, variances and norms, gathered piece by piece. Where no cell is valid, a mean is NaN."""

from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import ArrayLike

from ..errors import InputError, InputTypeError
from ..tucker.linalg import Array
from .pieces import Patchwork, Piece

_ALL = slice(None)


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


def spatial_mean(patchwork: Patchwork, axes: Any = None, weights: ArrayLike | None = None) -> Array:
    axes = _checked_axes(patchwork, axes)
    relative, _ = checked_weights(patchwork, weights)
    shape = [1 if axis in axes else n for axis, n in enumerate(patchwork.cells)]
    mean, total = np.zeros((2, patchwork.steps, *shape))
    for piece in patchwork:
        place = piece.rows, *(_ALL if a in axes else cut for a, cut in enumerate(piece.block))
        weighing = piece.weighing(relative)
        added = piece.total_weight(axes, weighing)
        own = piece.sums(axes, weighing) / np.where(added > 0, added, 1) * piece.scale
        _pool(mean[place], total[place], own, added)
    return np.where(total > 0, mean, np.nan).squeeze(tuple(1 + axis for axis in axes))


def norms(patchwork: Patchwork) -> Array:
    axis = patchwork.definition.variable_axis
    total = np.zeros(patchwork.steps if axis is None else (patchwork.steps, patchwork.cells[axis]))
    for piece in patchwork:
        place = piece.rows if axis is None else (piece.rows, piece.block[axis].start)
        total[place] = np.hypot(total[place], piece.norms() * piece.scale)
    return total


def checked_weights(patchwork: Patchwork, weights: ArrayLike | None) -> tuple[Array, float]:
    """The weights over the largest, with an axis for each of a step's; and that largest."""
    cells, name = patchwork.cells, patchwork.definition.name
    given = np.asarray(1.0 if weights is None else np.ma.filled(weights, 0))
    if given.dtype.kind not in "biuf":
        raise InputTypeError(f'field "{name}": the weights are {given.dtype}. Give real numbers.')
    try:
        np.broadcast_to(given, cells)
    except ValueError:
        raise InputError(
            f'field "{name}": weights of shape {given.shape} do not broadcast to a step, of shape '
            f"{cells}. Give them an axis for each of the step's, as in dz[:, None, None]."
        ) from None
    if (bad := ~np.isfinite(given) | (given < 0)).any():
        raise InputError(
            f'field "{name}": a weight is {given[bad][0]}. Give finite weights, none below 0; '
            "a weight of 0 leaves a cell out."
        )
    largest = float(given.max(initial=0))
    if given.size and not largest:
        raise InputError(f'field "{name}": all the weights are 0. Give some cell a weight.')
    return np.array(given, np.float64, ndmin=len(cells)) / largest, largest


def _cell_means(piece: Piece) -> Array:
    sums = piece.combine(np.ones((1, piece.steps)))[0]
    return sums * (piece.scale / np.maximum(piece.steps_per_cell(), 1))


def _pool(mean: Array, count: Array, other: Array, added: Any) -> None:
    """Takes values of weight `added`, whose mean is `other`, into a mean. No sum can overflow."""
    count += added
    share = added / np.where(count > 0, count, 1)
    mean *= 1 - share
    mean += share * other


def _checked_axes(patchwork: Patchwork, axes: Any) -> tuple[int, ...]:
    count, definition = len(patchwork.cells), patchwork.definition
    if axes is None:
        return tuple(axis for axis in range(count) if axis != definition.variable_axis)
    try:
        return normalize_axis_tuple(axes, count)
    except (TypeError, ValueError):
        raise InputError(
            f'field "{definition.name}": axes={axes!r}, but a step has {count} axes, which count '
            "from 0 and leave out time. Give their numbers, each at most once."
        ) from None
