"""From cells to a tiled payload: learn the factors, project each step, and code the window."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...tucker.linalg import energy
from .. import _kernels
from ..basics import Encoded
from ..cells import BufferedStep, CellSteps
from ..policy import Effort, Policy
from . import layout
from .search import DeltaSearch

# A coefficient is held as a whole number of units, of which 45 to 90 make the budget per cell. That
# rounding costs about 0.5% of the budget, and most rows then take one byte a coefficient.
_UNITS_IN_BUDGET = 45
_FINEST_UNIT = -1000  # as a power of two, whose inverse must be finite
_FARTHEST_UNIT = 36  # octaves from the window's own, so that a step's scale fits the format
_LEAST_LEFT = 0.5  # of the budget, after projecting
_SAMPLED_SHARE = 24  # one in so many cells teaches the factors, which then costs under 2 ns a cell
_SAMPLED_STEPS = 4
_MEMORY_OF_GRAMS = 0.5  # the weight of a stream's past, against that of its latest step
_WORTH_LEARNING = 4, 1 << 16  # steps, and cells: with fewer, the DCT takes fewer bytes in all
_LEAST_SAMPLE = 1 << 15  # cells: factors from fewer are no better than the DCT
_CORRECTED_TIGHTNESS = 5e4  # up to here, float32 errs by far less than the budget in practice
# In budgets per cell. A coarser delta gathers the error in the few busy places of a quiet field,
# which a norm allows, but which corrections would have to undo.
_COARSEST_CORRECTED = 5.0


def project(
    projector: _kernels.Projector, step: BufferedStep, exponent: int, proved: bool = True
) -> BufferedStep | None:
    """The step's packed coefficients, or None if they would cost too much of its budget."""
    ledger, offset = step.ledger, exponent if step.exact else 0
    unit = math.frexp(ledger.left / math.sqrt(step.values.size) / _UNITS_IN_BUDGET)[1] - 1
    if unit + offset < _FINEST_UNIT or abs(unit) > _FARTHEST_UNIT:
        return None
    packed = projector.project(step.values, unit + offset, exponent - offset)
    if proved:
        rounding = projector.slack * (ledger.norm + 2 * ledger.left)
        ledger = ledger.charged(rounding + 1.001 * math.sqrt(packed.squares) * 2.0**unit)
    return BufferedStep(packed, ledger) if ledger.left > _LEAST_LEFT * step.ledger.left else None


class Learnt(NamedTuple):
    """The factors for the tiles, and the Gram matrices that they come from."""

    projector: _kernels.Projector
    tiling: layout.Tiling
    grams: list[Any]
    doubles: bool


def learn(
    steps: Sequence[BufferedStep],
    exponent: int,
    count: int,
    doubles: bool,
    before: Learnt | None = None,
) -> Learnt:
    """From a sample of these steps and from the stream's past, for about `count` steps."""
    values = [step.values for step in steps]
    shape, size = values[0].shape, values[0].size
    root, cells = math.sqrt(size), max(count * size // _SAMPLED_SHARE, _LEAST_SAMPLE)
    budgets = [step.ledger.left / root * 2.0 ** (exponent * step.exact) for step in steps]
    tiling = layout.cut(shape)
    sample = layout.sample_tiles(tiling, values, budgets, cells)
    if layout.prefers_small(shape, sample):
        tiling = layout.cut(shape, True)
        sample = layout.sample_tiles(tiling, values, budgets, cells)
    grams = layout.gram_matrices(sample)
    if before and before.tiling == tiling:
        pairs = zip(grams, before.grams, strict=True)
        grams = [new + _MEMORY_OF_GRAMS * (old - new) for new, old in pairs]
    return Learnt(layout.learnt_projector(tiling, grams, count, doubles), tiling, grams, doubles)


def search_for(
    projector: _kernels.Projector, steps: Sequence[BufferedStep], exponent: int, policy: Policy
) -> DeltaSearch:
    """For steps that `project` has given."""
    budgets = np.array([step.ledger.left for step in steps])
    coarsest = _COARSEST_CORRECTED if policy.corrected else math.inf
    packed = [step.values for step in steps]
    return DeltaSearch(projector, packed, budgets, exponent, policy.effort, coarsest)


class TiledEncoder:
    """For steps that are held as cells."""

    def __init__(self, cells: CellSteps, policy: Policy, rival: float) -> None:
        self._search = None
        count, shape, exponent = cells.shape[0], cells.shape[1:], cells.units.exponent
        if count > _kernels.MAX_TILED_STEPS:
            return
        if policy.corrected:
            doubles = cells.tightness > _CORRECTED_TIGHTNESS
        else:
            doubles = policy.effort == Effort.HIGH or layout.needs_doubles(shape, cells.tightness)
        is_short = count < _WORTH_LEARNING[0] or math.prod(cells.shape) < _WORTH_LEARNING[1]
        if policy.effort == Effort.HURRIED or is_short:
            projector = layout.cosine_projector(shape, doubles)
        else:
            some = cells.some(
                slice(count // (2 * _SAMPLED_STEPS), None, -(-count // _SAMPLED_STEPS))
            )
            projector = learn(list(_filled(some)), exponent, count, doubles).projector
        steps = []
        for step in _filled(cells):
            projected = project(projector, step, exponent, not policy.corrected)
            if projected is None:
                return
            steps.append(projected)
        self._losses = cells.budgets - [step.ledger.left for step in steps]
        self._search = search_for(projector, steps, exponent, policy)

    @property
    def estimate(self) -> float:
        return self._search.estimate if self._search else math.inf

    def encode(self) -> Encoded | None:
        found = self._search.encode() if self._search else None
        return found and Encoded(found.payload, found.errors + self._losses, found.ranks)


def _filled(cells: CellSteps) -> Iterator[BufferedStep]:
    """The steps, with filler in their missing cells. Its errors count as if it were valid."""
    for t, step in enumerate(cells.steps):
        if step.masked:
            values: NDArray[Any] = cells.some(slice(t, t + 1)).stacked(step.values.dtype)[0]
            norm = math.sqrt(energy(values.astype(np.float64, copy=False)))
            step = BufferedStep(values, step.ledger._replace(norm=norm))
        yield step
