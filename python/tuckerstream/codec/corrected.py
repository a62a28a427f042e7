"""Bounds on each cell: another codec's payload, and a correction for each cell that it misses.

That base only has to come close. The proof lies in the compiled pass that decodes it as a reader
will, checks every cell, and corrects those outside their bound.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..bound import Allowance, Bound, Ledger
from ..tucker.checks import exponent_of
from . import _kernels
from .basics import Box, Encoded, coded_shape
from .cells import BufferedStep, CellSteps, Units
from .choice import attempts, or_lossless
from .masks import valid_cells
from .policy import Effort, Policy

# The base's root-mean-square error over a cell's allowance. This much suits errors that are spread
# evenly. Where they gather at fronts, as little as 0.1 does.
AIM = 0.38
_LEAST_AIM, _MOST_AIM = 0.05, 0.5
_BEST_SHARE = 0.1  # of the bytes, that corrections take at about the best aim
_RESPONSE = 1.1  # the aim's logarithm moves by this times the share's distance from the best
# By effort: how far from the best that share must lie for another try, and the most tries.
_PATIENCE = {Effort.HURRIED: (1, 1), Effort.NORMAL: (0.25, 3), Effort.HIGH: (0.03, 4)}
_FEW_BYTES = 200  # of corrections, which are then mostly their header
_RETRIES = (0.8, 0.4)  # of the aims, where the base has missed a bound on the norm
_SAMPLED_CELLS = 1 << 14
# Of the cells that are not zero. Where a field changes sign, its logarithm is dear to follow.
_BELOW_KNEE, _BELOW_KNEE_IF_SIGNED = 0.002, 0.1
_WORTH_COMPANDING = 1.5  # the least spread of the cells' allowances that logarithms are taken for
_KNEES = range(-1074, 1024)  # that the format allows
_MARGIN = 1 - 1e-9  # covers the rounding of the measured norm
_SINGLE_LOGARITHMS = 1e-4  # the finest relative error for which float32 holds a logarithm


class ExactStep(NamedTuple):
    cells: NDArray[Any]  # C-ordered, as they were put
    rms: float
    valid: int  # how many cells are
    allowance: Allowance


def aim_for(allowance: Allowance, bound: Bound, rms: float) -> float:
    """About the root-mean-square error of the base, for a step whose own is `rms`."""
    return min(allowance.rms, AIM * max(allowance.cell, bound.max_error_of_value * rms))


class Aim:
    """One stream's, which each of its windows starts from and improves."""

    value = AIM


class _Found(NamedTuple):
    parts: list[Encoded]
    spent: float  # the largest share of what it is allowed that any step uses
    corrections: int  # bytes

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)


def encode_corrected(
    steps: Sequence[ExactStep], bound: Bound, units: Units, policy: Policy, aim: Aim
) -> tuple[list[Encoded], float]:
    """The payloads, and the largest share of what it is allowed that any step uses."""
    window = _Correcting(steps, bound, units, policy)
    distance, tries = _PATIENCE[policy.effort]
    best, value = None, aim.value
    for _ in range(tries):
        found = window.encode(value)
        if not found or (best and found.nbytes >= best.nbytes):
            break
        best, excess = found, found.corrections / found.nbytes - _BEST_SHARE
        if found.corrections < _FEW_BYTES:
            excess = min(excess, 0)
        value = min(max(value * math.exp(-_RESPONSE * excess), _LEAST_AIM), _MOST_AIM)
        if policy.effort > Effort.HURRIED:
            aim.value = value
        if abs(excess) < distance or not bound.on_cells:
            break
    for caution in _RETRIES:
        best = best or window.encode(value, caution)
    return best[:2] if best else ([or_lossless(window.exact(None), None)], 0.0)


