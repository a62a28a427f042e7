"""Sealing a large run of cells tile by tile, so that the work fits the memory and the caches."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .basics import coded_shape, extents
from .cells import Cells, Held, Units
from .decoding import valid_cells
from .sealing import Sealed, seal_cells

Box = tuple[slice, ...]


def cut(shape: Sequence[int], most: int) -> list[Box]:
    """Boxes of at most `most` cells that tile the shape, and are about as wide as they are long."""
    parts, sides = [1] * len(shape), list(shape)
    while math.prod(sides) > most:
        axis = sides.index(max(sides))
        parts[axis] += 1
        sides[axis] = -(-shape[axis] // parts[axis])
    edges = ([i * n // k for i in range(k + 1)] for n, k in zip(shape, parts, strict=True))
    return list(itertools.product(*(map(slice, along, along[1:]) for along in edges)))


def seal_tiles(
    steps: Sequence[Held], units: Units, boxes: Sequence[Box], quick: bool
) -> list[Sealed]:
    """A payload for each box. In every step, their squared errors add up to at most its own.

    Each tile gets its cells' share of what the ones before it have left. The smoothest go first,
    since they are the ones that leave some over.
    """
    shape = tuple(side.stop for side in boxes[-1])
    steps = [step._replace(values=step.values.reshape(shape)) for step in steps]
    counts = np.array([[_valid_count(step, box, units) for step in steps] for box in boxes])
    claims = counts + 1  # so that no budget is zero
    unclaimed, unspent = claims.sum(axis=0), np.ones(len(steps))
    sample = steps[len(steps) // 2]
    tiles: dict[int, Sealed] = {}
    for k in sorted(range(len(boxes)), key=lambda k: _roughness(sample, boxes[k], units)):
        shares = np.sqrt(unspent * claims[k] / unclaimed)
        tiles[k] = seal_cells(_tile(steps, boxes[k], units, counts[k], shares), units, quick)
        unspent -= (shares * tiles[k].used) ** 2
        unclaimed -= claims[k]
    unused = (1 - np.sqrt(1 - unspent)) * [step.left / step.budget for step in steps]
    return [replace(tiles[k], used=tuple((1 - unused).tolist())) for k in range(len(boxes))]


def _valid_count(step: Held, box: Box, units: Units) -> int:
    values = step.values[box]
    if step.masked and units.missing is not None:
        return int(np.count_nonzero(valid_cells(values, units.missing)))
    return values.size


def _roughness(step: Held, box: Box, units: Units) -> float:
    """The mean second difference along each axis, summed. It decides only the order of tiles."""
    values = step.values[box].astype(np.float64)
    if step.masked and units.missing is not None:
        values[~valid_cells(step.values[box], units.missing)] = math.nan
    bends = (np.abs(np.diff(values, 2, axis)) for axis, n in enumerate(values.shape) if n > 2)
    return sum(float(np.nansum(bend)) / bend.size for bend in bends)


def _tile(
    steps: Sequence[Held], box: Box, units: Units, counts: Sequence[int], shares: Sequence[float]
) -> list[Held]:
    """The steps within a box, each with that share of the error that is left to it."""
    shape, tile = coded_shape(extents(box)), []
    for step, count, share in zip(steps, counts, shares, strict=True):
        values, budget = np.ascontiguousarray(step.values[box]).reshape(shape), share * step.left
        tile.append(Held(values, step.norm, budget, budget, step.exact, count < values.size))
    norms = Cells(tile, units).errors(np.zeros((len(tile), *shape), np.float32))
    return [step._replace(norm=norm) for step, norm in zip(tile, norms, strict=True)]
