"""The Tucker codec's encoder. docs/method.md has the proof that its errors are bounds."""

import math

import numpy as np
from numpy.typing import NDArray

from ..tucker.bases import rounding_slack
from ..tucker.linalg import Array, spectrum, unfold
from . import _kernels
from .basics import Encoded
from .fitting import Fit, Search, reweighted
from .planning import Plan, bits_for, make_plan
from .subject import Subject

_PRELIMINARY = 0.03  # of the squared budget: what the search may leave out from the start
_SPATIAL_LIMIT = 0.9  # of a step's squared budget: what projection may lose
_ROUNDS = 40


def encode_tucker(
    subject: Subject, budgets: Array, exponent: int, rounds: int, rival: float = math.inf
) -> Encoded | None:
    """A payload that keeps every step within its budget, or None if none was found.

    `budgets` and the subject are in units of 2^exponent. The best of `rounds` fits is taken.
    The search ends early if estimates say that it will not beat `rival` bytes.
    """
    try:
        return _search(subject, budgets, exponent, rounds, rival)
    except np.linalg.LinAlgError:  # another codec will store the steps
        return None


def _search(
    subject: Subject, budgets: Array, exponent: int, rounds: int, rival: float
) -> Encoded | None:
    count = len(budgets)
    envelope = _envelope(budgets)
    scales = np.ldexp(budgets, -envelope)
    weights, caution = np.ones(count), 0.96
    reduced, plan = None, None
    found: list[Encoded] = []
    for _ in range(_ROUNDS):
        reduced = reduced or _reduced(subject, _PRELIMINARY * count * caution**2, rival)
        if reduced is None:
            break
        target = caution * (1 - _PRELIMINARY) * float(weights @ weights)
        plan = make_plan(reduced[0], weights, scales, target, plan)
        if not found and 0.88 * plan.bits > 8 * rival:  # the plan guesses high
            break
        coded = [
            columns.quantised(plan.step, rank)
            for columns, rank in zip(plan.factors[1:], plan.ranks[1:], strict=True)
        ]
        space = [_kernels.restore_factor(factor, True).T for factor in coded]
        fit, loss = None, np.zeros(count)
        if 4 * math.prod(reduced[0].shape) < math.prod(subject.shape):  # a cheap forecast
            loss = reduced[1] + reduced[0].projected(space)[1]
        else:
            reduced = None  # to save memory
        if loss.max() <= _SPATIAL_LIMIT:
            fit, loss = _fitted(subject, space, scales, plan, weights)
        if fit is None:
            weights = reweighted(weights, np.maximum(loss, 0.5), 2)
            if not found:
                caution *= 0.85
                reduced = None if caution < 0.6 else reduced
                continue
        else:
            weights = fit.weights
            parts = exponent, fit.code, envelope.tolist(), [fit.time, *coded], fit.core
            found.append(Encoded(_kernels.encode_tucker(*parts), fit.core.shape, fit.shares))
        rounds -= 1
        if not rounds:
            break
    return min(found, key=lambda encoded: len(encoded.payload), default=None)


def _fitted(
    subject: Subject, space: list[Array], scales: Array, plan: Plan, weights: Array
) -> tuple[Fit | None, Array]:
    """The rest of the model for these spatial factors, and each step's loss in space."""
    slices, loss = subject.projected(space)
    if loss.max() > _SPATIAL_LIMIT:
        return None, loss
    slack = 4 * rounding_slack([*space, *(subject.bases or ())])
    return Search(slices, loss, scales, slack, plan).run(weights), loss


def _reduced(subject: Subject, tail: float, rival: float) -> tuple[Subject, Array] | None:
    """The steps in bases that lose about `tail` in all, and what each step loses."""
    for sketch in (True, False)[not subject.sketchable :]:
        maps = subject.spanning(tail, sketch)
        if maps is None or (rival < math.inf and _sampled_bytes(subject, maps) > 0.95 * rival):
            return None
        reduced, loss = subject.reduced(maps)
        if loss.sum() < 3 * tail:  # or else the sketch has missed something
            break
    return reduced, loss


def _sampled_bytes(subject: Subject, maps: list[Array]) -> float:
    """A guess at the size of a large core from a sample of it, or 0 if the core is small."""
    ranks = [basis.shape[1] for basis in maps]
    if 4 * math.prod(ranks) < math.prod(subject.shape[1:]):
        return 0.0
    strides = [min(1 + rank // 16, 5) for rank in ranks]
    some = [basis[:, k // 2 :: k] for basis, k in zip(maps, strides, strict=True)]
    rows = unfold(subject.coefficients(some)[0], 0)
    share = rows.shape[1] / math.prod(ranks)
    if rows.shape[1] < 4 * len(rows):  # too few to learn the time factor from
        return 0.0
    sample = spectrum(rows, 0.01 * share * len(rows)).vectors.T @ rows
    return bits_for(sample, share * len(rows)) / share / 8


def _envelope(budgets: Array) -> NDArray[np.intc]:
    """Powers of two that even out the budgets. Their jumps cost bits, so mild changes get none."""
    octaves = np.log2(budgets / budgets.min())
    return np.floor(octaves * (octaves.max() > 3)).astype(np.intc)
