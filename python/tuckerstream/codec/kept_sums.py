"""Keeping each step's sum by a shift of all its cells, which needs nothing of them but that sum."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import _kernels
from .basics import CodecId, Encoded, coded_shape, extents
from .lossless import encode_lossless
from .table import decode

Cells = NDArray[Any]

_SUMMED_AT_ONCE = 1 << 16  # cells of a strided array, which are gathered while they stay in cache
_READ_AT_ONCE, _STEPS_AT_ONCE = 1 << 21, 64  # cells and steps of a base
_SLAB = 16  # the thickness of a slab is a multiple of this, as that of the tiles mostly is
_MARGIN = 1 - 1e-9  # covers the rounding of a sum of magnitudes


class Total(NamedTuple):
    """A step's sum, as terms far more precise than its type, and the sum of its magnitudes."""

    terms: tuple[float, ...]
    sizes: float

    @classmethod
    def of(cls, arrays: Iterable[Cells]) -> "Total":
        """Of contiguous arrays."""
        found = [_kernels.total(cells) for cells in arrays]
        terms = [term for each in found for term in each[:2]]
        sizes = sum(each[2] for each in found)
        if len(found) > 1 and math.isfinite(sizes):
            terms = [rounded := math.fsum(terms), math.fsum([*terms, -rounded])]
        return cls(tuple(terms), sizes)


def total_of(step: Cells) -> Total:
    """Of an array with any strides, in either byte order."""
    pieces = np.nditer(
        step,
        ["external_loop", "buffered", "grow_inner"],
        ["readonly", "contig", "aligned"],  # type: ignore[list-item]
        [step.dtype.newbyteorder("=")],
        buffersize=_SUMMED_AT_ONCE,
    )
    return Total.of(pieces)  # type: ignore[arg-type]


def keep_sums(
    parts: Sequence[Encoded], totals: Sequence[Total | None], dtype: np.dtype[Any]
) -> list[Encoded]:
    """Add to all cells of each step the mean of its error, which can only lower the error's norm.

    Rounding then moves a cell ŷ by at most u·|ŷ|, so the sum is kept if the shift itself is right
    to within u·Σ|y| over all cells. A step whose total is None was stored exactly.
    """
    shapes = [(len(totals), *coded_shape(extents(part.box or ()))) for part in parts]
    cells, roundoff = sum(math.prod(shape[1:]) for shape in shapes), float(np.finfo(dtype).eps) / 2
    found = [_sums(part.payload, shape, dtype) for part, shape in zip(parts, shapes, strict=True)]
    shifts, is_precise = [(0, 0)] * len(totals), True
    for step, (total, *sums) in enumerate(zip(totals, *found, strict=True)):
        if total is not None:
            lacking = [*total.terms, *(-term for each in sums for term in each)]
            shifts[step], holds = _shift(lacking, cells, total.sizes, roundoff)
            is_precise &= holds
    shifted = [
        _shifted(part, shape, dtype, shifts, as_cells=not is_precise)
        for part, shape in zip(parts, shapes, strict=True)
    ]
    # Only a shift that is larger than the cells themselves can be too coarse. The next is tiny.
    return shifted if is_precise else keep_sums(shifted, totals, dtype)


def _shift(
    lacking: Sequence[float], cells: int, sizes: float, roundoff: float
) -> tuple[tuple[int, int], bool]:
    """The mean of what is lacking, as multiple · 2^exponent, and whether that is precise enough."""
    mean, allowed = math.fsum(lacking) / cells, roundoff * _MARGIN * sizes / cells
    if 8 * roundoff * abs(mean) < allowed:
        exponent = math.frexp(allowed / 2)[1] - 1
        return (round(math.ldexp(mean, -exponent)), exponent), True
    exact = sum(map(Fraction, lacking)) / Fraction(cells)
    exponent = math.frexp(2 * roundoff * abs(mean))[1] - 1  # of its last bit, in the field's type
    multiple = round(exact / Fraction(2) ** exponent)
    return (multiple, exponent), abs(exact - multiple * Fraction(2) ** exponent) <= allowed


def _shifted(
    part: Encoded,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    shifts: Sequence[tuple[int, int]],
    as_cells: bool,
) -> Encoded:
    if not any(multiple for multiple, _ in shifts):
        return part
    if as_cells or part.payload[0] == CodecId.LOSSLESS:
        decoded = decode(part.payload, None, shape=shape, dtype=dtype, missing=None)
        pairs = zip(decoded.read([slice(None)] * len(shape)), shifts, strict=True)
        cells = np.stack([step + dtype.type(math.ldexp(*shift)) for step, shift in pairs])
        return replace(part, payload=encode_lossless(cells), ranks=())
    head = _kernels.shift_steps(part.payload, shape, dtype.itemsize == 4, shifts)
    return replace(part, payload=head + part.payload)


def _sums(payload: bytes, shape: tuple[int, ...], dtype: np.dtype[Any]) -> list[list[float]]:
    """The terms of each step's sum, as a reader gets it. Codecs read slabs of all steps best."""
    decoded = decode(payload, None, shape=shape, dtype=dtype, missing=None)
    steps = min(shape[0], _STEPS_AT_ONCE)
    slabs = -(-steps * math.prod(shape[1:]) // _READ_AT_ONCE)
    length = max(shape[1:])
    axis, thickness = shape.index(length, 1), -(-length // (slabs * _SLAB)) * _SLAB
    terms: list[list[float]] = [[] for _ in range(shape[0])]
    for first, top in itertools.product(range(0, shape[0], steps), range(0, length, thickness)):
        index = [slice(None)] * len(shape)
        index[0], index[axis] = slice(first, first + steps), slice(top, top + thickness)
        slab = np.ascontiguousarray(decoded.read(index))
        for step, cells in enumerate(slab, first):
            terms[step] += _kernels.total(cells)[:2]
    return terms
