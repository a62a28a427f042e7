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
from .basics import Box, Encoded, extents
from .cells import BufferedStep, CellSteps, Units
from .choice import Choice, at_best_scale, choose
from .encoders import Encoder
from .masks import valid_cells
from .policy import Effort, Policy
from .sample import Sample
from .window import attempts, or_lossless

# The base's root-mean-square error over a cell's allowance. This much suits errors that are spread
# evenly. Where they gather at fronts, the limit on the delta keeps them lower.
AIM = 0.38
_LEAST_AIM, _MOST_AIM = 0.03, 0.8
_MOST_RMS = 0.5  # a larger aim only makes the delta coarser
_COARSEST = 5.0  # the delta, in aims
# By effort: the share of the bytes that another aim must promise to save, to be tried.
_WORTH_A_TRY = {Effort.NORMAL: 0.15, Effort.HIGH: 0.003}
_MOST_TRIES = 4
_HEADER = 100  # bytes of corrections that no aim would save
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


def correcting_work(dtype: np.dtype[Any], has_logarithms: bool) -> float:
    """Bytes for each cell, beside the base's own work: its decoded levels, half of its decoded
    cells, and any logarithms."""
    return 2 + dtype.itemsize * (0.5 + 3 * has_logarithms)


class _Found(NamedTuple):
    parts: list[Encoded]
    spent: float  # the largest share of what it is allowed that any step uses
    corrections: int  # bytes

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)


