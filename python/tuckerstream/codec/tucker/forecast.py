"""What a model over whole axes would take, from samples of its fibres and of its core."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...tucker.linalg import Array, affordable_spectrum, expand, scattered, spectrum
from ..basics import Estimate
from ..cells import CellSteps
from ..pages import large_empty
from ..policy import Effort, Policy
from .planning import quantised_sample

_FIBRES = 4  # that are sampled for each cell of an axis, within the limit below
_FIBRE_CELLS, _MOST_CELLS = 1 << 16, 1 << 20  # the latter, if a square of fibres takes more
_WORK_PER_CELL = 128  # bytes for each cell of the fibres: their sketch, and the work of an SVD
_STEPS, _SKETCHED_CELLS = 32, 1 << 22  # that they are taken from, at most
_DROPPED = 0.02  # of the squared budget, along each axis
_CORE_TIME = 40  # nanoseconds for each entry of a plane's core, and four times that for a volume's
_TOO_SLOW = 50  # nanoseconds for a cell: too much of the solver's time, whatever they would save
_SPREAD = 2.2  # its errors spread further than a tile's, so it bears a delta this much coarser
_COLUMNS = 24  # of the core that are sampled, for each step and axis
_BITS_PER_ENTRY = 1.2  # of a factor, for each octave by which it stands above the delta


def bases_of(cells: CellSteps, room: float) -> Iterator[tuple[Array, Array]]:
    """For each axis: about its factor, and the norms of the core's slices, over the budgets."""
    count, shape = cells.shape[0], cells.shape[1:]
    most = int(min(_MOST_CELLS, max(room / _WORK_PER_CELL, 2 * _FIBRE_CELLS)))
    sums, scale, taken = _sketch(cells, most)
    for axis, length in enumerate(shape):
        lines = np.moveaxis(sums, axis + 1, -1)
        total = sums.size // length
        wanted = min(total, max(min(length, most // length), _FIBRE_CELLS // length, 2))
        if wanted < total:
            places = (np.arange(wanted) + 0.5 + scattered(wanted)) * (total / wanted)
            lines = lines[np.unravel_index(places.astype(int), lines.shape[:-1])]
        fibres = np.multiply(lines, scale, dtype=np.float64).reshape(-1, length)
        share = wanted / total * taken / count
        tail = _DROPPED * count * share
        found = affordable_spectrum(fibres.T, tail, hasty=True)
        rank = max(found.rank(tail), 1)
        # A rank shows only if it is well below the number of fibres. Otherwise, no norms are given.
        is_hidden = found.rest > _DROPPED**-0.5 * tail  # the spectrum was sketched, and is cut off
        is_hidden |= wanted < count * math.prod(shape) // length and 2 * rank > wanted
        yield found.vectors[:, :rank], np.sqrt(found.squares[:rank] / share) * (not is_hidden)


def _sketch(cells: CellSteps, most: int) -> tuple[NDArray[Any], float, int]:
    """Sums of steps with random signs, in which each axis keeps its Gram matrix on average.

    Also returns what takes them to budgets, and how many steps they hold.
    """
    count, shape = cells.shape[0], cells.shape[1:]
    if count == 1:
        [(step, scale)] = cells.filled()
        return step.values[None], scale, 1
    some, size = (
        cells.spread(min(_STEPS, -(-_SKETCHED_CELLS // math.prod(shape)))),
        math.prod(shape),
    )
    rows = min(-(-min(_FIBRES * max(shape) ** 2, most) // size), len(some.steps))
    sums, term = (large_empty((k, *shape), "f8" if cells.is_tight else "f4") for k in (rows, 1))
    sums[...] = 0
    signs = np.sign(scattered(len(some.steps))).tolist()
    for t, (step, scale) in enumerate(some.filled()):
        sums[t % rows] += np.multiply(step.values, signs[t] * scale, out=term[0])
    return sums, 1.0, len(some.steps)


def forecast_tucker(cells: CellSteps, policy: Policy) -> Estimate:
    """Its scale is the share of the budgets at which the delta is within the policy's limit."""
    count, shape = cells.shape[0], cells.shape[1:]
    try:
        factors, norms = zip(*bases_of(cells, policy.room), strict=True)
        if not all(sizes.any() for sizes in norms):
            return Estimate(math.inf)
        core_share = math.prod(map(len, norms)) / math.prod(shape)
        time = _CORE_TIME * max(len(shape) - 1, 1) ** 2 * core_share
        if time > _TOO_SLOW and policy.effort < Effort.HIGH:
            return Estimate(math.inf)
        columns = len(shape) * _COLUMNS * count  # of the core, which teach the time factor
        each = (columns / math.prod(map(len, norms))) ** (1 / len(shape))
        strides = [max(int(1 / each), 1)] * len(shape)
        strides = [min(k, len(sizes)) for k, sizes in zip(strides, norms, strict=True)]
        maps = [f[:, k // 2 :: k].T for f, k in zip(factors, strides, strict=True)]
        real = np.float64 if cells.is_tight else np.float32
        maps = [np.ascontiguousarray(rows, real) for rows in maps]
        rows = np.stack(
            [
                np.float64(scale) * expand(step.values, maps).reshape(-1)
                for step, scale in cells.filled()
            ]
        )
        share = rows.shape[1] / math.prod(factor.shape[1] for factor in factors)
        modes = spectrum(rows, _DROPPED * count * share)
        core = modes.vectors.T @ rows
    except np.linalg.LinAlgError:
        return Estimate(math.inf)
    target = (1 - _DROPPED * len(shape)) * count * share
    coarsest = _SPREAD * policy.coarsest / math.sqrt(math.prod(shape))
    bits, delta, error = quantised_sample(core, target, coarsest)
    axes = [*zip(shape, norms, strict=True), (count, np.sqrt(modes.squares / share))]
    entries = sum(n * np.log2(1 + sizes / (delta * math.sqrt(n))).sum() for n, sizes in axes)
    nbytes = (bits / share + _BITS_PER_ENTRY * entries) / (8 * count)
    return Estimate(nbytes, min(math.sqrt(error / target), 1.0), time)
