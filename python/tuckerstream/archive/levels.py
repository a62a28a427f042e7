"""A field of patches as an array on one level's whole grid."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..codec.masks import valid_cells
from ..patches.layout import Ints, Layout, carve, meeting, moved, places_of
from ..store.catalog import Catalog
from .assembly import Assembler, steps_at_once
from .cache import Cache
from .patches import StoredStep, StoredWindows
from .pieces import Dense, Patchwork, _scale, _variables
from .selection import Axis


class LevelAssembler(Assembler):
    def __init__(self, catalog: Catalog, name: str, cache: Cache) -> None:
        super().__init__(catalog, name, cache)
        self.level = 0
        self.windows = StoredWindows()

    def at_level(self, level: int) -> "LevelAssembler":
        twin = copy.copy(self)
        twin.level = level
        return twin

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a step."""
        field = self.field.definition
        assert field.shape and field.mesh
        finer = field.mesh.ratio**self.level
        return tuple(
            n if i == field.variable_axis else n * finer for i, n in enumerate(field.shape)
        )

    def step(self, index: int) -> StoredStep:
        self.cache.check_open()
        found = map(self.field.segment, self.field.during(index, index).tolist())
        segments = sorted(found, key=lambda segment: segment.label.start)
        if not segments or len(segments) != math.prod(segments[0].label.shape):
            raise self.lost(np.array([index]))
        return StoredStep(index, segments, self.windows, self.cache)

    def read(self, axes: tuple[Axis, ...]) -> NDArray[Any]:
        self.cache.check_open()
        field = self.field.definition
        out = np.empty(tuple(map(len, axes)), field.dtype)
        steps, *space = axes
        axis = field.variable_axis
        variables = range(1) if axis is None else space.pop(axis)
        views = out[:, None] if axis is None else np.moveaxis(out, 1 + axis, 1)
        for index, view in zip(steps, views, strict=True) if out.size else ():
            step = self.step(int(index))
            for variable, cells in zip(variables, view, strict=True):
                if cells.flags.c_contiguous:
                    _resample(step, int(variable), self.level, space, cells)
                else:
                    cells[...] = _resample(step, int(variable), self.level, space, cells.copy())
        return out


