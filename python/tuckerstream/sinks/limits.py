"""Keeps `valid_min` and its like true: valid cells stay valid, and invalid ones invalid.

Readers mask what lies outside these limits, such as a humidity of 0 that came back as -0.001. So a
limit moves out to admit the cells that compression can have moved past it, and no others.

`compress` stores invalid cells as missing, which leaves no doubt. In a solver's archive they may
be ordinary values, and only their distance from the limit tells them apart.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..archive import Field
from ..bound import Bound
from ..conventions import FILLS, VALID_LIMITS
from .claims import step_bounds
from .view import Array, Item

_WORST_CELL = 64  # times the rms error allowed; up to 42 has been measured on real fields
_SLACK = 1.25  # the allowances come from the values as read, and not from the original ones
_SIDES = (-1, 1)  # below the lower limit, and above the upper


class Limits:
    """Sees a field's values as they are written, and then gives its limits.

    Attributes:
        keys: the attributes that may change.
    """

    def __init__(self, item: Item) -> None:
        self._item = item
        self.keys = [key for key in VALID_LIMITS if _is_limit(item, key)]
        self._stated = {-1: -math.inf, 1: math.inf}
        for key in self.keys:  # the range comes last, and wins
            values = np.ravel(item.attrs[key]).tolist()
            self._stated |= dict(zip(_sides_of(key), values, strict=True))
        self._needed = dict(self._stated)
        self._in_doubt: set[int] = set()
        self._bounds = step_bounds(item.data) if self.keys and isinstance(item.data, Field) else []

    def see_batch(self, index: Any, values: Array) -> None:
        """Takes what `Item.batches` gives."""
        if self._item.rows is not None:
            self.see(self._item.rows[index], values)

    def see(self, rows: Iterable[int], steps: Array) -> None:
        """`steps` are the field's `rows`, cut to the box."""
        field = self._item.data
        if not self.keys or not isinstance(field, Field):
            return
        for row, step in zip(rows, steps, strict=True):
            cells = self._present(step)
            if ((cells < self._stated[-1]) | (cells > self._stated[1])).any():
                whole = step if step.shape == field.shape[1:] else field[row]
                axis = field.variable_axis
                for variable in [whole] if axis is None else np.moveaxis(whole, axis, 0):
                    self._judge(self._present(variable), self._bounds[row])

    def final(self, warn: Callable[[str], None]) -> dict[str, Any]:
        """The attributes `keys`, as they hold for all that was seen."""
        for side in self._in_doubt:
            self._needed[side] = self._stated[side]
            warn(
                f'"{self._item.name}" has invalid cells too close to its limit of '
                f"{self._stated[side]:g} to be told from valid ones, and readers may mask some of "
                "either. Store invalid cells as missing to keep them apart."
            )
        attrs = {key: self._item.attrs[key] for key in self.keys}
        for key in self.keys:
            if any(self._needed[side] != self._stated[side] for side in _sides_of(key)):
                needed = [self._needed[side] for side in _sides_of(key)]
                attrs[key] = np.array(needed, self._item.dtype).squeeze()[()]
        return attrs

    def _present(self, values: Array) -> Array:
        """The cells that are not missing."""
        fills = [np.ravel(self._item.attrs.get(key, [])) for key in FILLS]
        marks = [mark for fill in fills if fill.dtype.kind in "iuf" for mark in fill]
        marked = np.isin(values, marks)
        return values[np.isfinite(values) & ~marked].astype(np.float64)

    def _judge(self, cells: Array, bound: Bound) -> None:
        """`cells` are those over which the bound holds: one step of one variable."""
        scale = float(np.abs(cells).max(initial=0)) or 1.0
        rms = scale * float(np.linalg.norm(cells / scale)) / math.sqrt(max(cells.size, 1))
        allowed_rms = _SLACK * max(bound.tolerance * rms, bound.abs_tolerance) or math.inf
        reach = _SLACK * bound.allowances(cells) if bound.on_cells else _WORST_CELL * allowed_rms
        for side in _SIDES:
            excess = side * (cells - self._stated[side])
            near = (excess > 0) & (excess <= reach)
            if np.linalg.norm(excess[near] / allowed_rms) > math.sqrt(cells.size):
                self._in_doubt.add(side)  # together they are further out than the bound allows
            elif near.any():
                furthest = max((side * cells[near]).max(), side * self._needed[side])
                self._needed[side] = side * furthest


def _sides_of(key: str) -> tuple[int, ...]:
    return {"valid_min": (-1,), "valid_max": (1,), "valid_range": _SIDES}[key]


def _is_limit(item: Item, key: str) -> bool:
    stated = np.asarray(item.attrs.get(key, ""))
    is_ordered = item.is_lossy and item.dtype.kind == "f"
    return is_ordered and stated.dtype.kind in "iuf" and stated.size == len(_sides_of(key))
