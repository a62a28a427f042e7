"""What a choice of steps and a box needs of a field of patches, whose segments hold stacks."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import codec
from ..archive import Field
from ..archive.levels import LevelAssembler
from ..archive.patches import StoredWindows
from ..archive.selection import overlap
from ..codec.basics import Box, extents
from ..errors import InputError
from ..patches.record import StackPart, keep_box, keep_steps, pack_part
from ..store import FieldRecord
from ..store.catalog import StoredSegment
from ..store.records import Mesh
from .excerpts import Excerpt, Portion, portions, whole_box


class PlacedPiece(NamedTuple):
    """Cells of one brick that a patch has for some steps. Boxes leave out time."""

    steps: slice | None  # among those of the portion; None for all
    source: tuple[int | slice, ...]  # in the portion
    target: Box  # among the chosen cells


def windows(field: Field, rows: NDArray[np.intp], box: Sequence[range] | None) -> list[Portion]:
    """The chosen steps of the ranks' segments. Their table has only the chosen variables."""
    axis, found = field.variable_axis, []
    for portion in portions(field, rows, None):
        if box is None or axis is None:
            found.append(portion)
        elif pair := overlap(box[axis], portion.segment.label.start[1], 1):
            found.append(portion._replace(target=(*portion.target[:2], pair[0])))
    return found


def mesh_of_box(definition: FieldRecord, box: Sequence[range]) -> Mesh:
    mesh, sides = definition.mesh, spatial(definition, box)
    assert mesh is not None
    if any(len(side) > 1 and side.step > 1 for side in sides):
        raise InputError(
            f'field "{definition.name}" has patches, whose cells must stay side by side. Give '
            "--box no stride, or use decompress."
        )
    corners = [
        (low + side[0] * width, high - (cells - 1 - side[-1]) * width)
        for side, cells, width, low, high in zip(
            sides, mesh.shape, mesh.spacing(0), mesh.lower, mesh.upper, strict=True
        )
    ]
    lower, upper = zip(*corners, strict=True)
    return dataclasses.replace(mesh, shape=tuple(map(len, sides)), lower=lower, upper=upper)


def spatial(definition: FieldRecord, box: Sequence[range]) -> list[range]:
    """The box's sides along the axes of the mesh."""
    return [side for axis, side in enumerate(box) if axis != definition.variable_axis]


def excerpt(field: Field, window: Portion, box: Sequence[range] | None) -> Excerpt:
    """The window's stacks that have a chosen cell, and a layout record that says which count."""
    segment, definition = window.segment, window.segment.definition
    assert segment.mask is not None and definition.mesh is not None
    layout, positions = segment.mask.read(), np.arange(len(segment.indices))[window.source[0]]
    if len(positions) < len(segment.label.steps):
        layout = keep_steps(layout, positions.tolist())
    elif box is None:
        return Excerpt(segment.payload.read(), layout, ())
    if box is not None:
        start = [side[0] for side in spatial(definition, box)]
        layout = keep_box(layout, definition.mesh, start)
    parts = []
    for part, stack, steps, pieces in _chosen_parts(field, window, box):
        hull = slice(int(steps.inner[0]), int(steps.inner[-1]) + 1), *_bricks_of(part, pieces)
        shape = len(part.steps), *part.count
        payload = codec.trimmed(stack.payload.read(), shape, definition.dtype, hull)
        mask = None if stack.mask is None else stack.mask.read()
        parts.append(pack_part(part, payload, mask))
    return Excerpt(b"".join(parts), layout, ())


