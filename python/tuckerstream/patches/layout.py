"""Where the patches of a step lie, and whether they make a mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..store.records import Mesh
from . import _patches

Ints = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Layout:
    """A row for each patch, with a column of `starts` and `shapes` for each axis of the mesh."""

    levels: Ints
    starts: Ints  # in the cells of the patch's own level
    shapes: Ints

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, rows: Any) -> "Layout":
        return Layout(self.levels[rows], self.starts[rows], self.shapes[rows])


def from_table(table: Ints) -> Layout:
    """From rows that hold a level, a start and a shape."""
    axes = table.shape[1] // 2
    return Layout(table[:, 0], table[:, 1 : 1 + axes], table[:, 1 + axes :])


def as_table(layout: Layout) -> Ints:
    return np.column_stack([layout.levels, layout.starts, layout.shapes])


def distinct(numbers: Ints) -> list[int]:
    """`numpy.unique` for numbers from 0, without making every rank import `numpy.ma`."""
    return np.flatnonzero(np.bincount(numbers)).tolist()


def row_order(*columns: Ints) -> NDArray[np.intp]:
    """The stable order of the rows of the table that has these columns."""
    return np.lexsort(np.column_stack(columns).T[::-1])


def carve(
    layout: Layout, ratio: int, level: int, low: ArrayLike, high: ArrayLike
) -> tuple[int, Ints, Ints, Ints]:
    """Divide a box of a level among the patches: its own first, then finer, and then coarser ones.

    Returns the finest level, and in its cells the parts: their patch or -1, and their corners.
    """
    finest = int(layout.levels.max(initial=level))
    scales = ratio ** (finest - layout.levels)[:, None]
    lows = layout.starts * scales
    tiers = np.where(layout.levels >= level, layout.levels - level, finest - layout.levels)
    corners = (np.multiply(corner, ratio ** (finest - level)) for corner in (low, high))
    return finest, *_patches.carve(*corners, lows, lows + layout.shapes * scales, tiers)  # type: ignore[call-arg]


def first_overlap(layout: Layout, mesh: Mesh) -> tuple[int, int] | None:
    """The rows of two patches of one level that share a cell."""
    for level in distinct(layout.levels):
        rows = np.flatnonzero(layout.levels == level)
        own, shape = layout[rows], mesh.shape_at(level)
        _, owners, lows, highs = carve(own, mesh.ratio, level, [0] * len(shape), shape)
        lacking = own.shapes.prod(axis=1)  # a cell that two patches have goes to only one
        held = owners >= 0
        np.subtract.at(lacking, owners[held], (highs - lows)[held].prod(axis=1))
        for one in np.flatnonzero(lacking)[:1].tolist():
            meets = meeting(own, own.starts[one], own.starts[one] + own.shapes[one])
            other = next(row for row in np.flatnonzero(meets).tolist() if row != one)
            return int(rows[min(one, other)]), int(rows[max(one, other)])
    return None


def first_hole(layout: Layout, mesh: Mesh) -> tuple[int, Sequence[int]] | None:
    """A level and a cell of it that no patch reaches into. The level is as coarse as can be."""
    level, owners, lows, highs = carve(layout, mesh.ratio, 0, [0] * len(mesh.shape), mesh.shape)
    for hole in np.flatnonzero(owners < 0)[:1]:
        corners = np.stack([lows[hole], highs[hole]])
        while level and not (corners % mesh.ratio).any():
            level, corners = level - 1, corners // mesh.ratio
        return level, corners[0].tolist()
    return None


def meeting(layout: Layout, low: Ints, high: Ints) -> NDArray[np.bool_]:
    """Which patches reach into a box that is given in their own cells."""
    return np.asarray(((layout.starts < high) & (layout.starts + layout.shapes > low)).all(axis=1))


def places_of(firsts: ArrayLike, shapes: Ints) -> Ints:
    """Where C-ordered boxes lie in a flat array: their first cell, and strides but the last."""
    places = np.empty_like(shapes)
    places[:, 0] = firsts
    places[:, 1:] = shapes[:, :0:-1].cumprod(axis=1)[:, ::-1]
    return places


def moved(places: Ints, by: Ints) -> Ints:
    """The places of boxes that start so many cells further along each axis."""
    places = places.copy()
    places[:, 0] += (places[:, 1:] * by[:, :-1]).sum(axis=1) + by[:, -1]
    return places
