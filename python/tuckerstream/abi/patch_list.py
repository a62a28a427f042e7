"""The patches of one step, for a host that reads them one at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..archive.field import Field

_CELLS_AHEAD = 1 << 22


class PatchList:
    """Gathering costs about as much for many small patches as for one.

    So a host that reads them in order gets the next ones gathered too. Threads may race here: a
    miss only costs time.
    """

    def __init__(self, field: Field, step: int) -> None:
        self.step, self._field = step, field
        layout, axis = field.layout(step), field.variable_axis
        starts, shapes = layout.starts, layout.shapes
        if axis is not None:
            starts = np.insert(starts, axis, 0, axis=1)
            shapes = np.insert(shapes, axis, field.shape[1 + axis], axis=1)
        self.table = np.column_stack([layout.levels, starts, shapes])  # as C lists them
        self._rows = {tuple(entry): row for row, entry in enumerate(self.table.tolist())}
        self._ends = shapes.prod(axis=1).cumsum()
        self._next = 0
        self._ahead: dict[int, NDArray[Any]] = {}

    def find(self, entry: tuple[int, ...]) -> NDArray[Any] | None:
        """The values of the patch with this row of the table, if there is one."""
        if (row := self._rows.get(entry)) is None:
            return None
        if (values := self._ahead.get(row)) is None:
            ahead = _CELLS_AHEAD if row == self._next else 0
            rows = range(row, self._ends.searchsorted(self._ends[row] + ahead, "right"))
            arrays = self._field._patch_arrays(self.step, np.array(rows))
            self._ahead, values = dict(zip(rows, arrays, strict=True)), arrays[0]
        self._next = row + 1
        return values
