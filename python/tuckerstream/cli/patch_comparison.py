"""A step of a field's patches beside those of the snapshot that it was made from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..archive import Field
from ..archive.patches import Patch
from ..bound import Bound
from ..sources.model import Array
from .deviation import Deviation, Rows, largest, measure
from .patch_measures import layers_of, side_by_side


def patch_deviation(
    given: Sequence[Patch], read: Sequence[Array], field: Field, bound: Bound
) -> Deviation:
    """The bounds hold on the cells of all the levels together, or else on each layer of a level.

    A sum holds on each level too.
    """
    axis, layered = field.variable_axis, field.layer_axis is not None
    rows = Rows(field.exact, field.missing, None if axis is None else 0)
    cells = side_by_side([patch.values for patch in given], axis), side_by_side(read, axis)
    found = [] if layered else measure(cells[0][None], cells[1][None], rows, bound)
    if layered or bound.keep_sum:
        for (level, index), own in layers_of(given, axis, field.layer_axis).items():
            original, decoded = (each[None, :, own] for each in cells)
            (part,) = measure(original, decoded, rows, bound if layered else Bound(keep_sum=True))
            where = f"on level {level}" + f", layer {index}" * layered
            if layered or part.fault:
                found.append(replace(part, fault=part.fault and f"{where}, {part.fault}"))
    return largest(found)


def stored_like(field: Field, row: int, given: Sequence[Patch]) -> list[Array] | None:
    """The archive's cells for each of these patches, or None if its levels have other sizes."""
    layout = field.layout(row)
    shapes = [_mesh_shape(patch, field) for patch in given]
    cells = np.bincount([patch.level for patch in given], np.prod(shapes, axis=1))
    if not np.array_equal(cells, np.bincount(layout.levels, layout.shapes.prod(axis=1))):
        return None
    places = [[p.level, *p.start, *shape] for p, shape in zip(given, shapes, strict=True)]
    if np.array_equal(places, np.column_stack([layout.levels, layout.starts, layout.shapes])):
        return [patch.values for patch in field.patches(row)]
    # A solver may have put the same cells as other boxes than it wrote to its files.
    stored = []
    for patch, shape in zip(given, shapes, strict=True):
        box = [slice(at, at + n) for at, n in zip(patch.start, shape, strict=True)]
        if field.variable_axis is not None:
            box.insert(field.variable_axis, slice(None))
        stored.append(field.at_level(patch.level)[row, *box])
    return stored


def _mesh_shape(patch: Patch, field: Field) -> list[int]:
    return [n for axis, n in enumerate(patch.values.shape) if axis != field.variable_axis]
