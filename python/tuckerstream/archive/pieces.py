"""A field as a patchwork of matrices, with a row for each step and a column for each cell.

A piece offers the few products that the statistics are made of. Missing cells count as zero in
all of them. Values are held divided by `scale`, so that their squares stay within range.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..codec import Decoded
from ..codec.basics import Box, extents
from ..tucker import Tucker
from ..tucker.linalg import Array, energies, expand
from .assembly import Assembler, steps_at_once
from .segment import naming_damage

_SAFE = 1e60  # magnitudes from its inverse up to it can be squared and summed


@dataclass(frozen=True, eq=False)
class _Placed:
    rows: slice  # among the selected steps
    block: tuple[slice, ...]
    scale: float
    valid: NDArray[np.bool_] | None  # broadcasts to (steps, *cells); None if no cell is missing

    @property
    def steps(self) -> int:
        return self.rows.stop - self.rows.start

    @property
    def cells(self) -> tuple[int, ...]:
        return extents(self.block)

    def steps_per_cell(self) -> Any:
        if self.valid is None:
            return self.steps
        return self.valid.sum(axis=0) * (self.steps // len(self.valid))

    def weighing(self, weights: Array) -> Array:
        """Its share of weights that broadcast to a step, with time first, and 0 where missing."""
        own = (
            cut if n > 1 else slice(None) for cut, n in zip(self.block, weights.shape, strict=True)
        )
        return self.masked(weights[None, *own])

    def total_weight(self, axes: tuple[int, ...], weighing: Array) -> Array:
        repeats = math.prod(self.cells[axis] // weighing.shape[1 + axis] for axis in axes)
        return repeats * _summed(weighing, axes)

    def masked(self, fields: Array) -> Array:
        return fields if self.valid is None else fields * self.valid


@dataclass(frozen=True, eq=False)
class Dense(_Placed):
    """Steps that had to be rebuilt."""

    values: Array

    def combine(self, weights: Array) -> Array:
        """For each row of weights, that combination of the steps."""
        return np.tensordot(weights, self.values, 1)

    def project(self, fields: Array) -> Array:
        """The inner product of each field with each step."""
        return _flat(fields) @ _flat(self.values).T

    def sums(self, axes: tuple[int, ...], weighing: Array) -> Array:
        """Each step's weighted sums along some of its axes, which remain with a length of 1."""
        if weighing.size == 1:
            return _summed(self.values, axes) * weighing
        return _summed(self.values * weighing, axes)

    def norms(self) -> Array:
        squares = energies(self.values)
        if (squares > _SAFE**-2).all():
            return np.sqrt(squares)
        rows, scales = _unit_rows(_flat(self.values))
        return scales * np.sqrt(energies(rows))

    def scatter(self) -> Array:
        """Each cell's sum of squared deviations from its mean over these steps."""
        mean = self.values.sum(axis=0) / np.maximum(self.steps_per_cell(), 1)
        return _sum_of_squares(self.masked(self.values - mean))

    def minus(self, field: Array) -> "Dense":
        values = self.values - self.masked(field[None] / self.scale)
        return Dense(self.rows, self.block, self.scale, self.valid, values)


@dataclass(frozen=True, eq=False)
class Factored(_Placed):
    """Steps that stay in Tucker form, with the same cells missing in each."""

    time: Array
    core: Array
    space: Sequence[Array]  # with orthonormal columns
    offset: Array | None = None  # subtracted from every step, in `combine` and `project` only

    def combine(self, weights: Array) -> Array:
        fields = self._expand(weights @ self.time)
        if self.offset is not None:
            fields -= np.multiply.outer(weights.sum(axis=1), self.offset)
        return self.masked(fields)

    def project(self, fields: Array) -> Array:
        fields = self.masked(fields)
        products = self._contract(fields) @ self.time.T
        if self.offset is not None:
            products -= _flat(fields) @ self.offset.reshape(-1, 1)
        return products

    def sums(self, axes: tuple[int, ...], weighing: Array) -> Array:
        factors = dict(enumerate(self.space))
        summed = {axis: factors.pop(axis) for axis in axes}
        # Summing commutes with a factor, so the weights are projected and the core is not expanded.
        # That leaves the axes that remain, along which the weights vary.
        varying = {a: factors.pop(a) for a in list(factors) if weighing.shape[1 + a] > 1}
        onto = {
            axis: factor.T if weighing.shape[1 + axis] > 1 else factor.sum(axis=0)[:, None]
            for axis, factor in summed.items()
        }
        projected = _along(weighing, onto)
        sums = [
            _summed(_along(part, varying) * projected, axes) for part in self._chunks(self.core)
        ]
        return _along(np.tensordot(self.time, np.concatenate(sums), 1), factors)

    def norms(self) -> Array:
        if self.valid is None:
            gram = self._slices @ self._slices.T
        else:
            chunks = self._chunks(np.eye(len(self.core)))
            gram = np.vstack([self._contract(self.masked(self._expand(c))) for c in chunks])
        rows, scales = _unit_rows(self.time)
        return scales * np.sqrt(np.vecdot(rows @ gram, rows).clip(0))

    def scatter(self) -> Array:
        # With T - mean(T) = QR, the rows of R give the same sum of squares as the steps do.
        total = np.zeros((1, *self.cells))
        for chunk in self._chunks(np.linalg.qr(self.time - self.time.mean(axis=0)).R):
            total += _sum_of_squares(self._expand(chunk))
        return self.masked(total)[0]

    def minus(self, field: Array) -> "Factored":
        parts = self.time, self.core, self.space, field / self.scale
        return Factored(self.rows, self.block, self.scale, self.valid, *parts)

    @property
    def _slices(self) -> Array:
        return _flat(self.core)

    def _expand(self, weights: Array) -> Array:
        """Combinations of the core's slices in time, as fields."""
        return expand((weights @ self._slices).reshape(-1, *self.core.shape[1:]), self.space, 1)

    def _contract(self, fields: Array) -> Array:
        """The transpose of `_expand`."""
        return _flat(expand(fields, [factor.T for factor in self.space], 1)) @ self._slices.T

    def _chunks(self, rows: Array) -> list[Array]:
        stride = steps_at_once(math.prod(self.cells))
        return [rows[at : at + stride] for at in range(0, len(rows), stride)]


