"""The files as one stream of steps."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np

from ..errors import InputError
from . import catalogue, cf, numbered, paths, selection, timeaxis, timeline, tracks
from .binary import UNNAMED
from .catalogue import Field, Part
from .formats import Cursor, detect
from .model import Array, Attrs, Piece, Report, Request, listing

_READ_AHEAD = 128 << 20  # bytes, for all the fields together
_LEAST_READ = 1 << 20
_MOST_OPEN = 64


class Source:
    """Every file's header is read and checked at once; the steps are read as they are asked for.

    Attributes:
        fields: the variables that change with time, text among them.
        statics: the others.
        times: of each step, or None if the files give none.
    """

    def __init__(
        self, inputs: Sequence[str | os.PathLike[str]], request: Request, report: Report
    ) -> None:
        self.paths = paths.expand(inputs, report)
        self._cursor = Cursor({path: detect(path, request) for path in self.paths}, request)
        try:
            pieces = selection.select(self._pieces(request, report), request)
            found = tracks.gather(pieces)
            if not found:
                raise InputError(f"there are no arrays in {listing(self.paths)}")
            runs = [timeaxis.settle(track, len(found) == 1, request, report) for track in found]
            line = timeline.build(runs, self._cursor, request, report)
            self.fields, self.statics = catalogue.build(line, self._cursor, request, report)
        except BaseException:
            self.close()
            raise
        self.times, self.time_name, self.time_attrs = line.times, line.name, line.attrs
        self.attrs = _common_attrs(pieces, line.absorbed, report)
        self._steps = line.steps
        # Any run's fields, or a merged piece's, may each be in a file of their own.
        side_by_side = {field.parts[0].variable.path for field in self.fields.values()}
        self._cursor.capacity = min(len(side_by_side), _MOST_OPEN)
        self._readers = {
            name: _FieldReader(field, self._cursor, line.steps, _READ_AHEAD // len(self.fields))
            for name, field in self.fields.items()
        }

    def __len__(self) -> int:
        return self._steps

    def read(self, name: str, step: int) -> Array | None:
        """A field's physical values, or None if the step lacks it. Steps are cheapest in order."""
        return self._readers[name].read(step)

    def read_static(self, name: str) -> Array:
        """As it is stored, since it keeps all its attributes."""
        return self._cursor.read(self.statics[name].variable)

    def close(self) -> None:
        self._cursor.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _pieces(self, request: Request, report: Report) -> list[Piece]:
        pieces = [piece for path in self.paths for piece in self._cursor.pieces(path, report)]
        bare: list[Path] = list(dict.fromkeys(p.path for p in pieces if UNNAMED in p.variables))
        names = paths.array_names(bare, request)
        split = []
        for piece in pieces:
            if piece.path in names:
                split.append(
                    replace(piece, variables={names[piece.path]: piece.variables[UNNAMED]})
                )
            else:  # the members of an unnamed compound array start with a slash
                variables = {name.lstrip("/"): v for name, v in piece.variables.items()}
                split += numbered.split(replace(piece, variables=variables), request, report)
        known = {name for piece in split for name in piece.variables}
        for name in request.time_axis.keys() - {""} - known:
            raise InputError(
                f'--time-axis names "{name}", but the input has: {listing(sorted(known))}'
            )
        return split


class _FieldReader:
    """Reads several steps at once where the file's layout makes one step cost as much."""

    def __init__(self, field: Field, cursor: Cursor, steps: int, budget: int) -> None:
        self._field, self._cursor, self._budget = field, cursor, budget
        self._part_at = np.full(steps, -1, np.int32)
        for number, part in reversed(list(enumerate(field.parts))):  # the first copy wins
            self._part_at[part.steps] = number
        self._held: tuple[Part, range, Array] | None = None

    def read(self, step: int) -> Array | None:
        if self._part_at[step] < 0:
            return None
        part = self._field.parts[self._part_at[step]]
        index = int(np.searchsorted(part.steps, step))
        if self._held is None or self._held[0] is not part or index not in self._held[1]:
            self._held = None  # freed before the next is read
            span = self._span(part, index)
            self._held = (
                part,
                span,
                self._cursor.read(part.variable, part.axis, slice(span.start, span.stop)),
            )
        _, span, values = self._held
        if part.axis is not None:
            values = np.moveaxis(values, part.axis, 0)[index - span.start, ...]
        if part.variable.is_text:
            return values
        values = cf.decode(values, part.variable, self._field.dtype, self._field.missing)
        if part.conversion:
            values = np.asarray(values * part.conversion[0] + part.conversion[1])
        return values

    def _span(self, part: Part, index: int) -> range:
        count, variable = len(part.steps), part.variable
        if part.axis is None:
            return range(count)
        size = max(math.prod(variable.step_shape(part.axis)) * variable.dtype.itemsize, 1)
        together = variable.chunks[part.axis] if variable.chunks else count if part.axis else 1
        length = max(
            1, min(together * max(_LEAST_READ // (together * size), 1), self._budget // size)
        )
        start = index // length * length
        return range(start, min(start + length, count))


def _common_attrs(pieces: Sequence[Piece], absorbed: set[str], report: Report) -> Attrs:
    attrs: Attrs = {}
    differing: dict[str, None] = {}
    for own in {id(piece.attrs): piece.attrs for piece in pieces}.values():
        for name, value in own.items():
            if name not in absorbed and repr(attrs.setdefault(name, value)) != repr(value):
                differing[name] = None
    if differing:
        report("note", f"where attributes differ, the first value is kept: {listing(differing)}")
    return attrs