class Correcting:
    """A window of steps as they were put, and the bases that may stand for them."""

    def __init__(
        self, steps: Sequence[ExactStep], bound: Bound, units: Units, policy: Policy
    ) -> None:
        self._steps, self._bound, self._units, self._policy = steps, bound, units, policy
        self._knee: int | None = None
        self._floor = 0.0  # a magnitude that few cells are below, if the bound is relative
        if bound.max_error_of_value:
            self._choose_knee()
        work = correcting_work(units.dtype, self._knee is not None)
        room = policy.room - work * len(steps) * steps[0].cells.size
        self._policy = replace(self._policy, room=max(room, 0))

    def choose(self) -> Choice:
        def correct(trial: Encoded, sample: Sample) -> int:
            corrected = self._corrected(
                trial, self._exact(sample.boxes, sample.steps), sample.steps
            )
            return max(corrected.nbytes - trial.nbytes - _HEADER, 1)

        return choose(*self._base(AIM), correct if self._bound.on_cells else None)

    def encode(self, choice: Choice) -> tuple[list[Encoded], float]:
        """The payloads, and the largest share of what it is allowed that any step uses.

        What the corrections show of the best aim is left in the choice, for the next window.
        """
        best = choice.smallest(
            lambda encoder: self._tuned(choice, encoder), lambda one: one.nbytes / len(self._steps)
        )
        for caution in _RETRIES:
            best = best or self._encode(choice.best, AIM, caution)
        if best is None:
            return [or_lossless(self._exact([]), None, choice.best, self._policy)], 0.0
        return best[:2]

    def _tuned(self, choice: Choice, encoder: Encoder) -> _Found | None:
        best, effort = None, self._policy.effort
        for _ in range(_MOST_TRIES):
            aim = min(max(AIM * choice.estimates[encoder].scale, _LEAST_AIM), _MOST_AIM)
            found = self._encode(encoder, aim)
            if not found or (best and found.nbytes >= best.nbytes):
                break
            best, corrections = found, max(found.corrections - _HEADER * len(found.parts), 1)
            if not self._bound.on_cells or effort == Effort.HURRIED:
                break
            nbytes, scale, _ = at_best_scale(found.nbytes - corrections, corrections)
            choice.estimates[encoder] = choice.estimates[encoder]._replace(scale=scale * aim / AIM)
            # An aim from a sample is near enough, but one from a forecast may be far off.
            if nbytes > (1 - _WORTH_A_TRY[effort]) * found.nbytes or not (
                encoder.forecast or effort == Effort.HIGH or scale < 1
            ):
                break
        return best

    def _exact(self, boxes: Sequence[Box], steps: slice = slice(None)) -> CellSteps:
        """The cells as they were put."""
        held = [
            BufferedStep(step.cells, Ledger(0, 1, 1), True, step.valid < step.cells.size)
            for step in self._steps[steps]
        ]
        cells = CellSteps(held, self._units)
        is_whole = not boxes or (len(boxes) == 1 and extents(boxes[0]) == cells.shape[1:])
        return cells if is_whole else cells.within(boxes, cells.budgets)

    def _encode(self, encoder: Encoder, aim: float, caution: float = 1) -> _Found | None:
        """None if the norm's bound, where there is one, does not hold."""
        parts, squares, corrections = [], np.zeros(len(self._steps)), 0
        for box, _, base in attempts(*self._base(aim, caution), encoder):
            exact = self._exact([box])
            encoded = base and self._corrected(base, exact)
            corrections += encoded.nbytes - base.nbytes if base and encoded else 0
            parts.append(replace(or_lossless(exact, encoded, encoder, self._policy), box=box))
            squares += np.square(parts[-1].errors)
        unit = 2.0**self._units.exponent
        allowed = [step.allowance.rms / unit * math.sqrt(step.valid or 1) for step in self._steps]
        share = float(np.where(squares > 0, np.sqrt(squares) / allowed, squares).max())
        if self._bound.on_norm and not share <= _MARGIN:
            return None
        return _Found(parts, 1.0 if self._bound.on_cells else share, corrections)

    def _corrected(self, base: Encoded, exact: CellSteps, steps: slice = slice(None)) -> Encoded:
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
            for step in self._steps[steps]
        ]
        marker = math.nan if units.missing is None else units.missing
        cells = [step.values for step in exact.steps]
        head, errors = _kernels.correct(
            base.payload, cells, limits, self._knee, marker, 2.0**units.exponent
        )
        ranks = base.ranks if self._knee is None else ()
        return Encoded(head + base.payload, errors if bound.on_norm else 0.0, ranks)

    def _base(self, aim: float, caution: float = 1) -> tuple[CellSteps, Policy]:
        """The steps that another codec is to come close to, and how close."""
        units, steps, reaches = self._units, [], []
        if self._knee is not None:
            share = self._bound.max_error_of_value
            real = np.dtype(np.float32 if share >= _SINGLE_LOGARITHMS else np.float64)
            units = Units(exponent_of(aim * share), real, math.nan)
        for step in self._steps:
            values, rms, on_norm, on_cells = (
                self._plain(step) if self._knee is None else self._companded(step, units.dtype)
            )
            scale, allowed = (
                2.0**-units.exponent,
                min(on_norm * caution, min(aim, _MOST_RMS) * on_cells),
            )
            allowed, root = max(allowed, math.ulp(0.0)), math.sqrt(step.valid or 1)
            budget = allowed * scale * root if step.valid else 1.0
            ledger = Ledger(rms * scale * root, budget, budget)
            steps.append(BufferedStep(values, ledger, True, step.valid < values.size))
            # Encoders spread a budget over the missing cells too.
            if step.valid:
                reaches.append(on_cells / allowed * math.sqrt(values.size) / root)
        reach = min(reaches, default=math.inf)
        # Without a bound on cells only the rules apply, and the base is proved as any other is.
        unproved = not self._bound.on_norm and self._bound.on_cells
        policy = replace(self._policy, reach=reach, coarsest=_COARSEST * aim * reach)
        return CellSteps(steps, units), replace(policy, unproved=unproved)

    def _plain(self, step: ExactStep) -> tuple[NDArray[Any], float, float, float]:
        """The base's values, their root mean square, and its errors: on the norm, and in a cell."""
        cells, rms, _, allowance = step
        rounding = 2 * float(np.finfo(self._units.dtype).eps)  # of the cells, as they are read
        on_cells = max(allowance.cell, self._bound.max_error_of_value * min(self._floor, rms))
        return cells, rms, max(allowance.rms - rounding * rms, allowance.rms / 4), on_cells

    def _companded(
        self, step: ExactStep, real: np.dtype[Any]
    ) -> tuple[NDArray[Any], float, float, float]:
        """Linear up to ±1 at the knee, and logarithms beyond, in which the bound is absolute."""
        assert self._knee is not None
        (cells, rms, count, allowance), knee = step, math.ldexp(1, self._knee)
        values = _kernels.compand(cells, self._knee, real == np.float32)
        if count < cells.size:
            values[~valid_cells(cells, self._units.missing)] = math.nan
        most = max(math.log(rms or knee) - math.log(knee) + 1, 1)  # about
        on_norm = 0.9 * allowance.rms / math.hypot(rms, knee)
        return values, most, on_norm, self._bound.max_error_of_value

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
