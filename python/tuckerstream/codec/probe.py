"""A look at one step, which tells what codec suits a field without running them all."""

import math

import numpy as np

from ..tucker.linalg import Array, affordable_spectrum
from . import _kernels
from .cells import CellSteps
from .policy import Effort, Encoder, Policy
from .tiled.encoder import TiledEncoder
from .tiled.layout import LONGEST_AXIS
from .tucker.encoder import TuckerEncoder
from .wavelet import WaveletEncoder

_LONGEST_SIDE = 192  # of a plane whose rank is measured
_HIGH_RANK = 0.3  # of a plane's sides, as a geometric mean
_VOLUME = 1 << 14


def allowed(cells: CellSteps, policy: Policy) -> list[type[Encoder]]:
    """The lossy codecs that may take these steps, the cheapest to plan first."""
    codecs: list[type[Encoder]] = []
    has_model = max(cells.shape[1:]) <= LONGEST_AXIS
    if cells.shape[0] <= _kernels.MAX_TILED_STEPS and (has_model or not policy.models_only):
        codecs.append(TiledEncoder)
    if not policy.models_only:
        codecs.append(WaveletEncoder)
    return [*codecs, TuckerEncoder]


def promising(cells: CellSteps, policy: Policy) -> list[type[Encoder]]:
    codecs = allowed(cells, policy)
    if TiledEncoder in codecs and policy.effort < Effort.HIGH:
        middle = cells.shape[0] // 2
        if policy.effort == Effort.HURRIED or suits_tiles(
            cells.some(slice(middle, middle + 1)), policy
        ):
            return [TiledEncoder]
    return codecs


def suits_tiles(step: CellSteps, policy: Policy) -> bool:
    shape = step.shape[1:]
    if sum(n > 8 for n in shape) < 3 or math.prod(shape) < _VOLUME:
        return False
    return rank_share(step) > _HIGH_RANK


def rank_share(step: CellSteps) -> float:
    """The rank of a plane through the step over its shorter side, as a mean over a few planes."""
    shape = step.shape[1:]
    long = sorted(range(len(shape)), key=lambda axis: shape[axis])[-3:]
    per_cell = float(step.budgets[0]) ** 2 / math.prod(shape)
    shares = []
    for across in long if len(long) > 2 else [None]:
        box = []
        for axis, n in enumerate(shape):
            width = min(n, _LONGEST_SIDE) if axis in long and axis != across else 1
            box.append(slice((n - width) // 2, (n + width) // 2))
        plane: Array = step.within(tuple(box), step.budgets).stacked(np.float64)[0]
        tail = per_cell * plane.size
        shares.append(max(affordable_spectrum(plane, tail).rank(tail), 1) / min(plane.shape))
    return math.prod(shares) ** (1 / len(shares))
