from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

class Sweeper:
    """One pass over a float array in any layout. With no bases it only sums."""

    def __init__(self, bases: Sequence[NDArray[np.float64]], /) -> None: ...
    def __call__(
        self, step: NDArray[Any], scale: float, marker: float, threads: int, /
    ) -> tuple[float, int, NDArray[np.float64], float]:
        """For step · scale: its sum of squares, the count of markers, its core, and that one's."""
