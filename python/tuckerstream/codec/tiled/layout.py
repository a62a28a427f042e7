"""How a block is cut into tiles, and the factors that its tiles share."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...tucker.linalg import Array, multiply, scattered, unfold
from .. import _kernels
from ..factors import Coded, cosines, quantised_square

# Of large tiles. Small ones have half, which suits intermittent fields by up to a tenth.
_EXTENT_IN_VOLUMES, _EXTENT_IN_PLANES = 16, 32
_SMALL_PLANES_BIAS = 1.12  # `_rough_bits` overrates the small tiles of a plane by this factor
LONGEST_AXIS = 1 << 14  # that has a `model()`, whose factor is a square matrix of that length
_MOST_LINES = 600  # in a tile, so that it stays in the first cache
_SAMPLED_CELLS = 1 << 17  # twice as many saved under 1% of the bytes
_SIGNIFICANT = 100  # a mean square, in budgets: fibres above it all count alike in a Gram matrix
_LARGE_MEAN = 1e4  # its energy over that of all else
_FACTOR_DELTA = 12  # in budgets. A complete factor's error loses nothing, and only costs bits
_ALLOWED_SLACK = 0.04  # of the budget. Beyond it, double precision costs less than the lost bytes
_SLACK_PER_AXIS = 1.3 * 2.0**-24  # in float32, times the extent to the power 1.5


class Tiling(NamedTuple):
    shape: tuple[int, ...]
    tiles: tuple[int, ...]  # along each axis
    lane_axis: int  # which runs along a vector's lanes
    streamwise: bool = False  # that axis is cut evenly, and shares a factor with time

    @property
    def extents(self) -> list[int]:
        """Of the largest tile."""
        return [-(-n // count) for n, count in zip(self.shape, self.tiles, strict=True)]


def is_volume(shape: Sequence[int]) -> bool:
    return sum(n > 8 for n in shape) > 2


@functools.lru_cache
def cut(
    shape: tuple[int, ...], small: bool = False, stream: int | None = None, is_stack: bool = False
) -> Tiling:
    """The axis `stream` shares a factor with time. No tile spans two boxes of a stack."""
    if is_stack:
        one = cut(shape[1:], small, stream and stream - 1)
        return Tiling(shape, (shape[0], *one.tiles), one.lane_axis + 1, one.streamwise)
    extent = (_EXTENT_IN_VOLUMES if is_volume(shape) else _EXTENT_IN_PLANES) >> small
    long = [axis for axis, n in enumerate(shape) if n > _kernels.LANES // 2]
    lane_axis = long[-1] if long else shape.index(max(shape))
    lane_axis, lanes = (lane_axis, extent) if stream is None else (stream, 0)
    tiles = [max(1, round(n / extent)) for n in shape]
    # A cell more than the lanes hold would take a whole row.
    tiles[lane_axis] = -(-shape[lane_axis] // max(lanes, _kernels.LANES))
    others = [axis for axis in range(len(shape)) if axis != lane_axis]
    while math.prod(-(-shape[axis] // tiles[axis]) for axis in others) > _MOST_LINES:
        widest = max(others, key=lambda axis: shape[axis] / tiles[axis])
        tiles[widest] += 1
    return Tiling(shape, tuple(tiles), lane_axis, stream is not None)


def prefers_small(tiling: Tiling, small: Tiling, sample: Array) -> bool:
    """By a sample of the large tiles, whole and in halves."""
    counts = zip(tiling.tiles, small.tiles, strict=True)
    halved = [1, *(1 + (2 * many > 3 * few) for few, many in counts)]
    sample = sample[tuple(slice(n - n % k) for n, k in zip(sample.shape, halved, strict=True))]
    bias = 1 if is_volume(tiling.extents) else _SMALL_PLANES_BIAS
    return _rough_bits(sample, halved) < bias * _rough_bits(sample, [1] * sample.ndim)


def _rough_bits(sample: Array, pieces: Sequence[int]) -> float:
    """Of the DCT of the tiles, once each axis is cut into so many pieces."""
    for axis, count in enumerate(pieces[1:], 1):
        dct = np.asarray(np.kron(np.eye(count), cosines(sample.shape[axis] // count)), np.float64)
        sample = multiply(sample, dct, axis)
    return float(np.log2(1 + np.square(sample.clip(-1e15, 1e15) / 2, dtype=np.float32)).sum())


def tile_extents(length: int, tiles: int) -> list[int]:
    """Those that occur along an axis, the longer first."""
    return [length // tiles + 1, length // tiles] if length % tiles else [length // tiles]


def needs_doubles(shape: tuple[int, ...], tightness: float) -> bool:
    """Whether float32 is too coarse for steps whose norms are `tightness` times their budgets."""
    extents = cut(shape).extents
    return tightness * _SLACK_PER_AXIS * sum(e**1.5 + 4 for e in extents) > _ALLOWED_SLACK


@functools.lru_cache
def cosine_projector(tiling: Tiling, doubles: bool) -> _kernels.Projector:
    """With the DCT for factors, which takes no time to learn and no bytes to store."""
    factors = [
        None for n, k in zip(tiling.shape, tiling.tiles, strict=True) for _ in tile_extents(n, k)
    ]
    return _kernels.Projector(*tiling, doubles, factors)


def sample_tiles(
    tiling: Tiling, steps: Sequence[NDArray[Any]], budgets: Array, cells: int
) -> Array:
    """About so many cells, in boxes as large as a tile, each over its step's budget per cell."""
    shape, extents = tiling.shape, tiling.extents
    count = max(1, min(cells, _SAMPLED_CELLS, len(steps) * steps[0].size) // math.prod(extents))
    places = scattered(count * len(shape)).reshape(count, -1) + 0.5
    corners = (places * (np.subtract(shape, extents) + 1)).astype(int).tolist()
    sample = np.empty((count, *extents))
    for k, corner in enumerate(corners):
        t = k * len(steps) // count
        sample[k] = steps[t][tuple(slice(a, a + e) for a, e in zip(corner, extents, strict=True))]
        sample[k] /= budgets[t]
    return sample


def gram_matrices(sample: Array) -> list[Array]:
    """For each axis, two Gram matrices of a mean fibre: the plain one, and one that is tempered.

    Bits go with the logarithm of a coefficient's size. So in the second, the few loudest fibres do
    not outweigh all the others. Fibres are taken after a DCT along the other axes.
    """
    spectrum = sample
    for axis in range(1, sample.ndim):
        spectrum = multiply(spectrum, cosines(sample.shape[axis]), axis)
    grams = []
    for axis in range(1, sample.ndim):
        fibres = unfold(spectrum, axis)
        length, count = fibres.shape
        tempered = fibres / (np.einsum("ij,ij->j", fibres, fibres) / (length * _SIGNIFICANT) + 1)
        back = cosines(length)
        grams.append(back.T @ np.stack([fibres @ fibres.T, tempered @ fibres.T]) @ back / count)
    return grams


def learnt_projector(
    tiling: Tiling, grams: Sequence[Array], steps: int, doubles: bool
) -> _kernels.Projector:
    """With the eigenvectors of `gram_matrices` for factors, as precise as `steps` steps repay."""
    shape, tiles, lane_axis, streamwise = tiling
    factors: list[Coded | None] = []
    for axis, (n, count, (plain, tempered)) in enumerate(zip(shape, tiles, grams, strict=True)):
        if streamwise and axis == lane_axis:  # the merged factor starts from the DCT
            factors.append(None)
            continue
        for extent in tile_extents(n, count):
            vectors = _spatial_axes(plain[:extent, :extent], tempered[:extent, :extent])
            squares = np.einsum("ij,ij->j", vectors, plain[:extent, :extent] @ vectors)
            norms = np.sqrt(squares.clip(0) * (steps * math.prod(shape) / extent))
            factors.append(quantised_square(vectors, norms / _FACTOR_DELTA))
    return _kernels.Projector(*tiling, doubles, factors)


def _spatial_axes(plain: Array, tempered: Array) -> Array:
    """Under ripples on a large mean, the first is constant, or the mean would leak into all."""
    along_mean = plain.mean() * len(plain)
    if along_mean > _LARGE_MEAN * (np.trace(plain) - along_mean):
        flat = np.full(plain.shape, 1 / len(plain))
        centring = np.eye(len(plain)) - flat
        tempered = centring @ tempered @ centring + 2 * np.trace(tempered) * flat
    return principal_axes(tempered)


def principal_axes(gram: Array, floor: float = 0.1) -> Array:
    """The eigenvectors, strongest first. Below the `floor`, they go over into the DCT's."""
    dct = cosines(len(gram))
    prior = (dct.T * (floor / np.arange(1, len(gram) + 1))) @ dct
    try:
        return np.linalg.eigh(gram + prior)[1][:, ::-1]
    except np.linalg.LinAlgError:  # any orthogonal matrix keeps the bound
        return dct.T
