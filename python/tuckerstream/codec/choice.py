"""Which encoder takes a stream's windows, found by trying each on a sample."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from .basics import Encoded, Estimate
from .cells import CellSteps
from .encoders import Encoder, allowed
from .policy import Effort, Policy
from .sample import Sample, take_sample

# The one rate at which time is weighed against size: a nanosecond more for each cell must save this
# share of the bytes. SZ3 takes about 15 to write and read one. `effort=high` sets no price.
_PRICE_OF_TIME = 0.01
_SLOWEST = 300  # nanoseconds, beyond which a cost would only overflow
_DOUBT = 1.5  # at `effort=high`, an estimate within this factor of the best payload gets a try
_WORK_PER_CELL = 36  # bytes that a trial takes for each cell of the sample
_MOST_GAIN = 2.0  # of an encoder over the one that it refines
# How bytes go with the size of the errors: those of a base, and those of its corrections.
_BASE_POWER, _CORRECTIONS_POWER = -0.5, 4.0
_FARTHEST = 0.6, 1.4  # factors on the errors, within which those powers hold

_Found = TypeVar("_Found")


class Choice:
    """What each encoder would take for a step. A stream's windows share it, one after the other."""

    def __init__(self, estimates: dict[Encoder, Estimate], effort: Effort, is_sure: bool) -> None:
        """It `is_sure` if the estimates are of a whole window, and so can be held to its bytes."""
        self._is_high = effort == Effort.HIGH
        self.estimates = estimates
        # Where all will be tried anyway, a forecast has to beat a payload and not an estimate.
        is_last = self._is_high and not is_sure
        self.best, *others = sorted(
            estimates, key=lambda e: (is_last and bool(e.forecast), self.cost(e))
        )
        is_doubted = is_sure or self._is_high or self.best.forecast
        self._standing = [self.best, *(others if is_doubted else ())]
        # A forecast and an estimate from boxes may each be off by half, so both get a window.
        self._rival = others[0] if others and self.best.forecast and not is_sure else None

    def cost(self, encoder: Encoder, nbytes: float | None = None) -> float:
        """Bytes, with the time that they take. By default, those of the estimate."""
        estimate = self.estimates[encoder]
        estimate = estimate if nbytes is None else estimate._replace(nbytes=nbytes)
        return estimate.nbytes if self._is_high else _priced(estimate)

    def smallest(
        self, encode: Callable[[Encoder], _Found | None], per_step: Callable[[_Found], float]
    ) -> _Found | None:
        """What the best encoder makes of a window, unless that falls behind another's estimate."""
        found: dict[Encoder, _Found] = {}
        least, scale = math.inf, 1.0
        for encoder in self._standing:
            has_chance = self.cost(encoder) * scale < least * (_DOUBT if self._is_high else 1)
            is_tried = has_chance or not found or encoder is self._rival
            if is_tried and (result := encode(encoder)) is not None:
                found[encoder] = result
                least = min(least, self.cost(encoder, per_step(result)))
                if self._is_high:  # a later window may be smaller for all alike
                    scale = min(least / self.cost(self.best), 1.0)
        self._rival = None
        if not found:
            return None
        winner = min(found, key=lambda encoder: self.cost(encoder, per_step(found[encoder])))
        if not self._is_high:
            # Ranks can grow while nothing else about a field changes, so the others stand by.
            others = [e for e in self._standing if winner.forecast and e is not winner]
            self._standing = [winner, *others]
            for encoder in found.keys() & others:
                nbytes = per_step(found[encoder])
                self.estimates[encoder] = self.estimates[encoder]._replace(nbytes=nbytes)
        return found[winner]


def choose(
    cells: CellSteps, policy: Policy, correct: Callable[[Encoded, Sample], int] | None = None
) -> Choice:
    """`correct` gives the bytes that corrections add to a payload of the sample."""
    encoders, shape = allowed(cells.shape[1:], policy), cells.shape[1:]
    if policy.effort == Effort.HURRIED:
        return Choice({encoders[0]: Estimate(0)}, policy.effort, False)
    sample = take_sample(cells, policy.room / _WORK_PER_CELL, evenly=policy.unproved)
    trying = replace(policy, effort=Effort.NORMAL, is_trial=True, is_stack=bool(sample.boxes))

    def tried(encoder: Encoder) -> Estimate:
        """For a step, by encoding the sample."""
        part = sample.shortened(encoder.tried_steps)
        if not (trial := encoder.encode(part.cells, trying)):
            return Estimate(math.inf)
        corrections = correct(trial, part) if correct else 0
        base = len(trial.payload) - trial.fixed
        nbytes, scale, _ = (
            at_best_scale(base, corrections) if encoder.aims else Estimate(base + corrections)
        )
        nbytes *= (encoder.at_edges if part.boxes else 1) / (part.share * part.cells.shape[0])
        return Estimate(nbytes + trial.fixed / min(cells.shape[0], encoder.most_steps), scale)

    def timed(encoder: Encoder, estimate: Estimate) -> Estimate:
        time = encoder.nanoseconds + encoder.per_step * min(cells.shape[0], encoder.most_steps)
        time += encoder.per_byte * estimate.nbytes / math.prod(shape) + estimate.nanoseconds
        return estimate._replace(nanoseconds=min(time, _SLOWEST))

    estimates: dict[Encoder, Estimate] = {}
    for encoder in encoders:
        least = min((estimate.nbytes for estimate in estimates.values()), default=math.inf)
        plain = [estimates[e].nbytes for e in estimates if e.name == encoder.refines]
        if plain and plain[0] > _MOST_GAIN * least:
            continue
        if not encoder.forecast:
            estimates[encoder] = timed(encoder, tried(encoder))
            continue
        estimate = timed(encoder, encoder.forecast(cells.some(sample.steps), policy))
        # A forecast that beats the estimates from boxes must do as well on those boxes.
        wins = _priced(estimate) < min(map(_priced, estimates.values()), default=0) < math.inf
        if wins and sample.boxes and policy.effort < Effort.HIGH:
            behind = max(tried(encoder).nbytes / least, 1)
            estimate = estimate._replace(nbytes=estimate.nbytes * behind)
        estimates[encoder] = estimate
    return Choice(estimates, policy.effort, is_sure=not sample.boxes)


def _priced(estimate: Estimate) -> float:
    """Its bytes, raised by the price of its time."""
    return estimate.nbytes * math.exp(_PRICE_OF_TIME * estimate.nanoseconds)


def at_best_scale(base: float, corrections: float) -> Estimate:
    """What a base and its corrections would take together, at the errors that suit them best."""
    if base <= 0 or not corrections:
        return Estimate(base)
    ratio = -_BASE_POWER * base / (_CORRECTIONS_POWER * corrections)
    scale = min(max(ratio ** (1 / (_CORRECTIONS_POWER - _BASE_POWER)), _FARTHEST[0]), _FARTHEST[1])
    return Estimate(base * scale**_BASE_POWER + corrections * scale**_CORRECTIONS_POWER, scale)
