"""What is wrong with a mesh, with a patch, or with the patches of a step together."""

import math
import numbers
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, InputTypeError
from ..patches.layout import Ints, first_hole, first_overlap, from_table
from ..store.records import MESH_AXES, FieldRecord, Mesh
from ..store.wire import MAX_CELLS
from .blocks import integers
from .refusal import Refusal
from .wording import Wording


def as_mesh(shape: Any, lower: Any, upper: Any, ratio: Any, wording: Wording) -> Mesh:
    try:
        shape = integers(shape, "shape")
    except Refusal as refusal:
        raise InputTypeError(f"the mesh's {refusal.cause}. {refusal.remedy}") from None
    if not 0 < len(shape) <= MESH_AXES or min(shape) < 1 or math.prod(shape) > MAX_CELLS:
        raise InputError(
            f"a mesh cannot have the shape {wording.shape(shape)}. Give the cells of level 0 "
            "along each of its one to three axes."
        )
    if not isinstance(ratio, numbers.Integral) or not 2 <= int(ratio) <= MAX_CELLS:
        raise InputError(
            f"ratio={ratio!r} does not refine. Give one integer for all levels, 2 or more. Where "
            "levels differ in it, as by 2 and by 4, give 2 and leave a level out."
        )
    low = (0.0,) * len(shape) if lower is None else _corner(lower, "lower", len(shape))
    high = tuple(map(operator.add, low, shape))
    high = high if upper is None else _corner(upper, "upper", len(shape))
    if not all(0 < b - a < math.inf for a, b in zip(low, high, strict=True)):
        raise InputError(
            f"the mesh's corners are lower={wording.shape(low)} and upper={wording.shape(high)}. "
            "Give finite ones, with the upper one larger along every axis."
        )
    return Mesh(shape, low, high, int(ratio))


def _corner(values: Any, what: str, axes: int) -> tuple[float, ...]:
    try:
        corner = np.array(values, np.float64)
    except (TypeError, ValueError):
        corner = np.zeros(0)
    if corner.shape != (axes,):
        raise InputError(
            f"{what}={values!r} is not a corner. Give a number for each of {axes} axes."
        )
    return tuple(corner.tolist())


def describe_mesh(mesh: Mesh, wording: Wording) -> str:
    shape, lower, upper = map(wording.shape, (mesh.shape, mesh.lower, mesh.upper))
    return f"{shape} cells from {lower} to {upper} with ratio {mesh.ratio}"


def step_shape(
    mesh: Mesh, patch: tuple[int, ...], axis: int | None, wording: Wording
) -> tuple[int, ...]:
    """A field's shape on level 0, from that of a `patch`. `axis` is its `variable_axis`."""
    if len(patch) != len(mesh.shape) + (axis is not None):
        raise Refusal(
            f"its shape is {wording.shape(patch)}, and the mesh's {wording.shape(mesh.shape)}",
            "A patch has the mesh's axes, and one more if variable_axis is set.",
        )
    if axis is None or not -len(patch) <= axis < len(patch):  # the field's definition refuses that
        return (*mesh.shape, *patch[len(mesh.shape) :])
    axis %= len(patch)
    return (*mesh.shape[:axis], patch[axis], *mesh.shape[axis:])


def place_patch(
    field: FieldRecord, shape: tuple[int, ...], start: Any, level: Any, wording: Wording
) -> tuple[tuple[int, ...], int]:
    """Check that a patch lies on the mesh. Returns its start on the mesh, and its level."""
    assert field.mesh
    mesh, axis, start = field.mesh, field.variable_axis, integers(start, "start")
    if not isinstance(level, numbers.Integral) or not 0 <= int(level) < mesh._most_levels:
        raise Refusal(
            f"level={level!r} is not a level of this mesh",
            f"Give an integer from 0 to {mesh._most_levels - 1}.",
        )
    if axis is not None:
        if len(start) == len(shape):
            if start[axis]:
                remedy = f"Give {int(wording.fortran)} there: each patch has all variables."
                raise Refusal("it does not start at the first variable", remedy)
            start = start[:axis] + start[axis + 1 :]
        shape = shape[:axis] + shape[axis + 1 :]
    cells = mesh.shape_at(int(level))
    if len(start) != len(cells):
        raise Refusal(
            f"its start has {len(start)} entries",
            f"Give one for each of the mesh's {len(cells)} axes.",
        )
    if any(at < 0 or at + n > end for at, n, end in zip(start, shape, cells, strict=True)):
        raise Refusal(
            f"with its shape {wording.shape(shape)}, it reaches outside the level's "
            f"{wording.shape(cells)} cells",
            "Count the start in the cells of its own level, and leave ghost cells out.",
        )
    return start, int(level)


def first_bad_cell(values: NDArray[Any], missing: float | None) -> tuple[int, ...] | None:
    """The index of the first cell that is neither finite nor missing."""
    bad = ~np.isfinite(values)
    if missing is not None:
        bad &= ~np.isnan(values) if math.isnan(missing) else values != missing
    return tuple(np.argwhere(bad)[0].tolist()) if bad.any() else None


def layout_fault(field: FieldRecord, tables: Sequence[Ints], wording: Wording) -> Refusal | None:
    """An overlap within a level, or a hole. There is a table of patches for each rank."""
    assert field.mesh
    layout, ends = from_table(np.concatenate(tables)), np.cumsum(list(map(len, tables)))

    def named(row: int) -> str:
        rank = f" of rank {ends.searchsorted(row, 'right')}" * (len(tables) > 1)
        start, shape = layout.starts[row].tolist(), layout.shapes[row].tolist()
        return f"the one{rank} at {wording.index(start)} with shape {wording.shape(shape)}"

    if pair := first_overlap(layout, field.mesh):
        return Refusal(
            f"two patches of level {layout.levels[pair[0]]} overlap, {named(pair[0])} and "
            f"{named(pair[1])}",
            "Put each patch once, and leave ghost cells and shared faces out.",
        )
    if field.missing is None and (hole := first_hole(layout, field.mesh)):
        remedy = "Cover the whole mesh, or set missing to the value that holes read as."
        if hole[0] and 1 in field.mesh.shape:
            remedy = "Every axis is refined, so leave the axis of one cell out of mesh and patches."
        cause = f"the patches leave a hole at index {wording.index(hole[1])} of level {hole[0]}"
        return Refusal(cause, remedy)
    return None
