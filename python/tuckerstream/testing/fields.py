"""The synthetic field of De, Li, Kolla and Phipps, made one step at a time."""

import math
from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

_Array = NDArray[np.float64]

_SPACE_FREQUENCY = 5  # frequencies -f..f give rank 2f + 1
_TIME_FREQUENCIES = (5, 7)  # in the first and in the second half of the run


def sine_waves(
    steps: int = 5000, shape: Sequence[int] = (100, 100), *, noise: float = 1e-3, seed: int = 0
) -> Iterator[_Array]:
    """Yield `steps` new float64 arrays of noisy sine waves, whose time rank grows halfway.

    Each half of the run samples Σ c[j] · sin(π j·(t, x)) on a uniform grid over [-1, 1] in every
    axis, time included. Both halves share one table c of standard normal numbers. Frequencies go
    up to 5 in space, and in time up to 5 at first and then up to 7. So without noise the Tucker
    ranks are 11 in each spatial axis, and 11 and later 15 in time.

    Gaussian noise is added whose expected norm, over the whole run, is `noise` times the signal's.
    The same arguments give the same field, and only one step is held at a time.

    >>> clean = np.stack(list(sine_waves(60, (20, 20), noise=0)))
    >>> int(np.linalg.matrix_rank(clean.reshape(60, -1)))
    15
    """
    if not isinstance(steps, Integral) or steps < 0:
        raise InputError(f"steps={steps!r} is not a count; give a whole number, 0 or more.")
    if np.ndim(shape) != 1 or not all(isinstance(n, Integral) and n > 0 for n in shape):
        raise InputError(f"shape={shape!r} is not a step's shape; give lengths, as in (100, 100).")
    if not 0 <= noise < math.inf:
        raise InputError(f"noise={noise!r} is out of range; give a finite ratio, 0 or more.")
    return _generate(steps, tuple(shape), noise, np.random.default_rng(seed))


def _generate(
    steps: int, shape: tuple[int, ...], noise: float, rng: np.random.Generator
) -> Iterator[_Array]:
    top = max(_TIME_FREQUENCIES)
    table = rng.standard_normal([2 * top + 1] + [2 * _SPACE_FREQUENCY + 1] * len(shape))
    space = [_basis(np.linspace(-1, 1, n), _SPACE_FREQUENCY) for n in shape]
    halves = [
        (_real_core(table[top - f : top + f + 1]), _basis(np.linspace(-1, 1, count), f))
        for f, count in zip(_TIME_FREQUENCIES, (steps // 2, steps - steps // 2), strict=True)
    ]
    energy = sum(
        float(np.vdot(core, _multiply(core, [basis.T @ basis for basis in (time, *space)])))
        for core, time in halves
    )
    deviation = noise * math.sqrt(max(energy, 0.0) / max(steps * math.prod(shape), 1))
    for core, time in halves:
        for row in time:
            step = _multiply(np.tensordot(row, core, 1), space)
            if deviation:
                step += rng.normal(0.0, deviation, shape)
            yield step


def _basis(x: _Array, frequency: int) -> _Array:
    """Columns for j = -f..f: sin(π|j|x) where j < 0, and cos(πjx) elsewhere."""
    j = np.arange(-frequency, frequency + 1)
    angles = np.pi * np.outer(x, np.abs(j))
    return np.where(j < 0, np.sin(angles), np.cos(angles))


def _real_core(table: _Array) -> _Array:
    """The coefficients of Im Σ table[j] · exp(iπ j·x) in the real bases of `_basis`."""
    changes = []
    for size in table.shape:
        j = np.arange(size) - size // 2
        change = np.zeros((size, size), complex)
        change[size // 2 + np.abs(j), np.arange(size)] += 1
        change[size // 2 - np.abs(j), np.arange(size)] += 1j * np.sign(j)
        changes.append(change)
    return _multiply(table, changes).imag


def _multiply(core: NDArray[Any], matrices: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Apply one matrix to each axis. Each product moves its axis last, which restores the order."""
    for matrix in matrices:
        core = np.tensordot(core, matrix, (0, 1))
    return core
