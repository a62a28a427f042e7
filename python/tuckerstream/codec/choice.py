"""Which codec takes a window of cells."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from . import boxes, probe
from .basics import Encoded
from .cells import CellSteps
from .lossless import encode_lossless
from .masks import encode_mask
from .policy import Effort, Encoder, Policy
from .tiled.encoder import TiledEncoder
from .tucker.encoder import TuckerEncoder
from .wavelet import SINGLE

SMALLEST_BOX = 1 << 16  # cells in a step
_LARGEST_SEGMENT = 1 << 23  # cells: a box follows local features better, and is encoded faster
_WIDE_COEFFICIENTS = 3e4  # norms in a budget, beyond which tiles save little memory
_DOUBT = 1.05  # an estimate within this factor of a payload gets its codec a try
_LOSSLESS_RATIO = 8  # lossless coding competes only where the lossy codecs do worse than this
_LOSSLESS_SAMPLE = 1 << 17  # bytes


def work_per_cell(itemsize: int, tightness: float, codecs: Sequence[type[Encoder]] = ()) -> int:
    """The most bytes that these codecs, or else any, take for their work."""
    if codecs and TuckerEncoder not in codecs:
        return itemsize + (28 if tightness > SINGLE else 14)
    return 2 * itemsize + (44 if tightness > SINGLE else 28)


def encode_cells(cells: CellSteps, policy: Policy) -> list[Encoded]:
    return [
        replace(or_lossless(part, found), box=box) for box, part, found in attempts(cells, policy)
    ]


def attempts(cells: CellSteps, policy: Policy) -> Iterator[boxes.Attempt]:
    """A lossy payload for the whole block, or else for each box that it must be cut into."""
    count, shape = cells.shape[0], cells.shape[1:]
    whole = tuple(slice(0, n) for n in shape)
    codecs = probe.promising(cells, policy)
    fit = policy.room / work_per_cell(cells.units.dtype.itemsize, cells.tightness, codecs)
    most = max(SMALLEST_BOX, int(min(fit, _LARGEST_SEGMENT)) // count)
    if codecs == [TiledEncoder] and cells.tightness < _WIDE_COEFFICIENTS:
        most = math.prod(shape)  # every window has room for narrow coefficients
    if math.prod(shape) <= most or policy.alone:
        yield whole, cells, _smallest(cells, policy, codecs)
    else:
        yield from boxes.encode_boxes(
            cells, boxes.cut(shape, most), lambda part: _smallest(part, policy, codecs)
        )


def _smallest(cells: CellSteps, policy: Policy, codecs: list[type[Encoder]]) -> Encoded | None:
    """A codec is run to the end only where the estimates give it a chance of being the smallest."""
    plans: list[Encoder] = []
    for codec in codecs:
        rival = min((plan.estimate for plan in plans), default=math.inf)
        plans.append(codec(cells, policy, rival))
    plans.sort(key=lambda plan: plan.estimate, reverse=True)
    best = None
    doubt = _DOUBT if policy.effort < Effort.HIGH else 1 / _DOUBT
    while plans and (best is None or doubt * plans[-1].estimate < best.nbytes):
        found = plans.pop().encode()
        if found and (best is None or found.nbytes < best.nbytes):
            best = found
    others = [codec for codec in probe.allowed(cells, policy) if codec not in codecs]
    if best is None and others:
        return _smallest(cells, policy, [*others, *codecs])
    return best


def or_lossless(cells: CellSteps, lossy: Encoded | None) -> Encoded:
    """The lossy payload with its mask, unless there is none or the cells themselves take less."""
    raw = math.prod(cells.shape) * cells.units.dtype.itemsize
    if lossy and cells.valid is not None:
        lossy = replace(lossy, mask=encode_mask(cells.valid))
    if lossy and (
        lossy.nbytes <= raw / _LOSSLESS_RATIO or lossy.nbytes < _lossless_guess(cells, raw)
    ):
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
