"""The wavelet codec's encoder, for fields whose fronts or eddies no low rank can follow."""

import math
from collections.abc import Callable

import numpy as np

from ..tucker.linalg import Array, energy
from . import _kernels
from .basics import step_code
from .rate import solve_step
from .tucker import Encoded

_SAMPLE = 1 << 16
_ROUNDS = 40


def encode_wavelet(
    values: Array,
    budgets: Array,
    exponent: int,
    errors: Callable[[Array], Array],
    rounds: int,
    hopeless: float = math.inf,
) -> Encoded | None:
    """A payload that keeps every step within its budget, or None if none was found.

    `values` is overwritten. `errors` measures each step of a decoded segment, which it may
    overwrite; the decoder will compute the very same bits. The search ends early if a first try
    takes more than `hopeless` bytes.
    """
    typical = math.sqrt(len(budgets) / float(np.sum(budgets**-2.0)))
    per_cell = typical / math.sqrt(values[0].size)
    tree = _kernels.analyse_wavelet(values, 8 * per_cell)
    steps = budgets * (_uniform_step(values, per_cell) / typical)
    levels = np.empty_like(values)
    best: tuple[list[int], Array] | None = None
    for attempt in range(_ROUNDS):
        rungs = (step_code(steps) // _kernels.WAVELET_RUNG).tolist()
        if not _kernels.quantise_wavelet(tree, rungs, values, levels):
            return None
        if not attempt and hopeless < math.inf:
            if len(_kernels.encode_wavelet(exponent, tree, rungs, levels)) > hopeless:
                return None
        _kernels.synthesise_wavelet(tree, rungs, levels)
        shares = errors(levels) / budgets
        if shares.max() <= 1:
            best = rungs, shares
        if best and (attempt + 1 >= rounds or best[1].mean() > 0.985):
            _kernels.quantise_wavelet(tree, best[0], values, levels)
            return Encoded(_kernels.encode_wavelet(exponent, tree, best[0], levels), (), best[1])
        steps = steps * _correction(shares, attempt + 2 - rounds)
    return None


def _uniform_step(coefficients: Array, error: float) -> float:
    """The quantiser step at which the coefficients have this root-mean-square error."""
    flat = coefficients.reshape(-1)
    stride = next(
        k for k in range(1 + len(flat) // _SAMPLE, len(flat) + 3) if math.gcd(k, len(flat)) == 1
    )
    sample = flat[::stride].copy()

    def squares(step: float) -> float:
        return energy(sample - _kernels.quantise(sample, step) * step)

    return solve_step(squares, error * error * len(sample), 8 * error)


def _correction(shares: Array, overdue: int) -> Array:
    """Factors on each time's step that should bring its share of the budget to just under 1.

    A time's error also comes from its neighbours' steps. So once the search is due to end, all the
    steps around an excess are lowered, and none is raised.
    """
    misses = np.log(np.maximum(shares, 0.3) / 0.996)
    if overdue <= 0:
        return np.exp(-1.4 * np.minimum(misses, 1))
    near = np.lib.stride_tricks.sliding_window_view(np.pad(misses, 2, "edge"), 5).max(axis=1)
    excess = np.maximum(near, 0) + (overdue > 2) * misses.max()
    return np.exp(-np.minimum(1.3 * overdue * excess + 0.012 * (near > 0.004), 1))
