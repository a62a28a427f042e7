"""The time of each step, from wherever a file keeps it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any

import numpy as np

from ...conventions import TIME_TYPE, base_name, group_of
from .. import cf, marks
from ..formats import OpenFiles
from ..gaps import physical
from ..model import Array, Attrs, Piece, Report, Request, Run, same, text

_LARGEST_EXACT = 2**53  # of the integers in a float64
_LONGEST_TABLE = 10_000
_DATE_UNITS = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}
# Each step's time or None, the axis's name and attributes, and the list or attribute that has them.
_Found = tuple[list[Any], str, Attrs, str | None]


def in_attributes(piece: Piece) -> dict[str, Any]:
    """The numbers in attributes that are named as time: the file's first, then its variables'."""
    found: dict[str, Any] = {}
    for attrs in (piece.attrs, *(variable.attrs for variable in piece.variables.values())):
        for key in filter(marks.names_time, attrs):
            values = cf.numbers(attrs, key)
            if len(values) == 1 and np.isrealobj(values[0]) and np.isfinite(values[0]):
                found.setdefault(key, values[0])
    return found


def with_time_from_table(piece: Piece, cursor: OpenFiles) -> Piece:
    """A table is a list of names, and the one list of floats in its group that is as long."""
    for name, labels in piece.variables.items():
        if not (labels.is_text and len(labels.shape) == 1 and labels.size <= _LONGEST_TABLE):
            continue
        columns = [
            variable
            for other, variable in piece.variables.items()
            if variable.dtype.kind == "f" and variable.shape == labels.shape
            if group_of(other) == group_of(name) and variable.dims == labels.dims
        ]
        for row, label in enumerate(cursor.read(labels) if len(columns) == 1 else ()):
            if marks.names_time(text(label).strip()):
                time = cursor.read(columns[0])[row]
                return replace(piece, time=time) if np.isfinite(time) else piece
    return piece


class Clocks:
    """Reads times, all in the units of the first file, or of the archive being continued.

    Attributes:
        name, attrs: of the time axis.
        absorbed, time_attr: the variables and the attribute that the times stand for, exactly.
    """

    def __init__(
        self, tracks: Sequence[Sequence[Run]], cursor: OpenFiles, request: Request, report: Report
    ) -> None:
        self._cursor, self._report = cursor, report
        runs = [run for track in tracks for run in track]
        first = next((run for run in runs if run.clock), runs[0])
        self._own_name = first.time_dim or first.clock or "time"
        is_free = base_name(self._own_name) not in first.piece.variables
        self.name = base_name(self._own_name) if is_free else self._own_name
        self.attrs = dict(first.piece.variables[first.clock].attrs) if first.clock else {}
        self.absorbed: set[str] = set()
        self.time_attr: str | None = None
        if "units" in self.attrs and "units" in request.stored_time_attrs:
            self.attrs.pop("calendar", None)
            self.attrs |= request.stored_time_attrs
        self._units = cf.CfUnits.of(self.attrs)

    def of(self, track: Sequence[Run]) -> list[Array] | None:
        """Each run's times, if all have some."""
        if any(run.is_clock_doubtful for run in track) and not self._is_borne_out(track):
            return None
        lacking = [run for run in track if not run.clock]
        if lacking and len(lacking) < len(track):
            self._report("warning", f"{lacking[0].piece.path} lacks times, so steps are numbered")
            return None
        found = None if lacking else self._from_variables(track)
        if not all(run.is_step for run in track) or (found and _differ(np.concatenate(found))):
            return found
        for times, name, attrs, origin in self._elsewhere(track):
            if not any(time is None for time in times) and _differ(times):
                self.name, self.attrs = name, attrs | _type_of(times)
                self.absorbed.discard(self._own_name)
                if origin in track[0].piece.variables and origin == name:
                    self.absorbed.add(name)
                else:
                    self.time_attr = origin
                return [np.array([time], np.float64) for time in times]
        clock = str(track[0].clock)
        if found and (
            marks.names_time(clock) or marks.declares_time(track[0].piece.variables[clock])
        ):
            return found  # all the same, which is worth the warning that follows
        return None

    def _is_borne_out(self, track: Sequence[Run]) -> bool:
        """A list that merely mentions time is the time if it rises in every file."""
        lists = (self._cursor.read(run.piece.variables[run.clock]) for run in track if run.clock)
        if not all((times[1:] > times[:-1]).all() for times in lists):
            return False
        name = next(run.clock for run in track if run.clock)
        self._report("note", f'"{name}" is taken as the time')
        return True

    def _from_variables(self, track: Sequence[Run]) -> list[Array] | None:
        found, types, lossless = [], set(), True
        for run in track:
            name = str(run.clock)
            clock = run.piece.variables[name]
            stored = self._cursor.read(clock).ravel()
            # Long doubles keep apart the nanoseconds that are the same time in a float64.
            times = np.where(stored == clock.default_fill, np.nan, physical(stored, clock.attrs))
            times = np.where(np.isnan(times), np.nan, stored.astype(np.longdouble))
            what = f'"{name}" in {run.piece.path}'
            if not np.isfinite(times).all():
                self._report(
                    "warning",
                    f"{what} has missing or infinite values, so steps are numbered, and it is kept "
                    "as a field",
                )
                return None
            self._check_copies(run, name, stored)
            if change := cf.CfUnits.of(clock.attrs).conversion(self._units, what):
                self._report("note", f'all times are converted to "{self._units.text}"')
                times = times.astype(np.float64) * change[0] + change[1]
            lossless &= stored.dtype.kind == "f" or bool(np.abs(times).max() < _LARGEST_EXACT)
            types.add(stored.dtype)
            found.append(times)
        if lossless:
            self.absorbed |= {str(run.clock) for run in track} & {self._own_name}
            self.attrs = self.attrs | _type_of([dtype.type(0) for dtype in types])
        return found

    def _check_copies(self, run: Run, clock: str, times: Array) -> None:
        """Each group may have a time coordinate of its own."""
        for name in run.axes.keys() - {clock}:
            variable = run.piece.variables[name]
            is_copy = variable.dims == (name,) and base_name(name) == base_name(clock)
            if is_copy and not same(self._cursor.read(variable), times):
                self._report(
                    "warning",
                    f'"{name}" differs from "{clock}", which gives the steps their times. It is '
                    "kept as a field. To give its group its own times, take it alone, with --var.",
                )

    def _elsewhere(self, track: Sequence[Run]) -> Iterator[_Found]:
        """The candidates for single steps."""
        yield self._from_list(track)
        name = "time" if track[0].clock else self.name
        if name in track[0].piece.variables:
            name = "step_time"
        each = [in_attributes(run.piece) for run in track]
        for key in each[0]:
            times = [each[0][key]]
            for before, run, found in zip(track, track[1:], each[1:], strict=False):
                # A BP step lists only the attributes that have changed.
                is_unchanged = run.piece.path == before.piece.path and run.piece.number is None
                times.append(found.get(key, times[-1] if is_unchanged else None))
            yield times, name, {}, key if len(track) > 1 else None
        yield [run.piece.time for run in track], name, {}, None
        hinted = dict(_rising_attributes([run.piece.attrs for run in track]))
        if len(hinted) == 1:
            ((key, (times, attrs)),) = hinted.items()
            self._report("note", f'the attribute "{key}" is taken as the time')
            yield times, name, attrs, key
        numbers = [run.piece.number for run in track]
        if len(track) > 1 and None not in numbers and _differ(numbers):
            self._report("note", "no other times were found, so each is the number in the name")
        yield numbers, name, {}, None

    def _from_list(self, track: Sequence[Run]) -> _Found:
        """A file of numbered groups may list their times in one array, which its first step has."""
        times: list[Any] = [None] * len(track)
        found: tuple[str, Attrs, str | None] = ("", {}, None)
        counts = Counter(run.piece.path for run in track)
        for at, run in enumerate(track):
            for name, variable in run.piece.variables.items():
                is_list = marks.names_time(name) and marks.is_vector(variable)
                if is_list and variable.size == counts[run.piece.path] > 1:
                    times[at : at + variable.size] = self._cursor.read(variable).ravel()
                    found = name, variable.attrs, name
        return times, *found