def _resample(
    step: StoredStep, variable: int, level: int, axes: Sequence[Axis], out: NDArray[Any]
) -> NDArray[Any]:
    """Fill `out` with these cells of a level, from the patches that `carve` gives them to."""
    field, layout = step.definition, step.layout
    assert field.mesh
    ratio = field.mesh.ratio
    low, high = np.array([[axis[0], axis[-1] + 1] for axis in axes], np.int64).T
    is_box = out.shape == tuple(high - low)
    if is_box:  # then the level's own patches go straight from their bricks to the result
        rows = np.flatnonzero((layout.levels == level) & meeting(layout, low, high))
        boxes = _within(layout[rows], low, high)
        whole = places_of(0, np.tile(high - low, (len(rows), 1)))
        if (is_covered := boxes.shapes.prod(axis=1).sum() == out.size) or field.missing is None:
            step.copy(variable, rows, boxes, out, moved(whole, boxes.starts - low))
        else:
            is_box = False
        if is_covered:
            return out
    if field.missing is not None:
        out[...] = field.missing

    finest, owners, lows, highs = carve(layout, ratio, level, low, high)
    fine = ratio ** (finest - level)  # the width of a cell of the result
    positions = [np.asarray(axis) for axis in axes]
    firsts, ends = (
        np.column_stack([along.searchsorted(cells[:, i]) for i, along in enumerate(positions)])
        for cells in (lows // fine, -(-highs // fine))
    )
    needed = (owners >= 0) & (firsts < ends).all(axis=1)
    needed[needed] = (layout.levels[owners[needed]] != level) | (not is_box)
    rows, which = np.unique(owners[needed], return_inverse=True)
    widths = ratio ** (finest - layout.levels[rows, None])
    boxes = _within(layout[rows], low * fine // widths, -(-high * fine // widths))
    arrays = step.arrays(variable, rows, boxes)
    means = _Means(out, field.missing)
    columns = (column[needed].tolist() for column in (lows, highs, firsts, ends))
    for row, *corners, first, end in zip(which.tolist(), *columns, strict=True):
        target, width = tuple(map(slice, first, end)), int(widths[row, 0])
        sides = zip(*corners, boxes.starts[row].tolist(), positions, target, strict=True)
        spans = [(a, b, start, along[part]) for a, b, start, along, part in sides]
        if width < fine:
            means.add_finer(target, arrays[row], spans, width, fine)
        else:
            means.add_coarser(target, arrays[row], spans, width, fine)
    means.finish()
    return out


def _within(boxes: Layout, low: Ints, high: Ints) -> Layout:
    starts = np.maximum(boxes.starts, low)
    return Layout(boxes.levels, starts, np.minimum(boxes.starts + boxes.shapes, high) - starts)


# Along one axis: where a part of a patch begins and ends, in the finest cells; the start of the
# patch's array, in its own cells; and the cells of the result that the part reaches into.
_Span = tuple[int, int, int, NDArray[np.intp]]


class _Means:
    """The cells of a result, as means over the valid cells that lie in them, by volume.

    `width` is that of a patch's cells and `fine` that of the result's, both in the finest cells.
    """

    def __init__(self, out: NDArray[Any], missing: float | None) -> None:
        self._out, self._missing = out, missing
        self._sums = np.zeros(out.shape, np.result_type(out, np.float64))
        self._volumes = np.zeros(out.shape)

    def add_finer(
        self, target: Any, values: NDArray[Any], spans: Sequence[_Span], width: int, fine: int
    ) -> None:
        values = values[tuple(slice(a // width - at, b // width - at) for a, b, at, _ in spans)]
        volumes = self._valid(values) * (width / fine) ** len(spans)
        both = np.stack([np.where(volumes, values, 0) * volumes, volumes])
        for axis, (low, high, _, cells) in enumerate(spans, 1):
            faces = np.maximum(np.arange(low - low % fine, high, fine) - low, 0) // width
            both = np.add.reduceat(both, faces, axis)
            if len(cells) < len(faces):
                both = both.take(cells - low // fine, axis)
        self._sums[target] += both[0]
        self._volumes[target] += both[1].real

    def add_coarser(
        self, target: Any, values: NDArray[Any], spans: Sequence[_Span], width: int, fine: int
    ) -> None:
        for axis, (_, _, start, cells) in enumerate(spans):
            values = values.take(cells // (width // fine) - start, axis)
        if not any(low % fine or high % fine for low, high, _, _ in spans):
            self._out[target] = values
            return
        shares = (  # finer patches have the rest of these cells
            (np.minimum(high, (cells + 1) * fine) - np.maximum(low, cells * fine)) / fine
            for low, high, _, cells in spans
        )
        volumes = self._valid(values) * math.prod(np.ix_(*shares))
        self._sums[target] += np.where(volumes, values, 0) * volumes
        self._volumes[target] += volumes

    def finish(self) -> None:
        if (reached := self._volumes > 0).any():
            means = self._sums[reached] / self._volumes[reached]
            self._out[reached] = means if self._out.dtype.kind in "fc" else np.rint(means)

    def _valid(self, values: NDArray[Any]) -> NDArray[np.float64]:
        if self._missing is None:
            return np.ones(values.shape)
        return valid_cells(values, self._missing).astype(np.float64)


class LevelPatchwork(Patchwork):
    """No model spans a level's grid, so its steps are rebuilt, a few at a time."""

    def __init__(self, assembler: Assembler, steps: range, cells: tuple[int, ...]) -> None:
        super().__init__(assembler, range(0), cells)
        self.steps, self._indices, self._assembler = len(steps), steps, assembler

    def __iter__(self) -> Iterator[Dense]:
        whole, missing = tuple(slice(0, n) for n in self.cells), self.definition.missing
        for block, _ in _variables(whole, whole, self.definition.variable_axis):
            axes = [range(side.start, side.stop) for side in block]
            stride = steps_at_once(math.prod(map(len, axes)))
            for at in range(0, self.steps, stride):
                values = self._assembler.read((self._indices[at : at + stride], *axes))
                valid = None if missing is None else valid_cells(values, missing)
                values = (values if valid is None else np.where(valid, values, 0)).astype(float)
                scale = _scale(values)
                yield Dense(slice(at, at + len(values)), block, scale, valid, values / scale)
