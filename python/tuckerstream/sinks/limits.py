"""Keeps `valid_min` and its like true of values that compression has moved a little.

Readers that honour these attributes would mask a humidity of -0.001 as missing.
"""

from typing import Any

import numpy as np

from ..conventions import FILLS, VALID_LIMITS
from .view import Array, Item


class Limits:
    def __init__(self, item: Item) -> None:
        self._item = item
        self._stated = {
            key: np.asarray(item.attrs[key])
            for key in VALID_LIMITS
            if item.is_lossy and np.asarray(item.attrs.get(key, "")).dtype.kind in "iuf"
        }
        self._low, self._high = np.inf, -np.inf

    def see(self, values: Array) -> None:
        if self._stated:
            fills = [np.ravel(self._item.attrs[key])[0] for key in FILLS if key in self._item.attrs]
            valid = np.isfinite(values) & ~np.isin(values, fills)
            self._low = values.min(initial=self._low, where=valid)
            self._high = values.max(initial=self._high, where=valid)

    def widened(self) -> dict[str, Any]:
        """The attributes that must change, so that they admit all that was seen."""
        changed = {}
        for key, stated in self._stated.items():
            low, high = min(stated.min(), self._low), max(stated.max(), self._high)
            needed = {"valid_min": low, "valid_max": high, "valid_range": [low, high]}[key]
            if not np.array_equal(np.ravel(needed), stated.ravel()):
                changed[key] = np.array(needed, self._item.dtype)[()]
        return changed
