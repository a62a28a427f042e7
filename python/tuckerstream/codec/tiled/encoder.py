"""From cells to a tiled payload: learn the factors, project each step, and code the window."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .. import _kernels
from ..basics import Encoded
from ..cells import BufferedStep, CellSteps
from ..policy import Effort, Policy
from . import layout
from .merged import stream_axis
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


def project(
    projector: _kernels.Projector, step: BufferedStep, exponent: int, policy: Policy
) -> BufferedStep | None:
    """The step's packed coefficients, or None if they would cost too much of its budget."""
    ledger, offset = step.ledger, exponent if step.exact else 0
    unit = math.frexp(ledger.left / math.sqrt(step.values.size) / _UNITS_IN_BUDGET)[1] - 1
    if unit + offset < _FINEST_UNIT or abs(unit) > _FARTHEST_UNIT:
        return None
    packed = projector.project(step.values, unit + offset, exponent - offset, policy.threads)
    if not policy.unproved:
        rounding = projector.slack * (ledger.norm + 2 * ledger.left)
        ledger = ledger.charged(rounding + 1.001 * math.sqrt(packed.squares) * 2.0**unit)
    return BufferedStep(packed, ledger) if ledger.left > _LEAST_LEFT * step.ledger.left else None


class Learnt(NamedTuple):
    """The factors for the tiles, and the Gram matrices that they come from."""

    projector: _kernels.Projector
    tiling: layout.Tiling
    grams: list[Any]
    doubles: bool


Learner = Callable[[CellSteps, int, bool, Learnt | None, bool], Learnt | None]


def learn(
    cells: CellSteps,
    count: int,
    doubles: bool,
    before: Learnt | None,
    is_stack: bool,
    stream: int | None = None,
) -> Learnt:
    """From a sample of these steps and from the stream's past, for about `count` steps."""
    shape, size = cells.shape[1:], math.prod(cells.shape[1:])
    steps, scales = zip(*cells.spread(1 if cells.masked else _SAMPLED_STEPS).filled(), strict=True)
    values, budgets = [step.values for step in steps], 1 / (np.array(scales) * math.sqrt(size))
    taken = max(count * size // _SAMPLED_SHARE, _LEAST_SAMPLE)
    tiling = layout.cut(shape, False, stream, is_stack)
    sample = layout.sample_tiles(tiling, values, budgets, taken)
    small = layout.cut(shape, True, stream, is_stack)
    if stream is None and layout.prefers_small(tiling, small, sample):
        tiling = small
        sample = layout.sample_tiles(tiling, values, budgets, taken)
    grams = layout.gram_matrices(sample)
    if before and before.tiling == tiling:
        pairs = zip(grams, before.grams, strict=True)
        grams = [new + _MEMORY_OF_GRAMS * (old - new) for new, old in pairs]
    return Learnt(layout.learnt_projector(tiling, grams, count, doubles), tiling, grams, doubles)


def learn_streamwise(
    cells: CellSteps, count: int, doubles: bool, before: Learnt | None, is_stack: bool
) -> Learnt | None:
    """Along the axis that it had before, or else the one that these steps move along, if any."""
    axis = (
        before.tiling.lane_axis
        if before and before.tiling.streamwise
        else stream_axis(cells, is_stack)
    )
    return None if axis is None else learn(cells, count, doubles, before, is_stack, axis)


def encode_projected(
    projector: _kernels.Projector, steps: Sequence[BufferedStep], exponent: int, policy: Policy
) -> Encoded | None:
    """For steps that `project` has given."""
    budgets = np.array([step.ledger.left for step in steps])
    packed = [step.values for step in steps]
    return DeltaSearch(projector, packed, budgets, exponent, policy).encode()


def encode_tiled(cells: CellSteps, policy: Policy) -> Encoded | None:
    count, doubles = cells.shape[0], _needs_doubles(cells, policy)
    is_short = count < _WORTH_LEARNING[0] or math.prod(cells.shape) < _WORTH_LEARNING[1]
    if policy.effort == Effort.HURRIED or is_short:
        return _encode(
            layout.cosine_projector(layout.cut(cells.shape[1:], is_stack=policy.is_stack), doubles),
            cells,
            policy,
        )
    return _encode(learn(cells, count, doubles, None, policy.is_stack).projector, cells, policy)


def encode_streamwise(cells: CellSteps, policy: Policy) -> Encoded | None:
    """None too if nothing moves."""
    learnt = learn_streamwise(
        cells, cells.shape[0], _needs_doubles(cells, policy), None, policy.is_stack
    )
    return learnt and _encode(learnt.projector, cells, policy)


def _needs_doubles(cells: CellSteps, policy: Policy) -> bool:
    if policy.unproved:
        return cells.is_tight
    return policy.effort == Effort.HIGH or layout.needs_doubles(cells.shape[1:], cells.tightness)


def _encode(projector: _kernels.Projector, cells: CellSteps, policy: Policy) -> Encoded | None:
    exponent, steps = cells.units.exponent, []
    for step, _ in cells.filled():
        if not (projected := project(projector, step, exponent, policy)):
            return None
        steps.append(projected)
    found = encode_projected(projector, steps, exponent, policy)
    losses = cells.budgets - [step.ledger.left for step in steps]
    return found and replace(found, errors=found.errors + losses)
