"""A look at a few steps of a field, over the whole domain."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...errors import InputError
from ...sources.model import Array
from ..grid import StepGrid, is_missing
from .inputs import Box, Subject

_SLABS = 8  # that stand for a step too large to read


@dataclass(frozen=True, eq=False)
class Glimpse:
    """One step; or if that is too large, evenly spaced slabs of it, the first and last included."""

    row: int
    values: Array  # over `unit`, with NaN where a cell is missing; of a complex field, the moduli
    unit: float
    indices: tuple[Array, ...]  # in the step, along each axis
    rough_axes: tuple[int, ...]  # the axes in space that have no gaps

    @cached_property
    def rms(self) -> float:
        return self.unit * math.sqrt(mean_of(self.values**2))

    @cached_property
    def range(self) -> float:
        ends = (reduce(self.values, axis=None) for reduce in (np.fmax.reduce, np.fmin.reduce))
        return self.unit * float(np.nan_to_num(next(ends) - next(ends)))

    @cached_property
    def deviation(self) -> float:
        return self.unit * math.sqrt(mean_of((self.values - mean_of(self.values)) ** 2))

    @property
    def detail(self) -> float:
        """About in proportion to the bytes that it would take, to three digits of its deviation."""
        quantum = (1e-3 * self.deviation / self.unit) ** 2 or 1.0
        return self.values.size * mean_of(np.log(2 + self.roughness() / quantum))

    def roughness(self, values: Array | None = None) -> Array:
        """Each cell's squared differences from its neighbours: its own, or those of `values`."""
        values = self.values if values is None else values
        total = np.zeros_like(values)
        for axis in self.rough_axes:
            total += np.gradient(values, axis=axis) ** 2
        return total


def survey(subject: Subject, budget: int) -> list[Glimpse]:
    """Of evenly spaced steps, those a quarter of the way from either end among them."""
    count = 6 if 6 * subject.cells <= budget else 2
    rows = dict.fromkeys(int((k + 0.5) / count * subject.steps) for k in range(count))
    return [_glimpse(subject, row, budget // 3) for row in rows]


def _glimpse(subject: Subject, row: int, budget: int) -> Glimpse:
    grid, whole = subject.grid, subject.whole
    indices = [np.arange(size) for size in grid.shape]
    axis = next((a for a in grid.space if grid.shape[a] > _SLABS), None)
    if subject.cells <= budget or axis is None:
        axis, values = None, read_finite(subject, range(row, row + 1), whole)[0]
    else:
        thickness = max(grid.shape[axis] * budget // subject.cells // _SLABS, 1)
        starts = np.linspace(0, grid.shape[axis] - thickness, _SLABS).astype(int).tolist()
        boxes = [(*whole[:axis], slice(at, at + thickness), *whole[axis + 1 :]) for at in starts]
        values = np.concatenate(
            [read_finite(subject, range(row, row + 1), b)[0] for b in boxes], axis
        )
        indices[axis] = np.add.outer(starts, np.arange(thickness)).ravel()
    rough_axes = tuple(a for a in grid.space if a != axis or len(grid.space) == 1)
    return glimpse_of(row, values, grid, tuple(indices), rough_axes)


def glimpse_of(
    row: int, values: Array, grid: StepGrid, indices: tuple[Array, ...], rough_axes: tuple[int, ...]
) -> Glimpse:
    values = real_values(values, grid)
    unit = float(np.fmax.reduce(np.abs(values), axis=None, initial=0)) or 1.0
    return Glimpse(row, values / unit, unit, indices, rough_axes)


def read_finite(subject: Subject, rows: range, box: Box) -> Array:
    values = np.ascontiguousarray(subject.read(rows, box))
    check_finite(subject, rows, values)
    return values


def check_finite(subject: Subject, rows: range, values: Array) -> None:
    """A writer would refuse the same cells, but in terms of the sample and not of the input."""
    bad = ~np.isfinite(values) & ~is_missing(values, subject.grid.missing)
    if bad.any():
        name, value = subject.name, values[bad][0]
        raise InputError(
            f'"{name}" is {value} in its step {rows[np.argwhere(bad)[0, 0]]}. If that marks '
            f"missing cells, give --missing {name}={value.real}. To keep the field as it is, give "
            f"--exact {name}."
        )


def real_values(values: Array, grid: StepGrid) -> Array:
    """With NaN where a cell is missing; of a complex field, the moduli."""
    real = np.abs(values) if values.dtype.kind == "c" else values
    return np.where(is_missing(values, grid.missing), np.nan, real)


def mean_of(values: Array) -> float:
    """Of the cells that are not NaN, or 0 if there are none."""
    return float(means_along(values.reshape(1, -1), 0)[0])


def means_along(values: Array, axis: int) -> Array:
    """For each index along `axis`, as `mean_of`."""
    others = tuple(k for k in range(values.ndim) if k != axis)
    means = values.mean(others, np.float64)
    if not np.isnan(means).any():
        return means
    valid = ~np.isnan(values)
    return np.where(valid, values, 0).sum(others, np.float64) / np.maximum(valid.sum(others), 1)
