"""What an archive holds, put together from all its sessions and parts."""

import os
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..errors import DamagedError
from . import layout
from .committed import StoredPart
from .finding import open_folder
from .folder import Directory, Folder
from .history import Chapter, merge_notes, read_chapters
from .placement import Holder, StoredField, StoredSegment
from .presence import name_steps, number_steps
from .records import FieldRecord, NoteRecord

__all__ = ["Catalog", "StoredField", "StoredSegment", "read_catalog"]

_FOREIGN_PADDING = 16  # zero bytes: we pad with fewer, and ADIOS2 by default with thousands


@dataclass(frozen=True, eq=False)
class Catalog:
    """A snapshot: what a writer commits later does not show in it."""

    folder: Folder
    times: NDArray[np.float64]  # NaN where lost
    counted: bool  # False if further steps may have been lost without a trace
    sessions: int
    fields: dict[str, StoredField]
    notes: dict[tuple[str, str], NoteRecord]  # by subject and name; time's is under ("time", "")
    containers: dict[str, int]  # each BP5 directory, and how many bytes of its data.0 count
    damage: tuple[str, ...]

    @property
    def path(self) -> str:
        return self.folder.root


def read_catalog(path: str, sessions: int | None = None) -> Catalog:
    """Reads the archive at a path or a URL, or only its first `sessions`.

    Damage is listed where the rest can be trusted.
    """
    folder = open_folder(path)
    root, chapters = folder.root, read_chapters(folder, sessions)
    parts = [part for chapter in chapters for part in chapter.parts]
    damage = [message for part in parts for message in part.damage]
    if damage and len(parts) == 1 and not folder.exists(parts[0].id.commit_file(root)):
        if _was_spread_out(parts[0]):
            raise layout.copied_through_adios2(root)
        if not folder.exists(os.path.join(root, layout.LOCK)):
            damage.append(f"it may be a copy made through ADIOS2. {layout.HOW_TO_COPY}")

    times = np.full(chapters[-1].end, np.nan)
    listed = np.zeros(len(times), bool)
    spans: dict[str, list[tuple[slice, NDArray[np.bool_]]]] = defaultdict(list)
    for chapter in chapters:
        for record in (record for part in chapter.parts for record in part.steps):
            if chapter.first <= record.first < chapter.end:
                count = min(len(record.times), chapter.end - record.first)
                span = slice(record.first, record.first + count)
                times[span], listed[span] = record.times[:count], True
                for name, flags in record.present.items():
                    spans[name].append((span, flags))
    if not listed.all():
        damage.append(f"the times of {name_steps(np.flatnonzero(~listed))} are lost")
    if not chapters[-1].counted:
        damage.append(f"any steps from {len(times)} on are lost")

    # Placing a large archive's segments is left until a field is read, unless some may be lost.
    thorough = bool(damage) or all(table.scanned for part in parts for table in part.tables)
    fields = {}
    definitions, holders = _gather(chapters)
    cadences: dict[bytes, NDArray[np.int64]] = {}  # fields with the same steps share one array
    for name in {**definitions, **spans}:
        present = np.zeros(len(times), bool)
        for span, flags in spans[name]:
            present[span] = flags[: span.stop - span.start]
        if not listed.all():
            steps = _recover_steps(name, chapters, present, ~listed, holders[name])
        elif (key := np.packbits(present).tobytes()) in cadences:
            steps = cadences[key]
        else:
            steps = cadences[key] = np.flatnonzero(present)
        if len(steps) and name in definitions:
            fields[name] = _field(definitions[name], steps, present, holders[name])
            if thorough and len(holes := fields[name].holes()):
                damage.append(f'field "{name}": {name_steps(holes)} lost')
        elif len(steps):
            damage.append(f'field "{name}" is lost, with its definition')
    on_disk = parts if isinstance(folder, Directory) else []  # ADIOS2 can open no others
    return Catalog(
        folder=folder,
        times=times,
        counted=chapters[-1].counted,
        sessions=len(chapters),
        fields=fields,
        notes=merge_notes([note for part in parts for note in part.notes]),
        containers={p.id.directory(root): p.data_bytes for p in on_disk if p.data_bytes},
        damage=tuple(damage),
    )


def _was_spread_out(part: StoredPart) -> bool:
    """Whether data.0 has only its first record in place, and then padding that is not ours."""
    if [len(table.rows) for table in part.tables] != [1]:
        return False
    with part.tables[0].file.open() as reader:
        return reader.read(part.data_bytes, _FOREIGN_PADDING) == bytes(_FOREIGN_PADDING)


def _gather(chapters: list[Chapter]) -> tuple[dict[str, FieldRecord], dict[str, list[Holder]]]:
    """Each field's latest definition, and the files that have its segments."""
    definitions: dict[str, FieldRecord] = {}
    holders: dict[str, list[Holder]] = defaultdict(list)
    for chapter in (chapter for chapter in chapters if chapter.first < chapter.end):
        for part in chapter.parts:
            definitions.update(part.fields)
        for table in (table for part in chapter.parts for table in part.tables):
            for name in table.fields.keys() & definitions.keys():
                holders[name].append(Holder(table, definitions[name], chapter.first, chapter.end))
    return definitions, holders


def _field(
    latest: FieldRecord, steps: NDArray[np.int64], present: NDArray[np.bool_], holders: list[Holder]
) -> StoredField:
    holders = [holder for holder in holders if holder.definition.dtype == latest.dtype]
    bound = latest.bound
    for holder in holders:
        own = holder.definition
        if own is not latest and own.bound != bound and present[holder.first : holder.end].any():
            bound = own.bound.loosest(bound)
    return StoredField(replace(latest, bound=bound), steps, holders)


def _recover_steps(
    name: str,
    chapters: list[Chapter],
    present: NDArray[np.bool_],
    unlisted: NDArray[np.bool_],
    holders: list[Holder],
) -> NDArray[np.int64]:
    """A field's steps where steps records are lost. Adds those that it finds to `present`."""
    unsure = unlisted.copy()
    for holder in holders:
        for row in holder.rows().tolist():
            listing = holder.table.rows[row]
            if unsure[int(listing["first"]) : int(listing["last"]) + 1].any():
                with suppress(DamagedError):
                    # A segment has every step of its field from its first to its last.
                    steps = np.asarray(holder.table.segment(row)[1].steps)
                    present[steps[steps < holder.end]] = True
                    unsure[steps[0] : min(steps[-1] + 1, holder.end)] = False
    counts: dict[int, int] = {}
    for chapter in chapters:
        for part in (part for part in chapter.parts if not part.id.writer):
            for state in filter(None, (part.opening, part.state)):
                before, total = state.tallies.get(name, (0, 0))
                pairs = (state.first, before), (state.listed, total)
                counts.update(pair for pair in pairs if pair[0] <= chapter.end)
    return number_steps(present, unsure, counts)
