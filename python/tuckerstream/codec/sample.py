"""A small part of a window that costs what the rest does, to try the encoders on."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..tucker.linalg import Array, scattered
from ._kernels import LANES
from .basics import Box
from .cells import CellSteps
from .masks import valid_cells

# Cells. A window of up to CHEAP_WINDOW is taken whole: its steps are small, and a box of one would
# be little but edges.
CHEAP_WINDOW, _SAMPLED_CELLS = 1 << 21, 1 << 19
_FEWEST_CELLS = 1 << 15  # however little memory there is
_STEPS = 16  # enough to show what time gains
_POINTS = 2048  # of a step, at which it is asked how busy it is
_IDLE = 0.002  # bits that a cell counts for, however still
_BUSY = 0.25  # bits, from which a cell has its full share of the error
_BOXES = 2


class Sample(NamedTuple):
    cells: CellSteps  # with their share of the budgets
    steps: slice
    boxes: list[Box]  # none if it has whole steps
    share: float  # of the bytes of those steps

    def shortened(self, most: int) -> "Sample":
        """With no more than so many steps."""
        if (count := self.cells.shape[0]) <= most:
            return self
        # From the middle of a whole window, which is likeliest to be typical of it.
        first = count - most if self.boxes else (count - most) // 2
        steps = slice(first, first + most)
        shift = self.steps.start or 0
        own = slice(steps.start + shift, steps.stop + shift)
        return self._replace(cells=self.cells.some(steps), steps=own)


@functools.lru_cache(64)
def _points(shape: tuple[int, ...]) -> NDArray[np.intp]:
    """Scattered cells, a row for each axis. None is the last along an axis that has others."""
    count = min(_POINTS, math.prod(shape))
    places = scattered(count * len(shape)).reshape(-1, count) + 0.5
    return (places * np.maximum(np.array(shape) - 1, 1)[:, None]).astype(np.intp)


def _busyness(values: NDArray[Any], budget: float, missing: float | None, axes_count: int) -> Array:
    """At each of `_points`, about the bits that a cell takes at this error for each.

    There is a row for each of the Haar wavelet's details, in a cube of two cells along the last
    three axes. The last row is the difference along all of them at once.
    """
    axes = [axis for axis, n in enumerate(values.shape) if n > 1][-min(axes_count, 3) :]
    if values.size == 1:
        return np.zeros((1, 1))
    corners = np.zeros((values.ndim, 1 << len(axes), 1), np.intp)
    corners[axes, :, 0] = np.arange(1 << len(axes)) >> np.arange(len(axes))[:, None] & 1
    taken = values[tuple(_points(values.shape)[:, None] + corners)]
    with np.errstate(all="ignore"):
        near = np.where(valid_cells(taken, missing), taken, math.nan) / np.float64(budget)
        signs = (-1.0) ** (corners[axes, :, 0].T @ corners[axes, :, 0])  # Walsh's functions
        bits = np.log2(1 + np.square(signs[1:] @ near / len(near))) / 2
        return np.nan_to_num(bits, nan=0.0, posinf=64.0)


def mean_busyness(step: CellSteps) -> float:
    return float(_weights(step, len(step.shape) - 1).mean())


def _weights(cells: CellSteps, axes: int) -> Array:
    """The mean `_busyness` of an early and a late step."""
    count, measure = cells.shape[0], functools.partial(_busyness, axes_count=axes)
    return np.mean(list(cells.each_step(measure, {count // 4, count * 3 // 4})), axis=0) + _IDLE


def _sides(shape: tuple[int, ...], most: int) -> list[int]:
    """Of a box with at most so many cells, in whole tiles where it can be."""
    sides = list(shape)
    while math.prod(sides) > most and max(sides) > 3:
        widest = sides.index(max(sides))  # the last axis is cut last, since it is the fastest
        unit = LANES if sides[widest] > LANES else 1
        sides[widest] = max(sides[widest] * 3 // 4 // unit * unit, unit, 3)
    return sides


def central_box(shape: tuple[int, ...], most: int) -> Box:
    pairs = zip(shape, _sides(shape, most), strict=True)
    return tuple(slice((n - k) // 2, (n + k) // 2) for n, k in pairs)


def take_sample(cells: CellSteps, most: float, evenly: bool) -> Sample:
    """Boxes of the latest steps, as one stack of at most so many cells if that is not too few.

    The budgets go with their share of the busy cells, or if `evenly`, of all cells.
    """
    count, shape, most = cells.shape[0], cells.shape[1:], max(most, _FEWEST_CELLS)
    if math.prod(cells.shape) <= min(most, CHEAP_WINDOW):
        return Sample(cells, slice(None), [], 1.0)
    taken, points = min(count, _STEPS), _points(shape)
    steps = slice(count - taken, count)
    some, wanted = cells.some(steps), int(min(most, _SAMPLED_CELLS)) // taken
    if math.prod(shape) <= wanted:
        return Sample(some, steps, [], 1.0)
    sides = np.array(_sides(shape, wanted // _BOXES))
    details = _weights(some, len(shape))
    weights = details.mean(axis=0)
    # Round points that are drawn by how busy they are, so that a front in a quiet field is found.
    order = np.argsort(weights)
    ranks = (np.arange(_BOXES) + 0.5) / _BOXES * weights.sum()
    centres = points[:, order[np.searchsorted(np.cumsum(weights[order]), ranks)]].T
    corners = (centres - sides // 2).clip(0, shape - sides).tolist()
    boxes = [
        tuple(slice(a, a + n) for a, n in zip(c, sides.tolist(), strict=True)) for c in corners
    ]
    size = _BOXES * math.prod(sides.tolist()) / math.prod(shape)
    stack = some.within(boxes, some.budgets * math.sqrt(size))
    own = _weights(stack, len(shape))
    errors = (
        1 if evenly else own.mean(axis=0).clip(max=_BUSY).mean() / weights.clip(max=_BUSY).mean()
    )
    stack = stack.with_budgets(some.budgets * math.sqrt(min(size * errors, 1)))
    # A flat front has large details but costs little, and the last row does not see it.
    share = size * max(own.mean() / weights.mean(), own[-1].mean() / details[-1].mean())
    return Sample(stack, steps, boxes, share)
