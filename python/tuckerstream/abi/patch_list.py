"""The patches of one step, for a host that reads them one at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..archive.field import Field
from ..store.lazy import lazy

_CELLS_AHEAD = 1 << 22

Batch = tuple[NDArray[np.int64], list[NDArray[Any]]]
"""Rows of the table, and the values of those patches."""


class PatchList:
    """Gathering costs about as much for many small patches as for one.

    So for a host that reads them in order, the next ones are gathered too. The bridge keeps those,
    and hands them out itself.
    """

    def __init__(self, field: Field, step: int) -> None:
        self.step, self._field = step, field
        layout, axis = field.layout(step), field.variable_axis
        starts, shapes = layout.starts, layout.shapes
        if axis is not None:
            starts = np.insert(starts, axis, 0, axis=1)
            shapes = np.insert(shapes, axis, field.shape[1 + axis], axis=1)
        self.table = np.column_stack([layout.levels, starts, shapes])  # as C lists them
        self._ends = shapes.prod(axis=1).cumsum()
        self._next = 0  # the row after the last that was gathered

    def gather(self, entry: tuple[int, ...]) -> Batch | None:
        """The patch whose row of the table is `entry`, and any gathered ahead. None if none is."""
        row, ahead = self._next, _CELLS_AHEAD
        if self.table[row : row + 1].tolist() != [list(entry)]:
            row, ahead = self._rows.get(entry, -1), 0
            if row < 0:
                return None
        self._next = end = int(self._ends.searchsorted(self._ends[row] + ahead, "right"))
        return self.table[row:end], self._field._patch_arrays(self.step, np.arange(row, end))

    @lazy
    def _rows(self) -> dict[tuple[int, ...], int]:
        return {tuple(entry): row for row, entry in enumerate(self.table.tolist())}
