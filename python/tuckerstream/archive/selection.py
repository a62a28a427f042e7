"""NumPy's indexing, split into cells to rebuild and a rearrangement of them."""

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import SelectionError

Axis = range | NDArray[np.intp]  # ascending positions, without repeats


@dataclass(frozen=True)
class Selection:
    """`array[key]` equals `array[np.ix_(*axes)][finish]`."""

    axes: tuple[Axis, ...]
    finish: tuple[Any, ...]


def select(key: Any, shape: tuple[int, ...]) -> Selection:
    entries = [_entry(entry) for entry in (key if isinstance(key, tuple) else (key,))]
    ellipses = sum(entry is Ellipsis for entry in entries)
    if ellipses > 1:
        raise SelectionError("an index can have only one ellipsis (...)")
    spare = len(shape) - sum(map(_width, entries))
    if spare < 0:
        raise SelectionError(f"too many indices: {len(shape) - spare}, for the shape {shape}")
    axes: list[Axis] = []
    finish: list[Any] = []
    for entry in entries:
        at = len(axes)
        if entry is Ellipsis:
            axes += map(range, shape[at : at + spare])
            finish.append(entry)
        elif not _width(entry):
            finish.append(entry)
        else:
            for axis, one in enumerate(_per_axis(entry, shape, at), at):
                positions, order = _along(one, shape[axis], axis)
                axes.append(positions)
                finish.append(order)
    axes += map(range, shape[len(axes) :])
    try:
        np.broadcast_shapes(*(_fancy_shape(f) for f in finish if isinstance(f, np.ndarray)))
    except ValueError as error:
        raise SelectionError(f"the index arrays do not fit each other: {error}") from None
    return Selection(tuple(axes), tuple(finish))


def overlap(axis: Axis, start: int, count: int) -> tuple[slice, slice | NDArray[np.intp]] | None:
    """Which of the positions fall in a block, and where they are in it. None if none do."""
    if isinstance(axis, range):
        low, high = (
            len(range(axis.start, min(e, axis.stop), axis.step)) for e in (start, start + count)
        )
        if low == high:
            return None
        return slice(low, high), slice(axis[low] - start, axis[high - 1] - start + 1, axis.step)
    low, high = map(int, np.searchsorted(axis, (start, start + count)))
    return None if low == high else (slice(low, high), axis[low:high] - start)


def _entry(entry: Any) -> Any:
    """None, Ellipsis, a slice, an int, or an array of integers or booleans."""
    if entry is None or entry is Ellipsis or isinstance(entry, slice):
        return entry
    if not isinstance(entry, bool | np.ndarray) and hasattr(entry, "__index__"):
        try:
            return operator.index(entry)
        except TypeError:
            pass
    try:
        array = np.asarray(entry)
    except ValueError:
        array = np.asarray(None)
    if not array.size and not isinstance(entry, np.ndarray):
        return array.astype(np.intp)
    if array.dtype.kind not in "biu":
        raise SelectionError(
            f"{entry!r} is not an index. Use integers, slices, ..., None, "
            "and arrays of integers or booleans."
        )
    return array


def _is_mask(entry: Any) -> bool:
    return isinstance(entry, np.ndarray) and entry.dtype == np.bool_


def _width(entry: Any) -> int:
    """How many axes the entry indexes."""
    return entry.ndim if _is_mask(entry) else int(entry is not None and entry is not Ellipsis)


def _fancy_shape(entry: NDArray[Any]) -> tuple[int, ...]:
    return (int(entry),) if _is_mask(entry) else entry.shape


def _per_axis(entry: Any, shape: tuple[int, ...], at: int) -> tuple[Any, ...]:
    if not _is_mask(entry):
        return (entry,)
    if entry.shape != shape[at : at + entry.ndim]:
        raise SelectionError(
            f"a boolean index of shape {entry.shape} does not fit the shape {shape} at axis {at}"
        )
    return entry.nonzero()


def _along(entry: Any, size: int, axis: int) -> tuple[Axis, Any]:
    if isinstance(entry, slice):
        try:
            positions = range(size)[entry]
        except (TypeError, ValueError) as error:
            raise SelectionError(f"{entry} is not an index: {error}") from None
        if len(positions) < 2:  # whose step may be of any size
            return range(positions.start, positions.start + len(positions)), slice(None)
        order = slice(None, None, 1 if positions.step > 0 else -1)
        return positions[order], order
    extremes = (
        (entry,) if isinstance(entry, int) else (entry.min(), entry.max()) if entry.size else ()
    )
    for index in map(int, extremes):
        if not -size <= index < size:
            raise SelectionError(f"index {index} is outside axis {axis}, whose length is {size}")
    if isinstance(entry, int):
        return range(entry % size, entry % size + 1), 0
    unique, inverse = np.unique(entry.astype(np.intp) % max(size, 1), return_inverse=True)
    return unique, inverse.reshape(entry.shape)
