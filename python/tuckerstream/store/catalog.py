"""What an archive holds, put together from all its sessions and parts."""

import math
import os
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..errors import StorageError
from .encoding import SegmentLabel
from .frames import Blob
from .history import Chapter, find_parts, read_history
from .presence import UNKNOWN, name_steps, number_steps
from .records import FieldRecord, NoteRecord


@dataclass(frozen=True, eq=False)
class StoredSegment:
    """A segment that still counts. A restart may have cut off its later steps."""

    definition: FieldRecord  # as of its own session
    label: SegmentLabel
    indices: range  # of the field; they are the label's first steps
    payload: Blob
    mask: Blob | None
    nbytes: int


@dataclass(frozen=True, eq=False)
class StoredField:
    definition: FieldRecord  # the latest, with the loosest tolerances of any session
    steps: NDArray[np.int64]  # the archive's step number at each index; UNKNOWN only after damage
    segments: tuple[StoredSegment, ...]


@dataclass(frozen=True, eq=False)
class Catalog:
    """A snapshot: what a writer commits later does not show in it."""

    path: str
    times: NDArray[np.float64]  # NaN where lost
    counted: bool  # False if further steps may have been lost without a trace
    sessions: int
    fields: dict[str, StoredField]
    notes: dict[tuple[str, str], NoteRecord]  # by subject and name; time's is under ("time", "")
    containers: dict[str, int]  # each BP5 directory, and how many bytes of its data.0 count
    nbytes: int
    damage: tuple[str, ...]


def read_catalog(path: str) -> Catalog:
    """Scans the archive at the absolute `path`. Damage is listed where the rest can be trusted."""
    ids = find_parts(path)
    if not ids:
        raise StorageError(
            f"{path} holds no archive yet: it is empty, or its writer has not finished opening it"
        )
    chapters = read_history(path, ids)
    parts = [part for chapter in chapters for part in chapter.parts]
    damage = [message for part in parts for message in part.damage]
    times = np.full(chapters[-1].end, np.nan)
    listed = np.zeros(len(times), bool)
    present: dict[str, NDArray[np.bool_]] = defaultdict(lambda: np.zeros(len(times), bool))
    for chapter in chapters:
        for record in (record for part in chapter.parts for record in part.steps):
            if chapter.first <= record.first < chapter.end:
                count = min(len(record.times), chapter.end - record.first)
                span = slice(record.first, record.first + count)
                times[span], listed[span] = record.times[:count], True
                for name, flags in record.present.items():
                    present[name][span] = flags[:count]
    if not listed.all():
        damage.append(f"the times of {name_steps(np.flatnonzero(~listed))} are lost")
    if not chapters[-1].counted:
        damage.append(f"any steps from {len(times)} on are lost")

    fields = {}
    definitions, segments = _gather(chapters)
    for name in {**definitions, **present, **segments}:
        steps = _number(name, chapters, present[name], listed, segments[name])
        if len(steps) and name in definitions:
            fields[name] = _place(definitions[name], steps, segments[name])
            damage += _holes(fields[name])
        elif len(steps):
            damage.append(f'field "{name}" is lost, with its definition')
    return Catalog(
        path=path,
        times=times,
        counted=chapters[-1].counted,
        sessions=len(chapters),
        fields=fields,
        notes=_merge_notes([note for part in parts for note in part.notes]),
        containers={p.id.directory(path): p.data_bytes for p in parts if p.data_bytes},
        nbytes=sum(_file_sizes(path)),
        damage=tuple(damage),
    )


