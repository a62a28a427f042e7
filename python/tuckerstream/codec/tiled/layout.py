"""How a block is cut into tiles, and the factors that its tiles share."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...tucker.linalg import Array, multiply, scattered, unfold
from .. import _kernels
from ..factors import cosines, quantised_square

# Tiles of half or twice these extents cost about a tenth more bytes on turbulence and flames.
_EXTENT_IN_VOLUMES, _EXTENT_IN_PLANES = 16, 32
LONGEST_AXIS = 1 << 14  # that has a `model()`, whose factor is a square matrix of that length
_MOST_LINES = 600  # in a tile, so that it stays in the first cache
_SAMPLED_CELLS = 1 << 16  # more did not give better factors
_SIGNIFICANT = 100  # a mean square, in budgets: fibres above it all count alike in a Gram matrix
_FACTOR_DELTA = 12  # in budgets. A complete factor's error loses nothing, and only costs bits
_ALLOWED_SLACK = 0.04  # of the budget. Beyond it, double precision costs less than the lost bytes
_SLACK_PER_AXIS = 1.3 * 2.0**-24  # in float32, times the extent to the power 1.5


@functools.lru_cache
def cut(shape: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
    """The number of tiles along each axis, and the axis that runs along a vector's lanes."""
    extent = _EXTENT_IN_VOLUMES if sum(n > 8 for n in shape) > 2 else _EXTENT_IN_PLANES
    long = [axis for axis, n in enumerate(shape) if n > _kernels.LANES // 2]
    lane_axis = long[-1] if long else shape.index(max(shape))
    tiles = [max(1, round(n / extent)) for n in shape]
    tiles[lane_axis] = -(-shape[lane_axis] // extent)  # a cell more would take a whole row
    others = [axis for axis in range(len(shape)) if axis != lane_axis]
    while math.prod(-(-shape[axis] // tiles[axis]) for axis in others) > _MOST_LINES:
        widest = max(others, key=lambda axis: shape[axis] / tiles[axis])
        tiles[widest] += 1
    return tuple(tiles), lane_axis


def tile_extents(length: int, tiles: int) -> list[int]:
    """Those that occur along an axis, the longer first."""
    return [length // tiles + 1, length // tiles] if length % tiles else [length // tiles]


def needs_doubles(shape: tuple[int, ...], tightness: float) -> bool:
    """Whether float32 is too coarse for steps whose norms are `tightness` times their budgets."""
    extents = (-(-n // tiles) for n, tiles in zip(shape, cut(shape)[0], strict=True))
    return tightness * _SLACK_PER_AXIS * sum(e**1.5 + 4 for e in extents) > _ALLOWED_SLACK


@functools.lru_cache
def cosine_projector(shape: tuple[int, ...], doubles: bool) -> _kernels.Projector:
    """With the DCT for factors, which takes no time to learn and no bytes to store."""
    tiles, lane_axis = cut(shape)
    factors = [None for n, k in zip(shape, tiles, strict=True) for _ in tile_extents(n, k)]
    return _kernels.Projector(shape, tiles, lane_axis, doubles, factors)


def sample_tiles(steps: Sequence[NDArray[Any]], budgets: Sequence[float], cells: int) -> Array:
    """About so many cells, in boxes as large as a tile, each over its step's budget per cell."""
    shape = steps[0].shape
    extents = [-(-n // tiles) for n, tiles in zip(shape, cut(shape)[0], strict=True)]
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
    shape: tuple[int, ...], grams: Sequence[Array], steps: int, doubles: bool
) -> _kernels.Projector:
    """With the eigenvectors of `gram_matrices` for factors, as precise as `steps` steps repay."""
    tiles, lane_axis = cut(shape)
    factors = []
    for n, count, (plain, tempered) in zip(shape, tiles, grams, strict=True):
        for extent in tile_extents(n, count):
            vectors = principal_axes(tempered[:extent, :extent])
            squares = np.einsum("ij,ij->j", vectors, plain[:extent, :extent] @ vectors)
            norms = np.sqrt(squares.clip(0) * (steps * math.prod(shape) / extent))
            factors.append(quantised_square(vectors, norms / _FACTOR_DELTA))
    return _kernels.Projector(shape, tiles, lane_axis, doubles, factors)


def principal_axes(gram: Array, floor: float = 0.1) -> Array:
    """The eigenvectors, strongest first. Below the `floor`, they go over into the DCT's."""
    dct = cosines(len(gram))
    prior = (dct.T * (floor / np.arange(1, len(gram) + 1))) @ dct
    return np.linalg.eigh(gram + prior)[1][:, ::-1]