def placed_bricks(
    field: Field, rows: NDArray[np.intp], box: Sequence[range] | None
) -> Iterator[tuple[Portion, list[PlacedPiece]]]:
    """For a field on level 0 alone: the chosen steps of each stack, and where its cells belong."""
    definition, axis = field._stored.definition, field.variable_axis
    sides = spatial(definition, box or whole_box(field))
    for window in windows(field, rows, box):
        for part, stack, steps, pieces in _chosen_parts(field, window, box):
            # The filter decodes all of a portion, and a copy may have dropped the other bricks.
            placed, bricks = [], _bricks_of(part, pieces)
            for first, end, corner, start, shape in pieces:
                pairs = list(filter(None, map(overlap, sides, start, shape)))
                if len(pairs) == len(sides):
                    target = [place for place, _ in pairs]
                    if axis is not None:
                        target.insert(axis, window.target[2])
                    source = map(_moved, (own for _, own in pairs), corner[1:])
                    life = None if end - first == len(steps.inner) else slice(first, end)
                    brick = corner[0] - bricks[0].start
                    placed.append(PlacedPiece(life, (brick, *source), tuple(target)))
            first = window.target[0].start + steps.first
            block = tuple(slice(0, count) for count in extents(bricks))
            target = [slice(first, first + len(steps.inner)), *block]
            if placed:
                yield Portion(stack, tuple(target), (steps.inner, *bricks)), placed


class _ChosenSteps(NamedTuple):
    """Those of a part of a stack."""

    first: int  # among the window's chosen steps
    inner: NDArray[np.intp]  # their positions in the part


# Its first and its end among the part's chosen steps; its corner in the part, with the brick
# first; and its start and shape on its level.
_Piece = tuple[int, int, list[int], list[int], list[int]]


def _chosen_parts(
    field: Field, window: Portion, box: Sequence[range] | None
) -> Iterator[tuple[StackPart, StoredSegment, _ChosenSteps, list[_Piece]]]:
    """The parts of the window's stacks that have a chosen cell, with the pieces that have those."""
    opened, definition = _opened(field), window.segment.definition
    record, mesh = opened.layout(window.segment), definition.mesh
    assert mesh is not None
    kept = np.array(record.kept or range(len(window.segment.label.steps)))[window.source[0]]
    sides = spatial(definition, box or whole_box(field))
    corners = np.array([(side[0], side[-1] + 1) for side in sides]).T
    for part, segment in opened.parts(window.segment):
        first, end = kept.searchsorted([part.steps.start, part.steps.stop]).tolist()
        steps, stack = kept[first:end], record.stacks[part.stack]
        boxes, births, deaths = stack.pieces
        births, deaths = steps.searchsorted(births), steps.searchsorted(deaths)
        # Each piece's box in the part, with the brick first, and then on its level of the mesh.
        ends = stack.corners + np.column_stack([np.ones(len(boxes), int), boxes.shapes])
        lows = np.maximum(stack.corners, part.start)
        shapes = np.minimum(ends, np.add(part.start, part.count)) - lows
        starts = boxes.starts + (lows - stack.corners)[:, 1:] - record.shifts(boxes.levels, mesh)
        low, high = (np.outer(mesh.ratio**boxes.levels, corner) for corner in corners)
        meets = ((starts < high) & (starts + shapes[:, 1:] > low)).all(axis=1)
        chosen = meets & (shapes > 0).all(axis=1) & (births < deaths)
        if chosen.any():
            columns = births, deaths, lows - part.start, starts, shapes[:, 1:]
            pieces = list(zip(*(column[chosen].tolist() for column in columns), strict=True))
            yield part, segment, _ChosenSteps(first, steps - part.steps.start), pieces


def _bricks_of(part: StackPart, pieces: Sequence[_Piece]) -> Box:
    """The run of whole bricks in the part that has all these pieces."""
    bricks = [corner[0] for _, _, corner, _, _ in pieces]
    return slice(min(bricks), max(bricks) + 1), *(slice(0, count) for count in part.count[1:])


def _opened(field: Field) -> StoredWindows:
    assert isinstance(field._assembler, LevelAssembler)
    return field._assembler.windows


def _moved(cells: slice | NDArray[np.intp], by: int) -> slice:
    assert isinstance(cells, slice)
    return slice(cells.start + by, cells.stop + by, cells.step)
