"""The writer's choices for a window of patches: each level's bricks, and which share a stack.

Filler is what a stack holds beyond the patches. Both choices weigh it against finer cuts.
Filler repeats real cells, so it takes few bytes, but a codec spends as long on it as on any cell.
"""

import math
from collections.abc import Iterator

import numpy as np

from .bricks import BrickGrid, Lives, cut
from .layout import Ints, distinct

# No codec sees across a brick's faces. Each axis raises the cost by about _FACE_COST / side.
_FACE_COST = 0.5
# The cells that could be coded in the time that starting one more stack takes.
_STACK_COST = 1 << 17


def choose_grids(patches: Lives, most_cells: int) -> dict[int, BrickGrid]:
    """For each level, the cheapest grid whose bricks have at most so many cells."""
    grids = {}
    for level in distinct(patches.boxes.levels):
        own = patches.some(patches.boxes.levels == level)
        real, least = own.cells(), math.inf
        for grid in sorted(set(_grids(own, most_cells)), key=lambda grid: (_faces(grid), grid)):
            if real * _faces(grid) >= least:  # even without any filler
                break
            cost = cut(own, {level: grid}).bricks.cells() * _faces(grid)
            if cost < least:
                grids[level], least = grid, cost
    return grids


def _faces(grid: BrickGrid) -> float:
    return 1 + _FACE_COST * sum(1 / side for side in grid.brick)


def _grids(patches: Lives, most_cells: int) -> Iterator[BrickGrid]:
    """The grids that are worth a try.

    One halves the box around the patches until it is small enough. The others double their bricks,
    from a single cell and from the largest brick that tiles every patch.
    """
    boxes = patches.boxes
    low = boxes.starts.min(axis=0)
    span = (boxes.starts + boxes.shapes).max(axis=0) - low
    corner, sides = tuple(low.tolist()), span.tolist()
    while math.prod(sides) > most_cells:
        sides[sides.index(max(sides))] = -(-max(sides) // 2)
    yield BrickGrid(corner, tuple(sides))
    unit = np.gcd.reduce(np.concatenate([boxes.starts - low, boxes.shapes]))
    for brick in (unit, np.ones_like(unit)):
        while (brick < span).any() and math.prod(np.minimum(brick, span).tolist()) <= most_cells:
            sides = tuple(np.minimum(brick, span).tolist())
            yield BrickGrid(corner, sides)
            yield BrickGrid(tuple(np.where(brick < span, low - low % brick, low).tolist()), sides)
            brick = np.minimum(2 * brick, span)


def choose_stacks(bricks: Lives, most_cells: int, by_level: bool) -> Ints:
    """Each brick's stack. No stack has much more than `most_cells` over all its steps."""
    boxes = bricks.boxes
    kinds: dict[tuple[int, ...], list[int]] = {}  # the levels whose bricks may share a stack
    for level in distinct(boxes.levels):
        brick = boxes.shapes[boxes.levels.searchsorted(level)].tolist()
        kinds.setdefault((level * by_level, *brick), []).append(level)
    stack_of, count = np.zeros(len(boxes), np.int64), 0
    for (_, *brick), levels in kinds.items():
        rows, cells = np.flatnonzero(np.isin(boxes.levels, levels)), math.prod(brick)
        groups = _grouped(bricks.first[rows], bricks.end[rows], _STACK_COST / cells)
        for own in (rows[groups == group] for group in distinct(groups)):
            steps = int(bricks.end[own].max() - bricks.first[own].min())
            parts = min(len(own), -(-len(own) * cells * steps // most_cells))
            stack_of[own] = count + np.arange(len(own)) * parts // len(own)
            count += parts
    return stack_of


def _grouped(first: Ints, end: Ints, most_filler: float) -> Ints:
    """A group for each brick, by the steps from `first` up to `end` at which it exists.

    Bricks with the same steps start as one group. Then the smallest group joins another, as long as
    that adds less than `most_filler` bricks over all steps.
    """
    base = int(end.max()) + 1
    spans, group_of, counts = np.unique(first * base + end, return_inverse=True, return_counts=True)
    first, end = np.divmod(spans, base)
    joined = np.arange(len(spans))
    undecided = np.ones(len(spans), bool)
    while undecided.any():
        sizes = counts * (end - first)
        own = np.flatnonzero(undecided)[sizes[undecided].argmin()]
        undecided[own] = False
        firsts, ends = np.minimum(first, first[own]), np.maximum(end, end[own])
        filler = np.where(counts, (counts + counts[own]) * (ends - firsts) - sizes, math.inf)
        filler[own] = math.inf
        other = filler.argmin()
        if filler[other] - sizes[own] < most_filler:
            first[other], end[other], undecided[other] = firsts[other], ends[other], True
            counts[other], counts[own] = counts[other] + counts[own], 0
            joined[joined == own] = other
    return joined[group_of]
