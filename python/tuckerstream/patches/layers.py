"""`layer_axis` for patches: a layer is one index along that axis, on one level."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..store.records import FieldRecord
from ..track import StreamSpec
from ..track.kept import kept_stream
from ..track.kept_layers import LayerSizes
from . import _patches
from .layout import Ints, Layout, places_of


class LayerAllowances(NamedTuple):
    """What each layer may lose in one step of one variable, over all ranks."""

    keys: Ints  # ascending
    table: NDArray[np.float64]  # as `Bound.layer_allowances` gives it

    def of(self, keys: Ints) -> NDArray[np.float64]:
        """The allowances of these layers. An unknown one is all filler, and gets another's."""
        return self.table[:, self.keys.searchsorted(keys).clip(max=len(self.keys) - 1)]


def stack_axes(field: FieldRecord) -> tuple[int, ...]:
    """The axes of a stack that tell its planes apart, each of which is part of one layer."""
    layers, variables = field.layer_axis, field.variable_axis
    if layers is None:
        return ()
    return 0, 1 + layers - (variables is not None and variables < layers)


def layer_keys(field: FieldRecord, boxes: Layout) -> Ints:
    """The layer of each plane of each box. The levels' layers are numbered one after another."""
    assert field.mesh
    axis, ratio = stack_axes(field)[1] - 1, field.mesh.ratio
    firsts = field.mesh.shape[axis] * ((ratio**boxes.levels - 1) // (ratio - 1))
    counts = boxes.shapes[:, axis]
    before = counts.cumsum() - counts
    return np.repeat(firsts + boxes.starts[:, axis] - before, counts) + np.arange(counts.sum())


def measure_planes(
    field: FieldRecord, layout: Layout, offsets: Ints, cells: NDArray[Any]
) -> tuple[LayerSizes, Ints]:
    """The size of each plane of each patch, and its layer."""
    sizes, keys = [np.empty((4, 0))], [np.empty(0, np.int64)]
    for rows, stack in _by_shape(layout, offsets, cells):
        spec = StreamSpec(stack.shape, field.dtype, field.bound, field.missing)
        sizes.append(kept_stream(spec, stack_axes(field)).measure(stack).sizes)
        keys.append(layer_keys(field, layout[rows]))
    return LayerSizes(*np.hstack(sizes)), np.concatenate(keys)


def _by_shape(
    layout: Layout, offsets: Ints, cells: NDArray[Any]
) -> Iterator[tuple[NDArray[np.intp], NDArray[Any]]]:
    """The patches of each shape, stacked."""
    for shape in np.unique(layout.shapes, axis=0):
        rows = np.flatnonzero((layout.shapes == shape).all(axis=1))
        stack, shapes = np.empty((len(rows), *shape), cells.dtype), layout.shapes[rows]
        targets = places_of(np.arange(len(rows)) * shape.prod(), shapes)
        _patches.copy_boxes(cells, places_of(offsets[rows], shapes), stack, targets, shapes)
        yield rows, stack
