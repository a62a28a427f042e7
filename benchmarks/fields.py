"""Seeded fields that each show one thing, and are yielded a step at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

Steps = Iterator[np.ndarray]


def _grid(shape: Sequence[int]) -> list[np.ndarray]:
    """Cell centres in the unit box, ready to broadcast."""
    axes = [(np.arange(n) + 0.5) / n for n in shape]
    return list(np.meshgrid(*axes, indexing="ij", sparse=True))


def _stirred(shape: Sequence[int], amount: float, rng_seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell's fluid started, after crossed shears that keep area and grow with time."""
    y, x = _grid(shape)
    for wave, (a, b) in zip((1, 1, 2), np.random.default_rng(rng_seed).random((3, 2)), strict=True):
        x = x + amount / wave * np.sin(2 * np.pi * (wave * y + a + amount))
        y = y + amount / wave * np.sin(2 * np.pi * (wave * x + b - amount))
    return y, x


def fronts(steps: int = 120, shape: Sequence[int] = (160, 224)) -> Steps:
    """A dye whose sharp edges are stretched and folded by stirring."""
    for t in np.linspace(0, 1, steps):
        y, x = _stirred(shape, 0.16 * t, 3)
        level = np.sin(2 * np.pi * y) + 0.5 * np.cos(2 * np.pi * (x - 0.3 * t))
        yield (0.5 + 0.5 * np.tanh(12 * level)).astype(np.float32)


def blast(steps: int = 40, n: int = 64) -> Steps:
    """A smooth, wrinkled 3-D shell that crosses quiet gas."""
    z, y, x = _grid((n, n, n))
    wrinkles = 1 + 0.05 * np.sin(9 * x + 5 * y) * np.cos(7 * z - 4 * x)
    radius = wrinkles * np.sqrt((z - 0.45) ** 2 + (y - 0.5) ** 2 + (x - 0.55) ** 2)
    for t in np.linspace(0.05, 1, steps):
        yield (1 + 3 * np.exp(-(((radius - 0.45 * t**0.4) / 0.06) ** 2))).astype(np.float32)


def reacting(steps: int = 60, variables: int = 12, n: int = 96) -> Steps:
    """A stirred mixture that ignites at its hot spots first. Variables are the step's first axis.

    No kinetics are solved. Every variable is a function of the reaction's progress and of the
    local mixture: temperature, then reactants, products and short-lived intermediates in turn,
    with magnitudes that span eight orders.
    """
    rng = np.random.default_rng(7)
    modes = rng.integers(-4, 5, (2, 24, 2))
    phases = rng.uniform(0, 2 * np.pi, (2, 24))
    centres, widths, leanings = rng.uniform((-3, 0.6, -0.4), (2, 2, 0.4), (variables, 3)).T
    scales = 10 ** rng.uniform(-8, -1, variables)
    for t in np.linspace(0, 1, steps):
        y, x = _stirred((n, n), 0.05 * t, 8)
        heat, mixture = (
            sum(np.cos(2 * np.pi * (a * y + b * x) + c) for (a, b), c in zip(m, p, strict=True))
            / np.sqrt(len(p) / 2)
            for m, p in zip(modes, phases, strict=True)
        )
        progress = (t - 0.6 + 0.13 * heat) / 0.06
        step = np.empty((variables, n, n))
        step[0] = 950 + 25 * heat + (450 + 20 * mixture) * (1 + np.tanh(progress))
        for v in range(1, variables):
            z = (progress - centres[v]) / widths[v]
            profile = 1 / np.cosh(z) if v % 2 else 1 + np.tanh(z if v % 4 else -z)
            step[v] = scales[v] * (profile + 1e-3) * np.exp(leanings[v] * mixture)
        yield step


def low_rank(steps: int, shape: Sequence[int], ranks: Sequence[int], seed: int = 9) -> Steps:
    """A random Tucker model of `ranks`, time first.

    The bases are smooth, and in each mode the weights fall tenfold from first to last. The same
    array is filled and yielded each time, as a solver's would be: copy it to keep it.
    """
    rng = np.random.default_rng(seed)
    core = rng.standard_normal(ranks, np.float32)
    factors = []
    for n, rank in zip((steps, *shape), ranks, strict=True):
        cosines = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(min(n, 2 * rank))) / n)
        mixed = cosines @ rng.standard_normal((cosines.shape[1], rank))
        weights = np.geomspace(1, 0.1, rank)
        factors.append(mixed * weights / np.sqrt(np.sum((mixed * weights) ** 2) / n))
    time, *space, last = factors
    step = np.empty(shape)
    for row in time:
        part = np.tensordot(row.astype(np.float32), core, 1).astype(np.float64)
        for axis, factor in enumerate(space):
            part = np.moveaxis(np.tensordot(factor, part, (1, axis)), 0, axis)
        np.matmul(part.reshape(-1, ranks[-1]), last.T, out=step.reshape(-1, shape[-1]))
        yield step


def white_noise(steps: int = 64, shape: Sequence[int] = (160, 160)) -> Steps:
    """Independent Gaussian numbers, in which there is no structure to find."""
    rng = np.random.default_rng(10)
    for _ in range(steps):
        yield rng.standard_normal(shape, np.float32)