def _rising_attributes(steps: Sequence[Attrs]) -> Iterator[tuple[str, tuple[list[Any], Attrs]]]:
    """Those that mention time and rise from each step to the next, with their values and units."""
    for key in filter(marks.mentions_time, steps[0] if len(steps) > 1 else ()):
        numbers = [cf.numbers(attrs, key) for attrs in steps]
        are_numbers = all(len(own) == 1 and np.isrealobj(own[0]) for own in numbers)
        times = [own[0] for own in numbers] if are_numbers else [_date(a.get(key)) for a in steps]
        if np.isfinite(times).all() and all(a < b for a, b in pairwise(times)):
            yield key, (times, {} if are_numbers else _DATE_UNITS)


def _date(value: Any) -> float:
    """A date in ISO 8601, in _DATE_UNITS, or NaN. Without a time zone, it is in UTC."""
    with suppress(ValueError):
        date = datetime.fromisoformat(str(value).strip())
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    return np.nan


def _differ(times: Sequence[Any] | Array) -> bool:
    """A number that all steps share is not their time."""
    return len(times) == 1 or len(set(times)) > 1


def _type_of(times: Sequence[Any]) -> Attrs:
    dtype = np.result_type(*{np.asarray(time).dtype for time in times})
    return {} if dtype == np.float64 else {TIME_TYPE: dtype.name}
