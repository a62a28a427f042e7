"""The bounds that every method is held to, checked with none of the package's code."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Limit(NamedTuple):
    """One of the options "tolerance", "max_error" and "max_error_of_value", and its value."""

    option: str
    value: float

    def share(self, originals: Iterable[np.ndarray], copies: Iterable[np.ndarray]) -> float:
        """The worst step's error over what is allowed: at most 1 where the bound holds."""
        pairs = zip(originals, copies, strict=True)
        return max(self._error(original, copy) for original, copy in pairs) / self.value

    def _error(self, original: np.ndarray, copy: np.ndarray) -> float:
        y = np.asarray(original, np.float64).ravel()
        miss = y - copy.ravel()
        if np.isnan(y.sum()):
            valid = ~np.isnan(y)
            y, miss = y[valid], miss[valid]
        if not miss.any():
            return 0.0
        with np.errstate(divide="ignore"):
            if self.option == "tolerance":
                error = np.linalg.norm(miss) / np.linalg.norm(y)
            elif self.option == "max_error":
                error = max(miss.max(), -miss.min())
            else:
                error = np.abs(miss[miss != 0] / y[miss != 0]).max()
        return math.inf if np.isnan(error) else float(error)

    def check(self, originals: Iterable[np.ndarray], copies: Iterable[np.ndarray]) -> float:
        """As `share`, but no figure comes of a run that broke its bound."""
        if (share := self.share(originals, copies)) > 1:
            raise AssertionError(f"an error is {share} times {self.option}={self.value}")
        return share
