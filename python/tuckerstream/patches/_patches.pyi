from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

_Table = NDArray[np.int64]

class PatchBuffer:
    """The patches of one field in the open step. Threads may share it."""

    def __init__(
        self,
        dtype: np.dtype[Any],
        level_shapes: ArrayLike,
        variable_axis: int,  # -1 for none
        variables: int,
        finite: bool,  # whether cells must be, unless they hold the marker
    ) -> None: ...
    def set_marker(self, marker: float) -> None: ...
    def add(self, values: object, start: object, level: object) -> bool:
        """Copy a patch. False, with nothing changed, unless it is a plain array that fits."""

    def take(self, dtype: np.dtype[Any]) -> tuple[_Table, _Table, list[NDArray[Any]]]:
        """Empty it: the sorted table of a `Layout`, each patch's offset, each variable's cells."""

    def capsule(self) -> object:
        """For the bridge, which then adds patches itself."""

    def seconds(self) -> float: ...
    def close(self) -> None: ...
    def __len__(self) -> int: ...

def carve(
    low: ArrayLike, high: ArrayLike, lows: _Table, highs: _Table, tiers: _Table
) -> tuple[_Table, _Table, _Table]:
    """Parts that tile a region: the box of the lowest tier over each, or -1, and their corners."""

def copy_boxes(
    source: NDArray[Any],
    source_places: _Table,
    target: NDArray[Any],
    target_places: _Table,
    shapes: _Table,
) -> None:
    """A place is the flat index of a box's first cell, and then its strides but the last."""

def extend_bricks(stack: NDArray[Any], places: _Table, shapes: _Table) -> None:
    """Continue these boxes, in the order of their bricks, into the rest of those bricks."""
