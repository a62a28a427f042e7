"""Where a rank's array lies in the global one, and whether all of them tile it."""

import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..codec.basics import extents
from ..errors import InputTypeError
from ..store.wire import MAX_BLOCK, MAX_CELLS
from .arrays import check_shape
from .refusal import Refusal
from .wording import Wording


class Block(NamedTuple):
    shape: tuple[int, ...]  # of the global step
    start: tuple[int, ...]
    count: tuple[int, ...]  # type: ignore[assignment]  # hides tuple.count

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "Block":
        return cls(shape, (0,) * len(shape), shape)

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Block":
        return cls(shape, (0,) * len(shape), (0,) * len(shape))

    @property
    def cells(self) -> int:
        return math.prod(self.count)

    def part(self, box: Sequence[slice]) -> "Block":
        start = (at + side.start for at, side in zip(self.start, box, strict=True))
        return Block(self.shape, tuple(start), extents(box))


def place(count: tuple[int, ...], start: Any, shape: Any, wording: Wording) -> Block:
    """The block of an array of shape `count`. An empty array fits anywhere."""
    if shape is None or (start is None and 0 not in count):
        raise Refusal("a block needs both its start and the global shape", "Pass both.")
    shape = integers(shape, "shape")
    if min(shape, default=0) < 0 or math.prod(n or 1 for n in shape) > MAX_CELLS:
        raise Refusal(
            f"the global shape {wording.shape(shape)} is out of range",
            "Give the number of cells along each axis.",
        )
    check_shape(shape, MAX_BLOCK if 0 in shape else MAX_CELLS)  # rank 0 stores an empty one whole
    if 0 in count and shape:
        return Block.empty(shape)
    start = integers(start, "start")
    if not len(count) == len(start) == len(shape) or any(
        at < 0 or at + n > end for at, n, end in zip(start, count, shape, strict=True)
    ):
        raise Refusal(
            f"a block of shape {wording.shape(count)} at {wording.index(start)} does not lie "
            f"within the global shape {wording.shape(shape)}",
            "Give one entry for each axis, and leave ghost cells out.",
        )
    return Block(shape, start, count)


def integers(values: Any, what: str) -> tuple[int, ...]:
    try:
        return tuple(map(operator.index, values))
    except TypeError:
        raise Refusal(
            f"{what}={values!r} is not a sequence of integers",
            "Give one integer for each axis.",
            InputTypeError,
        ) from None


def check_tiling(blocks: Sequence[Block], wording: Wording) -> None:
    """Refuse unless the blocks, one for each rank, cover each cell exactly once."""
    cell = _first_fault(blocks)
    if cell is None:
        return
    owners = [
        rank
        for rank, (_, start, count) in enumerate(blocks)
        if all(0 <= i - at < n for i, at, n in zip(cell, start, count, strict=True))
    ]
    where = f"index {wording.index(cell)} of the global shape {wording.shape(blocks[0].shape)}"
    if owners:
        raise Refusal(
            f"the blocks of ranks {owners[0]} and {owners[1]} overlap at {where}",
            "Each cell belongs to one rank: leave ghost cells and shared faces out.",
        )
    raise Refusal(
        f"the blocks leave a hole at {where}",
        "Each cell belongs to one rank: check the starts and the global shape. If a rank has "
        "several blocks, use put_patch.",
    )


def _first_fault(blocks: Sequence[Block]) -> tuple[int, ...] | None:
    """The first cell in C order that is not covered exactly once.

    Differencing a box's indicator along every axis leaves ±1 at its corners, and loses nothing. So
    the blocks tile the array exactly if their signed corners cancel its own, and the first corner
    that is left over is the first faulty cell. That takes a sort, not a test of all pairs.
    """
    shape = blocks[0].shape
    if 0 in shape:
        return None
    boxes = [Block.whole(shape), *(block for block in blocks if 0 not in block.count)]
    corners = np.array([box.start for box in boxes], np.int64)
    counts = np.array([box.count for box in boxes], np.int64)
    signs = np.array([-1] + [1] * (len(boxes) - 1))
    for axis, end in enumerate(shape):
        # Corners on the far faces are not cells, and so say nothing.
        inner = corners[:, axis] + counts[:, axis] < end
        moved = corners[inner]
        moved[:, axis] += counts[inner, axis]
        corners = np.concatenate([corners, moved])
        counts = np.concatenate([counts, counts[inner]])
        signs = np.concatenate([signs, -signs[inner]])
    cells, which = np.unique(corners, axis=0, return_inverse=True)
    left = np.flatnonzero(np.bincount(which.ravel(), signs))
    return tuple(cells[left[0]].tolist()) if left.size else None
