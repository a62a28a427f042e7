"""Several archives as one run: its steps, its fields and its labels."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..archive import Archive, Field
from ..errors import DamagedError, InputError
from ..sinks.view import Box, View
from ..sources.selection import match
from ..store import FieldRecord, NoteRecord
from ..store.presence import name_steps
from .excerpts import box_of

Report = Callable[[str, str], None]  # takes "note" or "warning", and the message

_GIVING_MEANING = ("units", "calendar", "scale_factor", "add_offset")  # to the stored numbers


@dataclass(frozen=True, eq=False)
class Stretch:
    """The chosen steps that one source has of one field."""

    path: str
    field: Field
    rows: NDArray[np.intp]  # the field's indices
    steps: NDArray[np.intp]  # their numbers in the copy
    times: NDArray[np.float64]  # and their times there
    box: tuple[range, ...] | None

    @property
    def definition(self) -> FieldRecord:
        """As the source has it."""
        return self.field._stored.definition


@dataclass(frozen=True, eq=False)
class _Leg:
    """The chosen steps of one source."""

    path: str
    archive: Archive
    view: View
    steps: NDArray[np.intp]
    first: int  # the number of the first of them in the copy


class JoinedRun:
    """What is chosen of the sources, which follow one another in time.

    Attributes:
        total: how many steps they have together.
        times: of the chosen steps.
        fields: each chosen field's stretches, in order.
        notes: the labels and coordinates that go with them.
    """

    def __init__(
        self,
        sources: Sequence[tuple[str, Archive]],
        patterns: Sequence[str],
        steps: slice,
        box: Box,
        report: Report,
    ) -> None:
        known = {name: None for _, each in sources for name in (*each, *each.coords)}
        names = match(patterns, known, " and ".join(path for path, _ in sources))
        ordered = _in_order(sources, report)
        times = np.concatenate([own for _, _, own in ordered])
        chosen = np.arange(len(times))[steps]
        self.total, self.times = len(times), times[chosen]
        if not len(chosen):
            have = f"the steps run from 0 to {self.total - 1}" if self.total else "there are none"
            raise InputError(f"no step is chosen: {have}")
        if len(lost := chosen[np.isnan(self.times)]):
            raise DamagedError(f"the times of {name_steps(lost)} are lost. Choose other --steps.")
        legs, start = [], 0
        for path, archive, own in ordered:
            low, high = chosen.searchsorted([start, start + len(own)])
            present = [name for name in names if name in archive or name in archive.coords]
            if low < high and (present or not names):
                view = View(archive, present, slice(None), box)
                legs.append(_Leg(path, archive, view, chosen[low:high] - start, int(low)))
            start += len(own)
        self.fields = _stretches(legs, self.times)
        self.notes = _notes(legs, self.fields, len(chosen), report)


def _in_order(
    sources: Sequence[tuple[str, Archive]], report: Report
) -> list[tuple[str, Archive, NDArray[np.float64]]]:
    """Each source with the times that count. As after a restart, the later one wins an overlap."""
    timed = [(path, each, each.times) for path, each in sources if len(each.times)]
    if len(timed) < 2:
        return timed or [(*sources[0], sources[0][1].times)]
    if all(np.array_equal(times, np.arange(len(times))) for _, _, times in timed):
        report("note", "the steps are only numbered, so the sources are joined in the order given")
        starts = np.cumsum([0, *(len(times) for _, _, times in timed)])
        return [(*source[:2], source[2] + at) for source, at in zip(timed, starts, strict=False)]
    for (path, archive, _), (other, following, _) in pairwise(timed):
        _check_meaning("the time", path, archive.time_attrs, other, following.time_attrs)
    timed.sort(key=lambda source: source[2][0])
    ordered = []
    for (path, archive, times), (other, _, later) in pairwise(timed):
        kept = int(np.argmax(np.append(times >= later[0], True)))
        if not kept:
            raise InputError(
                f"{path} and {other} both start at time {later[0]:.12g}, so neither follows the "
                "other. Copy them one at a time."
            )
        if kept < len(times):
            report(
                "warning",
                f"{other} starts at time {later[0]:.12g}, and replaces the last "
                f"{len(times) - kept} of the {len(times)} steps of {path}, as a restart would",
            )
        ordered.append((path, archive, times[:kept]))
    return [*ordered, timed[-1]]


def _stretches(legs: Sequence[_Leg], times: NDArray[np.float64]) -> dict[str, list[Stretch]]:
    fields: dict[str, list[Stretch]] = {}
    for leg in legs:
        for item in leg.view.items.values():
            field = item.data
            if isinstance(field, Field) and len(
                rows := np.isin(field.steps, leg.steps).nonzero()[0]
            ):
                steps = leg.first + leg.steps.searchsorted(field.steps[rows])
                box = box_of(field, item.cuts[1:])
                stretch = Stretch(leg.path, field, rows, steps, times[steps], box)
                fields.setdefault(field.name, []).append(stretch)
    for stretches in fields.values():
        for earlier, later in pairwise(stretches):
            _check_same_field(earlier, later)
    return fields


def _check_same_field(earlier: Stretch, later: Stretch) -> None:
    what = f'field "{earlier.field.name}"'
    may_differ = ["bound"] if earlier.definition.mesh else ["bound", "foreign_layout"]
    keys = [key.name for key in dataclasses.fields(FieldRecord) if key.name not in may_differ]
    for key in ("exact", *keys):
        first, second = (str(getattr(each.definition, key)) for each in (earlier, later))
        if first != second:
            raise InputError(
                f"{what} has {key}={first} in {earlier.path}, but {key}={second} in {later.path}. "
                "Leave it out with --var, or keep these archives apart."
            )
    _check_meaning(what, earlier.path, earlier.field.attrs, later.path, later.field.attrs)


def _check_meaning(
    what: str, path: str, attrs: Mapping[str, Any], other: str, others: Mapping[str, Any]
) -> None:
    for key in _GIVING_MEANING:
        may_be_unsaid = key == "units" and not (key in attrs and key in others)
        if not may_be_unsaid and not np.array_equal(attrs.get(key, ""), others.get(key, "")):
            raise InputError(
                f"{what} has {key}={attrs.get(key)} in {path}, but {key}={others.get(key)} in "
                f"{other}, and copy changes no number. `tuckerstream compress` joins such files."
            )


def _notes(
    legs: Sequence[_Leg], fields: Mapping[str, Any], steps: int, report: Report
) -> list[NoteRecord]:
    """Where the sources' attributes differ, the later ones win, as in an append."""
    merged: dict[tuple[str, str], NoteRecord] = {}
    for leg in legs:
        for key, note in leg.archive._catalog.notes.items():
            if note.subject in ("archive", "time") or (
                note.subject == "field" and key[1] in fields
            ):
                earlier = merged.get(key, note)
                dims = earlier.dims if note.dims is None else note.dims
                merged[key] = dataclasses.replace(
                    note, dims=dims, attrs={**earlier.attrs, **note.attrs}
                )
    return [*merged.values(), *_coordinates(legs, steps, report)]