def _gather(
    chapters: list[Chapter],
) -> tuple[dict[str, FieldRecord], dict[str, list[StoredSegment]]]:
    """Each field's definition, and its segments, whose indices count from 0 until placed."""
    definitions: dict[str, FieldRecord] = {}
    segments: dict[str, list[StoredSegment]] = defaultdict(list)
    for chapter in (chapter for chapter in chapters if chapter.first < chapter.end):
        for part in chapter.parts:
            definitions.update(part.fields)
        for part in chapter.parts:
            unpaid = dict(part.masks)  # a shared mask counts towards its first segment's size
            for label, found in part.segments:
                kept = bisect_left(label.steps, chapter.end)
                definition, mask = definitions.get(label.field), part.masks.get(label.mask)
                usable = mask is not None or not label.mask
                if kept and label.steps[0] >= chapter.first and definition and usable:
                    size = found.end - found.start
                    size += unpaid.pop(label.mask).size if label.mask in unpaid else 0
                    segments[label.field].append(
                        StoredSegment(definition, label, range(kept), found.payload, mask, size)
                    )
    return definitions, segments


def _number(
    name: str,
    chapters: list[Chapter],
    present: NDArray[np.bool_],
    listed: NDArray[np.bool_],
    segments: list[StoredSegment],
) -> NDArray[np.int64]:
    unsure = ~listed
    counts: dict[int, int] = {}
    if unsure.any():
        for segment in segments:
            # A segment has every step of its field from its first to its last.
            steps = segment.label.steps[: len(segment.indices)]
            present[np.asarray(steps)] = True
            unsure[steps[0] : steps[-1] + 1] = False
        for chapter in chapters:
            for part in (part for part in chapter.parts if not part.id.writer):
                for state in filter(None, (part.opening, part.state)):
                    before, total = state.tallies.get(name, (0, 0))
                    pairs = (state.first, before), (state.listed, total)
                    counts.update(pair for pair in pairs if pair[0] <= chapter.end)
    return number_steps(present, unsure, counts)


def _place(
    definition: FieldRecord, steps: NDArray[np.int64], segments: list[StoredSegment]
) -> StoredField:
    """Gives each segment its indices. One that does not fit the field is as good as lost."""
    known = np.flatnonzero(steps != UNKNOWN)
    numbers = steps[known]
    placed = []
    for segment in segments:
        own, label = segment.definition, segment.label
        kept = label.steps[: len(segment.indices)]
        at = int(np.searchsorted(numbers, kept[0]))
        if (
            np.array_equal(numbers[at : at + len(kept)], kept)
            and known[at + len(kept) - 1] - known[at] == len(kept) - 1
            and own.dtype == definition.dtype
            and definition.shape in (None, label.shape)
        ):
            placed.append(replace(segment, indices=range(known[at], known[at] + len(kept))))
            if own is not definition:
                definition = replace(definition, bound=own.bound.loosest(definition.bound))
    placed.sort(key=lambda segment: (segment.indices.start, segment.label.start))
    return StoredField(definition, steps, tuple(placed))


def _holes(field: StoredField) -> list[str]:
    """Names the steps whose blocks do not add up to the whole."""
    lacking = np.full(len(field.steps), -1)
    for segment in field.segments:
        cells = lacking[segment.indices.start : segment.indices.stop]
        cells[cells < 0] = math.prod(segment.label.shape)
        cells -= math.prod(segment.label.count)
    if not lacking.any():
        return []
    return [f'field "{field.definition.name}": {name_steps(np.flatnonzero(lacking))} lost']


def _merge_notes(notes: list[NoteRecord]) -> dict[tuple[str, str], NoteRecord]:
    merged: dict[tuple[str, str], NoteRecord] = {}
    for note in notes:
        key = note.subject, "" if note.subject == "time" else note.name
        earlier = merged.get(key, note)
        merged[key] = replace(
            note,
            dims=earlier.dims if note.dims is None else note.dims,
            values=earlier.values if note.values is None else note.values,
            attrs={**earlier.attrs, **note.attrs},
        )
    return merged


def _file_sizes(path: str) -> Iterator[int]:
    for directory, _, names in os.walk(path):
        for name in names:
            with suppress(OSError):  # a running writer renames its drafts
                yield os.path.getsize(os.path.join(directory, name))
