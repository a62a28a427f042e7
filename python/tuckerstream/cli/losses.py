"""Parts of a step that have lost everything, although the step as a whole is within its bound."""

import numpy as np

from ..sources.model import Array
from ..sources.swamping import is_zero_crossing

_LOST = 0.5  # the error, as a share of the values, from which nothing is left of them
_REGIONS_PER_AXIS = 8
_SHORTEST_REGION = 4


def find_loss(
    original: Array, error: Array, dims: tuple[str, ...] | None
) -> tuple[int, str] | None:
    """The first step with such a part, and where that is. Time is first; missing cells are 0."""
    with np.errstate(all="ignore"):
        sizes, errors = np.abs(original), np.abs(error)
        if not ((errors >= _LOST * sizes) & (sizes > 0)).any():
            return None
        # In units of the largest error, so that the squares which matter stay in range.
        unit = errors.max(tuple(range(1, errors.ndim)), keepdims=True)
        squares = (sizes / unit) ** 2, (errors / unit) ** 2
        return _lost_slice(original / unit, *squares, dims) or _lost_region(sizes, *squares)


def _lost_slice(
    original: Array, sizes: Array, errors: Array, dims: tuple[str, ...] | None
) -> tuple[int, str] | None:
    for axis in sorted(range(1, sizes.ndim), key=lambda axis: sizes.shape[axis]):
        others = tuple(k for k in range(1, sizes.ndim) if k != axis)
        if original[0].size < _SHORTEST_REGION * sizes.shape[axis]:
            continue  # its slices are single cells, which may well be near zero
        is_lost = original.any(others) & (errors.sum(others) >= _LOST**2 * sizes.sum(others))
        for row, index in np.argwhere(is_lost).tolist():
            if not is_zero_crossing(np.moveaxis(original[row], axis - 1, 0), index):
                name = dims[axis - 1] if dims and "dim_" not in dims[axis - 1] else axis - 1
                return row, f"slice {index} along axis {name}"
    return None


def _lost_region(values: Array, sizes: Array, errors: Array) -> tuple[int, str] | None:
    edges = []
    for axis, length in enumerate(sizes.shape[1:], 1):
        count = max(min(_REGIONS_PER_AXIS, length // _SHORTEST_REGION), 1)
        edges.append(np.arange(count + 1) * length // count)
        values, sizes, errors = (
            np.add.reduceat(a, edges[-1][:-1], axis) for a in (values, sizes, errors)
        )
    lost = np.argwhere((values > 0) & (errors >= _LOST**2 * sizes))
    if not len(lost):
        return None
    row, *place = lost[0].tolist()
    box = ", ".join(f"{cuts[k]}:{cuts[k + 1]}" for cuts, k in zip(edges, place, strict=True))
    return row, f"the region [{box}]"
