"""Encoding a large window of cells box by box, so that the work fits the memory and the caches."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from .basics import Box, Encoded
from .cells import BufferedStep, CellSteps
from .masks import valid_cells
from .sample import mean_busyness

Attempt = tuple[Box, CellSteps, Encoded | None]
"""A box, its cells, and their payload if a lossy codec has found one."""


def cut(shape: Sequence[int], most: int) -> list[Box]:
    """Boxes of at most `most` cells that tile the shape, and are about as wide as they are long."""
    parts, sides = [1] * len(shape), list(shape)
    while math.prod(sides) > most and max(sides) > 2:  # which keeps complex parts together
        axis = sides.index(max(sides))
        parts[axis] += 1
        sides[axis] = -(-shape[axis] // parts[axis])
    edges = ([i * n // k for i in range(k + 1)] for n, k in zip(shape, parts, strict=True))
    return list(itertools.product(*(map(slice, along, along[1:]) for along in edges)))


def encode_boxes(
    cells: CellSteps,
    boxes: Sequence[Box],
    encode: Callable[[CellSteps], Encoded | None],
    passes_on: bool,
) -> Iterator[Attempt]:
    """In every step, the boxes' squared errors add up to at most its squared budget.

    Each box gets its cells' share of the budget. With `passes_on`, that includes what the boxes
    before it have left, so the smoothest go first.
    """
    missing = cells.units.missing
    counts = [[_valid_count(step, box, missing) for step in cells.steps] for box in boxes]
    claims = np.array(counts) + 1  # so that no budget is zero
    unclaimed, unspent = claims.sum(axis=0), cells.budgets**2
    middle = cells.steps[len(cells.steps) // 2]
    views = (middle._replace(values=middle.values[box]) for box in boxes)
    busy = [mean_busyness(CellSteps([view], cells.units)) for view in views]
    for k in np.argsort(busy, kind="stable").tolist():
        part = cells.within([boxes[k]], np.sqrt(unspent * claims[k] / unclaimed))
        encoded = encode(part)
        if not passes_on:
            unspent = unspent - part.budgets**2
        elif encoded:
            unspent = unspent - np.square(encoded.errors)
        unclaimed -= claims[k]
        yield boxes[k], part, encoded and replace(encoded, box=boxes[k])


def _valid_count(step: BufferedStep, box: Box, missing: float | None) -> int:
    values = step.values[box]
    return int(np.count_nonzero(valid_cells(values, missing))) if step.masked else values.size