class _Correcting:
    def __init__(
        self, steps: Sequence[ExactStep], bound: Bound, units: Units, policy: Policy
    ) -> None:
        self._steps, self._bound, self._units = steps, bound, units
        # Without a bound on cells only the rules apply, and the base is proved as any other is.
        self._policy = replace(policy, corrected=bound.on_cells)
        self._knee: int | None = None
        self._floor = 0.0  # a magnitude that few cells are below, if the bound is relative
        if bound.max_error_of_value:
            self._choose_knee()
        copies = 1 + (self._knee is not None) * 2  # the best payload so far, and the logarithms
        room = policy.room - copies * len(steps) * steps[0].cells.nbytes
        self._policy = replace(self._policy, room=max(room, 0))

    def exact(self, box: Box | None) -> CellSteps:
        """The cells as they were put."""
        steps = []
        for step in self._steps:
            cells = step.cells if box is None else np.ascontiguousarray(step.cells[box])
            cells, masked = cells.reshape(coded_shape(cells.shape)), step.valid < step.cells.size
            steps.append(BufferedStep(cells, Ledger(0, 1, 1), True, masked))
        return CellSteps(steps, self._units)

    def encode(self, aim: float, caution: float = 1) -> _Found | None:
        """None if the norm's bound, where there is one, does not hold."""
        base = self._plain(aim, caution) if self._knee is None else self._companded(aim, caution)
        parts, squares, corrections = [], np.zeros(len(self._steps)), 0
        for box, _, encoded in attempts(base, self._policy):
            exact = self.exact(box)
            if encoded:
                uncorrected, encoded = encoded, self._corrected(encoded, exact)
                corrections += encoded.nbytes - uncorrected.nbytes
            parts.append(replace(or_lossless(exact, encoded), box=box))
            squares += np.square(parts[-1].errors)
        unit = 2.0**self._units.exponent
        allowed = [step.allowance.rms / unit * math.sqrt(step.valid or 1) for step in self._steps]
        share = float(np.where(squares > 0, np.sqrt(squares) / allowed, squares).max())
        if self._bound.on_norm and not share <= _MARGIN:
            return None
        return _Found(parts, 1.0 if self._bound.on_cells else share, corrections)

    def _corrected(self, base: Encoded, exact: CellSteps) -> Encoded:
        bound, units = self._bound, self._units
        limits = [
            (
                step.allowance.cell,
                bound.max_error_of_value,
                bound.keep_range,
                bound.keep_zeros or not step.allowance.cell,
                step.allowance.rms,
                bound.keep_sum,
            )
            for step in self._steps
        ]
        marker = math.nan if units.missing is None else units.missing
        cells = [step.values for step in exact.steps]
        head, errors = _kernels.correct(
            base.payload, cells, limits, self._knee, marker, 2.0**units.exponent
        )
        ranks = base.ranks if self._knee is None else ()
        return Encoded(head + base.payload, errors if bound.on_norm else 0.0, ranks)

    def _plain(self, aim: float, caution: float) -> CellSteps:
        unit, steps = 2.0**self._units.exponent, []
        rounding = 2 * float(np.finfo(self._units.dtype).eps)  # of the cells, as they are read
        for cells, rms, count, allowance in self._steps:
            on_cells = max(allowance.cell, self._bound.max_error_of_value * min(self._floor, rms))
            on_norm = max(allowance.rms - rounding * rms, allowance.rms / 4) * caution
            root = math.sqrt(count or 1)
            budget = min(on_norm, aim * on_cells) / unit * root if count else 1.0
            ledger = Ledger(rms / unit * root, budget, budget)
            steps.append(BufferedStep(cells, ledger, True, count < cells.size))
        return CellSteps(steps, self._units)

    def _companded(self, aim: float, caution: float) -> CellSteps:
        """Linear up to ±1 at the knee, and logarithms beyond, in which the bound is absolute."""
        assert self._knee is not None
        share, knee = self._bound.max_error_of_value, math.ldexp(1, self._knee)
        exponent = exponent_of(aim * share)
        real = np.float32 if share >= _SINGLE_LOGARITHMS else np.float64
        steps = []
        for cells, rms, count, allowance in self._steps:
            values = _kernels.compand(cells, self._knee, real == np.float32)
            if count < cells.size:
                values[~valid_cells(cells, self._units.missing)] = math.nan
            on_norm = 0.9 * caution * allowance.rms / math.hypot(rms, knee)
            scale = 2.0**-exponent * math.sqrt(count or 1)
            budget = min(aim * share, on_norm if count else math.inf) * scale
            norm = max(math.log(rms or knee) - math.log(knee) + 1, 1) * scale  # about the most
            ledger = Ledger(norm, budget, budget)
            steps.append(BufferedStep(values, ledger, True, count < cells.size))
        return CellSteps(steps, Units(exponent, np.dtype(real), math.nan))

    def _choose_knee(self) -> None:
        """Below the knee, cells that a relative bound is finer for will need corrections."""
        stride = (len(self._steps) * self._steps[0].cells.size // _SAMPLED_CELLS) | 1
        sample = np.concatenate([step.cells.reshape(-1)[::stride] for step in self._steps])
        sample = sample[valid_cells(sample, self._units.missing) & (sample != 0)]
        if not sample.size:
            self._floor = math.inf
            return
        sizes = np.sort(np.abs(sample)).astype(np.float64)
        negative = np.count_nonzero(sample < 0) / sample.size
        has_one_sign = min(negative, 1 - negative) <= _BELOW_KNEE
        below = _BELOW_KNEE if has_one_sign else _BELOW_KNEE_IF_SIGNED
        share = self._bound.max_error_of_value
        absolute = min(step.allowance.cell for step in self._steps) / share
        self._floor = max(float(sizes[int(below * len(sizes))]), absolute)
        on_norm = min(step.allowance.rms for step in self._steps)
        spreads = sizes[len(sizes) * 3 // 4] > _WORTH_COMPANDING * self._floor
        if spreads and on_norm > AIM * share * self._floor and not self._policy.models_only:
            knee = math.frexp(self._floor)[1] - 1
            self._knee = min(max(knee, _KNEES[0]), _KNEES[-1])