Piece = Dense | Factored


class Patchwork:
    """The pieces that tile some steps of a field, made on demand. Each holds one variable."""

    def __init__(self, assembler: Assembler, steps: range, cells: tuple[int, ...]) -> None:
        assembler.cache.check_open()
        self.definition = assembler.field.definition
        self.steps = len(steps)
        self.cells = cells
        self._cache = assembler.cache
        filled = self.steps and math.prod(cells)
        self._cover = assembler.cover((steps, *map(range, cells))) if filled else {}

    def __iter__(self) -> Iterator[Piece]:
        axis = self.definition.variable_axis
        for segment, (target, source) in self._cover.items():
            with naming_damage(segment):
                decoded = self._cache.get(segment, spare=self._cover)
                single = axis is None or segment.label.count[axis] == 1
                valid = decoded.valid()
                models = decoded.tile_models() if valid is None or len(valid) == 1 else None
                if single and models is not None:
                    for box, model in models:
                        yield _factored(model, box, valid, target, source[0])
                else:
                    yield from _rebuilt(decoded, target, source, axis)


def _factored(
    model: Tucker, box: Box, valid: NDArray[np.bool_] | None, target: Box, steps: slice
) -> Factored:
    """A tile's model. `box` is its place in the segment, whose own place is `target`."""
    block = tuple(
        slice(outer.start + side.start, outer.start + side.stop)
        for outer, side in zip(target[1:], box, strict=True)
    )
    time, *space = model.factors
    scale = _scale(model.core)
    core = model.core if scale == 1 else model.core / scale
    valid = None if valid is None else valid[:, *box]
    return Factored(target[0], block, scale, valid, time[steps], core, space)


def _rebuilt(
    decoded: Decoded, target: tuple[slice, ...], source: tuple[slice, ...], axis: int | None
) -> Iterator[Dense]:
    steps = np.arange(source[0].start, source[0].stop, source[0].step)
    mask = decoded.valid()
    for block, cells in _variables(target[1:], source[1:], axis):
        stride = steps_at_once(math.prod(extents(block)))
        for at in range(0, len(steps), stride):
            some = steps[at : at + stride]
            values = decoded.read((some, *cells))
            valid = None if mask is None else mask[some if len(mask) > 1 else slice(None), *cells]
            if valid is not None:
                np.copyto(values, 0, where=~valid)
            scale = _scale(values) if values.dtype.kind == "f" and values.itemsize > 4 else 1.0
            values = values.astype(np.float64, copy=False)
            rows = slice(target[0].start + at, target[0].start + at + len(values))
            yield Dense(rows, block, scale, valid, values if scale == 1 else values / scale)


def _variables(
    block: tuple[slice, ...], cells: tuple[slice, ...], axis: int | None
) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """Each variable's share of a block: where it lies in the field, and in its segment."""
    if axis is None:
        yield block, cells
        return
    for own, variable in enumerate(range(block[axis].start, block[axis].stop)):
        yield (
            (*block[:axis], slice(variable, variable + 1), *block[axis + 1 :]),
            (*cells[:axis], slice(own, own + 1), *cells[axis + 1 :]),
        )


def _scale(values: Array) -> float:
    """A power of two near the largest magnitude, or 1 where squares are in no danger."""
    largest = float(max(values.max(), -values.min()))
    if not 0 < largest < math.inf or 1 / _SAFE < largest < _SAFE:
        return 1.0
    return math.ldexp(0.5, math.frexp(largest)[1])


def _unit_rows(matrix: Array) -> tuple[Array, Array]:
    """Each row over its largest magnitude, and those: one step may be far smaller than the next."""
    scales = np.maximum(matrix.max(axis=1), -matrix.min(axis=1))
    scales[(scales == 0) | ~np.isfinite(scales)] = 1
    return matrix / scales[:, None], scales


def _flat(fields: NDArray[Any]) -> NDArray[Any]:
    return fields.reshape(len(fields), -1)


def _summed(fields: Array, axes: tuple[int, ...]) -> Array:
    return fields.sum(tuple(1 + axis for axis in axes), keepdims=True)


def _along(fields: Array, matrices: Mapping[int, Array]) -> Array:
    """Each field times a matrix along some of its axes."""
    for axis, matrix in matrices.items():
        fields = np.moveaxis(np.tensordot(fields, matrix, (1 + axis, 1)), -1, 1 + axis)
    return fields


def _sum_of_squares(fields: Array) -> Array:
    return np.einsum("i...,i...->...", fields, fields)
