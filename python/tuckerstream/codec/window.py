"""A window of cells as payloads: by the chosen encoder, in boxes if need be, or else lossless."""

import math
from collections.abc import Iterator
from dataclasses import replace

from . import boxes
from .basics import Encoded
from .cells import CellSteps
from .choice import Choice
from .encoders import Encoder, allowed
from .lossless import encode_lossless
from .masks import encode_mask
from .policy import Policy

SMALLEST_BOX = 1 << 16  # cells in a step
_LARGEST_SEGMENT = 1 << 24  # cells, which a reader may have to rebuild for one of them
_LOSSLESS_RATIO = 8  # on most fields, lossless coding wins only where lossy codecs do worse
_LOSSLESS_ARRAYS = 6  # that its work takes, each of the cells' size
_LOSSLESS_SAMPLE = 1 << 17  # bytes


def work_per_cell(encoder: Encoder, is_tight: bool) -> float:
    """The most bytes that encoding takes."""
    return 8 * (encoder.arrays + 1) if is_tight else 4 * encoder.arrays  # and a large payload


def encode_cells(cells: CellSteps, policy: Policy, choice: Choice) -> list[Encoded]:
    def encode(encoder: Encoder) -> list[Encoded]:
        return [
            replace(or_lossless(part, lossy, encoder, policy), box=box)
            for box, part, lossy in attempts(cells, policy, encoder)
        ]

    parts = choice.smallest(encode, lambda parts: sum(p.nbytes for p in parts) / cells.shape[0])
    assert parts is not None
    return parts


def attempts(cells: CellSteps, policy: Policy, encoder: Encoder) -> Iterator[boxes.Attempt]:
    """A lossy payload for the whole block, or else for each box that it must be cut into."""
    count, shape = cells.shape[0], cells.shape[1:]

    def encode(part: CellSteps) -> Encoded | None:
        others = [e for e in allowed(part.shape[1:], policy) if e is not encoder]
        found = (e.encode(part, policy) for e in (encoder, *others) if count <= e.most_steps)
        return next(filter(None, found), None)

    def fitting(work: float) -> int:
        return max(SMALLEST_BOX, int(min(policy.room / work, _LARGEST_SEGMENT)) // count)

    work = work_per_cell(encoder, cells.is_tight)
    if (
        math.prod(shape) <= fitting(work)
        or policy.alone
        or (encoder.is_local and not cells.is_tight)
    ):
        yield tuple(slice(0, n) for n in shape), cells, encode(cells)
    else:
        most = fitting(work + 2 * cells.units.dtype.itemsize)  # a box is copied, twice if corrected
        is_on_norm = math.isinf(policy.reach)  # a cell gains nothing from what others have left
        yield from boxes.encode_boxes(cells, boxes.cut(shape, most), encode, passes_on=is_on_norm)


def or_lossless(cells: CellSteps, lossy: Encoded | None, by: Encoder, policy: Policy) -> Encoded:
    """The lossy payload with its mask, unless there is none or the cells themselves take less."""
    raw = math.prod(cells.shape) * cells.units.dtype.itemsize
    if lossy and cells.valid is not None:
        lossy = replace(lossy, mask=encode_mask(cells.valid))
    enough = raw if policy.models_only else 0 if by.rivals_lossless else raw / _LOSSLESS_RATIO
    if lossy and lossy.nbytes <= enough:
        return lossy
    if lossy and lossy.nbytes < raw and _LOSSLESS_ARRAYS * raw > policy.room:
        return lossy
    if lossy and lossy.nbytes < _lossless_guess(cells, raw):
        return lossy
    lossless = Encoded(encode_lossless(cells.in_own_type()))
    return lossy if lossy and lossy.nbytes < lossless.nbytes else lossless


def _lossless_guess(cells: CellSteps, raw: int) -> float:
    """Well below the bytes that lossless coding takes, by a sample of two steps."""
    if raw <= 2 * _LOSSLESS_SAMPLE:
        return 0.0
    middle = (cells.shape[0] - 1) // 2
    pair = cells.some(slice(middle, middle + 2)).in_own_type()
    pair = pair.reshape(len(pair), -1)
    first = max(0, (pair.shape[1] - _LOSSLESS_SAMPLE // pair.itemsize) // 2)
    sample = pair[:, first : pair.shape[1] - first]
    return 0.45 * len(encode_lossless(sample)) * raw / sample.nbytes
