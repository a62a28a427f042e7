"""The files as one stream of steps."""

import heapq
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np

from ..errors import InputError
from . import catalogue, changes, openpmd, paths, roles, selection, tracks
from .binary import UNNAMED
from .formats import OpenFiles, detect
from .gaps import agree
from .model import Array, Attrs, Piece, Report, Request, listing, same
from .raw import TIME
from .steps import Batch, FieldReader
from .timing import axis, clocks, numbered, timeline

_READ_AHEAD = 128 << 20  # bytes, for all the fields together
_MOST_OPEN = 64


class Source:
    """Every file's header is read and checked at once; the steps are read as they are asked for.

    Attributes:
        fields: the variables that have a value at each step, text among them.
        statics: the others.
        times: of each step, or None if the files give none.
        guess: what was taken as the time axis, if that is only a guess.
    """

    def __init__(
        self, inputs: Sequence[str | os.PathLike[str]], request: Request, report: Report
    ) -> None:
        self.paths = paths.expand(inputs, report)
        self._cursor = OpenFiles({path: detect(path, request) for path in self.paths}, request)
        try:
            self._open(request, report)
        except BaseException:
            self.close()
            raise

    def __len__(self) -> int:
        return self._steps

    def batches(self, names: Iterable[str]) -> Iterator[Batch]:
        """All the steps of these fields, in the order in which the files hold them."""
        return _merged(self._readers[name].batches() for name in names)

    def read(self, name: str, step: int, *, mask_invalid: bool = True) -> Array | None:
        """A field's physical values, or None if the step lacks it. Steps are cheapest in order."""
        reader = self._readers[name]
        if not reader.has(step):
            return None
        return reader.batch(np.array([step]), mask_invalid=mask_invalid).values[0, ...]

    def read_box(self, name: str, steps: range, box: tuple[slice, ...]) -> Array:
        """A box of those of the steps that the field has, time first. Its strides are 1."""
        field = self.fields[name]
        shape = [len(range(size)[cut]) for size, cut in zip(field.shape, box, strict=True)]
        found = [batch.values for batch in self._readers[name].box(steps, box)]
        return np.concatenate([np.empty((0, *shape), field.dtype), *found])

    def read_static(self, name: str) -> Array:
        return self._cursor.read(self.statics[name].variable)

    def has_static(self, name: str, values: Array, attrs: Attrs) -> bool:
        """Whether the static array of that name means the same as these values."""
        return agree(self.read_static(name), self.statics[name].variable.attrs, values, attrs)

    def close(self) -> None:
        self._cursor.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _open(self, request: Request, report: Report) -> None:
        pieces = selection.select(self._pieces(request, report), request)
        found = tracks.gather(pieces)
        if not found:
            raise InputError(f"there are no arrays in {listing(self.paths)}")
        runs = [axis.settle(track, len(found) == 1, request, report) for track in found]
        line = timeline.build(runs, self._cursor, request, report)
        self.fields, self.statics = catalogue.build(line, self._cursor, request, report)
        self.guess = next((run.guess for track in runs for run in track if run.guess), None)
        self.times, self.time_name, self.time_attrs = line.times, line.name, line.attrs
        self.attrs = changes.first_values(pieces, line.time_attr, report)
        self._steps = line.steps
        if self.times is None and self._steps > 1 and not self._is_bare_numbers():
            report("note", "no times were found, so the steps are numbered")
        # Any run's fields, or a merged piece's, may each be in a file of their own.
        side_by_side = {field.parts[0].variable.path for field in self.fields.values()}
        self._cursor.capacity = min(len(side_by_side), _MOST_OPEN)
        budget = _READ_AHEAD // len(self.fields)
        self._readers = {
            name: FieldReader(name, field, self._cursor, line.steps, budget)
            for name, field in self.fields.items()
        }
        self._survey(request)
        for name in self.fields if request.survey_bytes is None else ():
            self._check_copies(name, report)

    def _check_copies(self, name: str, report: Report) -> None:
        """Files that lie side by side may each hold the field. The first copy is taken."""
        field, taken = self.fields[name], np.zeros(len(self), bool)
        for part in field.parts:
            if taken[part.steps].any():
                copy = FieldReader(name, replace(field, parts=[part]), self._cursor, len(self), 1)
                for step in part.steps[taken[part.steps], None]:
                    if not same(copy.batch(step).values, self._readers[name].batch(step).values):
                        where = f'"{name}" at step {step[0]} in {part.variable.path}'
                        report("warning", f"{where} differs from an earlier file's, which is kept")
                        return
            taken[part.steps] = True

    def _is_bare_numbers(self) -> bool:
        """Raw binary has no place for times, so nobody expects them."""
        return all(field.parts[0].run.piece.is_headerless for field in self.fields.values())

    def _pieces(self, request: Request, report: Report) -> list[Piece]:
        files = {path: self._file_pieces(path, report) for path in self.paths}
        bare = [path for path, pieces in files.items() if UNNAMED in pieces[0].variables]
        named = {path: own for path, own in files.items() if UNNAMED not in own[0].variables}
        for path, own in zip(
            named, numbered.split([*named.values()], request, report), strict=True
        ):
            files[path] = [clocks.with_time_from_table(piece, self._cursor) for piece in own]
        for path, name in paths.array_names(bare, request).items():
            files[path] = [_named(piece, name) for piece in files[path]]
        pieces = [piece for own in files.values() for piece in own]
        known = {name for piece in pieces for name in piece.variables}
        for name in request.time_axis.keys() - {""} - known:
            raise InputError(
                f'--time-axis names "{name}", but the input has: {listing(sorted(known))}'
            )
        openpmd.add_grids(pieces)
        return numbered.with_times_from_file_names(pieces)

    def _file_pieces(self, path: Path, report: Report) -> list[Piece]:
        pieces = self._cursor.pieces(path, report)
        if UNNAMED in pieces[0].variables:
            return pieces
        return [  # the members of an unnamed compound array start with a slash
            replace(piece, variables={name.lstrip("/"): v for name, v in piece.variables.items()})
            for piece in pieces
        ]

    def _survey(self, request: Request) -> None:
        """Read each field for as long as its values could still show that it must stay exact."""
        surveys = {
            name: roles.ValueSurvey(field.step, field.missing)
            for name, field in self.fields.items()
            if not field.exact and name not in request.stored and name not in request.compressed
        }

        share = math.inf if request.survey_bytes is None else request.survey_bytes
        share /= max(len(surveys), 1)
        unfinished = set(surveys)

        def while_open(name: str) -> Iterator[Batch]:
            batches, step = self._readers[name].batches(), self.fields[name].step
            left = share - step.size * step.dtype.itemsize
            while left >= 0 and surveys[name].is_open:
                if (batch := next(batches, None)) is None:
                    unfinished.remove(name)
                    return
                yield batch
                left -= batch.values.nbytes

        for batch in _merged(map(while_open, surveys)):
            surveys[batch.name].see(batch.values)
        for name, survey in surveys.items():
            if name not in unfinished and (role := survey.role()):
                exact = catalogue.kept_exact(name, self.fields[name], role, request)
                self.fields[name] = self._readers[name].field = exact


def _merged(fields: Iterable[Iterator[Batch]]) -> Iterator[Batch]:
    return heapq.merge(*fields, key=lambda batch: batch.steps[0])


def _named(piece: Piece, name: str) -> Piece:
    """The other arrays of a file without names are listed by what they add to its name."""
    variables = {key if key == TIME else name + key: v for key, v in piece.variables.items()}
    return replace(piece, variables=variables)