def _coordinates(legs: Sequence[_Leg], steps: int, report: Report) -> Iterator[NoteRecord]:
    found: dict[str, list[tuple[str, NoteRecord]]] = {}
    time_axes: dict[str, int] = {}
    for leg in legs:
        items = {id(item.data): item for item in leg.view.items.values()}
        for name, coordinate in leg.archive.coords.items():
            if item := items.get(id(coordinate.values)):
                [(_, values)] = item.batches()
                if leg.view.time_dim in item.dims:
                    time_axes[name] = item.dims.index(leg.view.time_dim)
                    values = values.take(leg.steps, time_axes[name])
                note = leg.archive._catalog.notes["coordinate", name]
                found.setdefault(name, []).append(
                    (leg.path, dataclasses.replace(note, values=values))
                )
    for name, versions in found.items():
        arrays = [np.asarray(note.values) for _, note in versions]
        path, note = versions[-1]
        if name not in time_axes:
            for (other, _), values in zip(versions, arrays, strict=True):
                if not np.array_equal(values, arrays[-1], equal_nan=values.dtype.kind in "fc"):
                    raise InputError(
                        f'coordinate "{name}" differs between {other} and {path}, and an archive '
                        "has one grid. Keep these archives apart."
                    )
            yield note
        elif sum(values.shape[time_axes[name]] for values in arrays) == steps:
            yield dataclasses.replace(note, values=np.concatenate(arrays, time_axes[name]))
        else:
            report("warning", f'coordinate "{name}" is left out: only some of the steps have it')
