"""The time of each step over all the files, and the place of each run among the steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..conventions import base_name
from ..errors import InputError
from . import cf, roles
from .formats import Cursor
from .model import Array, Attrs, Report, Request, Run, listing, same

Placed = tuple[Run, Array]  # with the number of each of its steps
_LARGEST_EXACT = 2**53


@dataclass(frozen=True)
class Timeline:
    tracks: list[list[Placed]]
    fixed: list[Run]  # files without steps of their own, such as a grid's
    steps: int
    times: Array | None
    name: str
    attrs: Attrs
    absorbed: set[str]  # the variables and attributes that `times` stands for, without loss


def build(
    tracks: Sequence[Sequence[Run]], cursor: Cursor, request: Request, report: Report
) -> Timeline:
    tracks = [kept for track in tracks if (kept := [run for run in track if run.steps])]
    if not tracks:
        raise InputError("the input has no steps: its time axis is empty")
    moving = [t for t in tracks if len(t) > 1 or not t[0].is_step] or tracks
    fixed = [track[0] for track in tracks if track not in moving]
    clocks = _Clocks(moving, cursor, request, report)
    timed = [_ordered(track, clocks.of(track), report) for track in moving]
    lengths = [sum(run.steps for run in runs) for runs, _ in timed]
    known = [times for _, times in timed if times is not None]
    times: Array | None
    if len(known) == len(timed) and not all(np.array_equal(t, known[0]) for t in known):
        times, places = _interleave(known, moving)
    elif len(set(lengths)) == 1:
        times, places = known[0] if known else None, [np.arange(n) for n in lengths]
    else:
        counts = (f"{n} like {t[0].piece.path}" for n, t in zip(lengths, moving, strict=True))
        raise InputError(
            f"the files hold different variables and different numbers of steps "
            f"({listing(counts)}), with no times to align them by. Compress them apart, or choose "
            "with --var. For .npy and raw files, --var NAME joins them all into one field."
        )
    placed = [
        list(zip(runs, np.split(place, np.cumsum([run.steps for run in runs])), strict=False))
        for (runs, _), place in zip(timed, places, strict=True)
    ]
    steps = lengths[0] if times is None else len(times)
    timeline = Timeline(placed, fixed, steps, times, clocks.name, clocks.attrs, clocks.absorbed)
    return timeline if times is not None else replace(timeline, attrs={}, absorbed=set())


class _Clocks:
    """Reads times, all in the units of the first file, or of the archive being continued."""

    def __init__(
        self, tracks: Sequence[Sequence[Run]], cursor: Cursor, request: Request, report: Report
    ) -> None:
        self._cursor, self._report = cursor, report
        runs = [run for track in tracks for run in track]
        first = next((run for run in runs if run.clock), runs[0])
        self._own_name = first.time_dim or first.clock or "time"
        is_free = base_name(self._own_name) not in first.piece.variables
        self.name = base_name(self._own_name) if is_free else self._own_name
        self.attrs: Attrs = {}
        if first.clock:
            clock = first.piece.variables[first.clock]
            self.attrs = cf.unpacked_attrs(clock, np.dtype(np.float64), None)
        self.absorbed: set[str] = set()
        if "units" in self.attrs and "units" in request.stored_time_attrs:
            self.attrs.pop("calendar", None)
            self.attrs |= request.stored_time_attrs
        self._units = cf.Units.of(self.attrs)

    def of(self, track: Sequence[Run]) -> list[Array] | None:
        """Each run's times, if all have some."""
        if all(run.clock for run in track):
            return self._from_variables(track)
        if any(run.clock for run in track):
            lacking = next(run for run in track if not run.clock)
            self._report("warning", f"{lacking.piece.path} lacks times, so steps are numbered")
            return None
        if not all(run.is_step for run in track):
            return None
        listed = self._from_list(track)
        candidates = (listed, self._from_attributes(track), [run.piece.time for run in track])
        for times in candidates:
            if None not in times and len(set(times)) > (len(times) > 1):
                return [np.array([time], np.float64) for time in times]
        return None

    def _from_variables(self, track: Sequence[Run]) -> list[Array] | None:
        found, lossless = [], True
        for run in track:
            name = str(run.clock)
            clock = run.piece.variables[name]
            stored = self._cursor.read(clock).ravel()
            times = cf.decode(stored, clock, np.dtype(np.float64), np.nan)
            if not np.isfinite(times).all():
                self._report(
                    "warning",
                    f'"{name}" in {run.piece.path} has missing or infinite values, so steps are '
                    "numbered, and it is kept as a field",
                )
                return None
            what = f'"{name}" in {run.piece.path}'
            self._check_copies(run, name, stored)
            if change := cf.Units.of(clock.attrs).conversion(self._units, what):
                self._report("note", f'all times are converted to "{self._units.text}"')
                times = times * change[0] + change[1]
            lossless &= stored.dtype.kind == "f" or bool(np.abs(times).max() < _LARGEST_EXACT)
            found.append(times)
        if lossless:
            self.absorbed |= {str(run.clock) for run in track} & {self._own_name}
        return found

    def _check_copies(self, run: Run, clock: str, times: Array) -> None:
        """Each group may have a time coordinate of its own."""
        for name in run.axes.keys() - {clock}:
            variable = run.piece.variables[name]
            if variable.dims == (name,) and not same(self._cursor.read(variable), times):
                self._report(
                    "warning",
                    f'"{name}" differs from "{clock}", which gives the steps their times. It is '
                    "kept as a field. To give its group its own times, take it alone, with --var.",
                )

    def _from_list(self, track: Sequence[Run]) -> list[float | None]:
        """A file of numbered groups may list their times in one array, which its first step has."""
        times: list[Any] = [None] * len(track)
        for at, run in enumerate(track):
            for name, variable in run.piece.variables.items():
                if roles.names_time(name) and roles.is_vector(variable) and variable.size > 1:
                    count = sum(other.piece.path == run.piece.path for other in track)
                    if count == variable.size:
                        times[at : at + count] = self._cursor.read(variable).ravel().tolist()
                        self.name, self.attrs = name, variable.attrs
                        self.absorbed.add(name)
        return times

    def _from_attributes(self, track: Sequence[Run]) -> list[float | None]:
        times: list[float | None] = []
        for run in track:
            owners = (run.piece.attrs, *(v.attrs for v in run.piece.variables.values()))
            found = [
                (key, float(values[0]))
                for attrs in owners
                for key in attrs
                if roles.names_time(key) and len(values := cf.numbers(attrs, key)) == 1
                if np.isfinite(values[0])
            ]
            times.append(found[0][1] if found else None)
            if found and len(set(times[-2:])) > 1:
                self.absorbed.add(found[0][0])
        return times


