"""The patches of a window of steps, cut into bricks and stacked.

A brick is a box of a level's grid, for as long as some patch reaches into it. A regrid changes only
which bricks exist, whatever becomes of the solver's boxes, so a codec can follow each brick through
time. The writer and the reader both derive the bricks from the patches and the grids.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..store.lazy import lazy
from .layout import Ints, Layout, from_table, moved, places_of, row_order


class Lives(NamedTuple):
    """Boxes, each with the steps of a window from `first` up to `end`. Sorted by box and step."""

    boxes: Layout
    first: Ints
    end: Ints

    def alive(self, step: int) -> NDArray[np.intp]:
        return np.flatnonzero((self.first <= step) & (step < self.end))

    def some(self, rows: NDArray[np.intp] | NDArray[np.bool_]) -> "Lives":
        return Lives(self.boxes[rows], self.first[rows], self.end[rows])

    def cells(self) -> float:
        """Over all steps."""
        return float(self.boxes.shapes.prod(axis=1, dtype=float) @ (self.end - self.first))


class BrickGrid(NamedTuple):
    origin: tuple[int, ...]  # the start of some brick
    brick: tuple[int, ...]  # the shape of each


class Cut(NamedTuple):
    """Bricks, and the pieces that they have in common with patches, in the order of the bricks."""

    bricks: Lives
    pieces: Lives
    patch_of: NDArray[np.intp]  # each piece's
    brick_of: NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Stack:
    """Bricks of one shape, which are coded as one array from the first step of any to the last."""

    shape: tuple[int, ...]  # the bricks come first
    steps: range
    bricks: Lives
    pieces: Lives
    patch_of: NDArray[np.intp]  # each piece's
    corners: Ints  # of each piece in the stack: its brick, and its start in that

    @lazy
    def has_filler(self) -> bool:
        return self.pieces.cells() < math.prod(self.shape) * len(self.steps)

    @lazy
    def places(self) -> Ints:
        """Where the pieces lie in the flat stack, as `places_of` gives it."""
        return places_in(self.shape, self.corners)


def places_in(shape: Sequence[int], corners: Ints) -> Ints:
    """Where boxes with these corners lie in a stack of this shape, as `places_of` gives it."""
    bricks = np.tile(np.array(shape[1:], np.int64), (len(corners), 1))
    return moved(places_of(corners[:, 0] * np.prod(shape[1:]), bricks), corners[:, 1:])


def lives_of(tables: Sequence[Ints]) -> Lives:
    """From each step's table of patches. Steps with the same patches should share one table."""
    changes = [
        step for step, table in enumerate(tables) if not step or table is not tables[step - 1]
    ]
    counts = [len(tables[step]) for step in changes]
    first, end = (np.repeat(steps, counts) for steps in (changes, [*changes[1:], len(tables)]))
    return _joined(np.concatenate([tables[step] for step in changes]), first, end)[0]


def _joined(
    table: Ints, first: Ints, end: Ints
) -> tuple[Lives, NDArray[np.intp], NDArray[np.intp]]:
    """Equal boxes whose steps touch become one.

    Also returns the order that sorts the table, and for each sorted row the box that it has joined.
    """
    order = row_order(table, first)
    table, first, end = table[order], first[order], end[order]
    begins = np.ones(len(table), bool)
    begins[1:] = (table[1:] != table[:-1]).any(axis=1)
    # Each box's steps are moved beyond those of the box before, so one running maximum serves all.
    shift = begins.cumsum() * (int(end.max(initial=0)) + 1)
    reach = np.maximum.accumulate(end + shift) - shift
    begins[1:] |= first[1:] > reach[:-1]
    lives = Lives(from_table(table[begins]), first[begins], reach[np.roll(begins, -1)])
    return lives, order, begins.cumsum() - 1


def cut(patches: Lives, grids: Mapping[int, BrickGrid]) -> Cut:
    boxes = patches.boxes
    by_level = np.ones((max(grids, default=0) + 1, 2, boxes.starts.shape[1]), np.int64)
    for level, grid in grids.items():
        by_level[level] = grid
    origins, sides = by_level[boxes.levels, 0], by_level[boxes.levels, 1]
    lowest = (boxes.starts - origins) // sides
    counts = (boxes.starts + boxes.shapes - 1 - origins) // sides + 1 - lowest
    totals = counts.prod(axis=1)
    patch_of = np.repeat(np.arange(len(boxes)), totals)
    number = np.arange(len(patch_of)) - (totals.cumsum() - totals)[patch_of]  # within its patch
    positions, sides = lowest[patch_of], sides[patch_of]
    for axis in reversed(range(positions.shape[1])):
        number, offset = np.divmod(number, counts[patch_of, axis])
        positions[:, axis] += offset
    table = np.column_stack([boxes.levels[patch_of], origins[patch_of] + positions * sides, sides])
    bricks, order, brick_of = _joined(table, patches.first[patch_of], patches.end[patch_of])
    whole, around = patches.some(patch_of[order]), bricks.boxes[brick_of]
    starts = np.maximum(whole.boxes.starts, around.starts)
    ends = np.minimum(whole.boxes.starts + whole.boxes.shapes, around.starts + around.shapes)
    pieces = whole._replace(boxes=Layout(around.levels, starts, ends - starts))
    return Cut(bricks, pieces, patch_of[order], brick_of)


def stacks(whole: Cut, stack_of: Ints) -> list[Stack]:
    """`stack_of` has each brick's stack, from 0. Within one, the bricks keep their order."""
    found = []
    for rows, held in zip(_members(stack_of), _members(stack_of[whole.brick_of]), strict=True):
        bricks, pieces = whole.bricks.some(rows), whole.pieces.some(held)
        slots = rows.searchsorted(whole.brick_of[held])
        corners = np.column_stack([slots, pieces.boxes.starts - bricks.boxes.starts[slots]])
        shape = len(rows), *bricks.boxes.shapes[0].tolist()
        steps = range(int(bricks.first.min()), int(bricks.end.max()))
        found.append(Stack(shape, steps, bricks, pieces, whole.patch_of[held], corners))
    return found


def _members(numbers: Ints) -> list[NDArray[np.intp]]:
    """For each number from 0, the positions that have it."""
    return np.split(numbers.argsort(kind="stable"), np.bincount(numbers).cumsum())[:-1]