def _ordered(
    track: Sequence[Run], times: list[Array] | None, report: Report
) -> tuple[Sequence[Run], Array | None]:
    """The runs in the order of their names, unless their times clearly give another."""
    if times is None:
        return track, None
    joined = np.concatenate(times)
    if _ascends(joined) or _ascends(-joined):
        return track, joined
    order = sorted(range(len(track)), key=lambda k: times[k][0])
    by_time = np.concatenate([times[k] for k in order])
    if _ascends(by_time):
        report("note", "the files are taken in the order of their times, not of their names")
        return [track[k] for k in order], by_time
    paths = [run.piece.path for run in track for _ in range(run.steps)]
    at = next(k for k, (a, b) in enumerate(pairwise(joined), 1) if b <= a)
    report(
        "warning",
        f"time goes from {joined[at - 1]:g} to {joined[at]:g} at step {at}, in {paths[at]}. All "
        "steps are kept, in the files' order. If the files are members of an ensemble or tiles of "
        "one grid, compress them apart.",
    )
    return track, joined


def _ascends(times: Array) -> bool:
    return bool((np.diff(times) > 0).all())


def _interleave(
    times: Sequence[Array], tracks: Sequence[Sequence[Run]]
) -> tuple[Array, list[Array]]:
    for own, track in zip(times, tracks, strict=True):
        if not _ascends(own):
            raise InputError(
                f"the times of {track[0].piece.path} and its like do not ascend, so they cannot be "
                "aligned with the other files'. Compress them apart, or choose with --var."
            )
    merged = np.unique(np.concatenate(times))
    return merged, [np.searchsorted(merged, own) for own in times]
