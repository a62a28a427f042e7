"""What a restart must know of an archive: its times, its fields' steps, and its notes.

Reading that from every part would make each restart slower than the one before. So a restart of an
archive with many parts leaves the outline in a file, and the next reads only the session since.
"""

import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from . import durable, encoding, layout, wire
from .catalog import Catalog, read_catalog
from .folder import Directory
from .history import merge_notes, read_session
from .layout import PartId
from .records import FieldRecord, NoteRecord, StepsRecord

_WORTH_A_FILE = 16  # parts: fewer are read in some milliseconds


@dataclass(frozen=True, eq=False)
class Outline:
    sessions: int = 0
    times: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    steps: dict[str, NDArray[np.int64]] = field(default_factory=dict)  # of each field, ascending
    fields: dict[str, FieldRecord] = field(default_factory=dict)
    notes: tuple[NoteRecord, ...] = ()  # without the values of coordinates
    damage: tuple[str, ...] = ()
    counted: bool = True  # False if further steps may have been lost without a trace

    def then(
        self,
        first: int,
        end: int,
        listings: Iterable[StepsRecord],
        fields: Iterable[FieldRecord],
        notes: Iterable[NoteRecord],
    ) -> "Outline":
        """With the steps from `first` up to `end`, in place of all from `first` on."""
        times = [self.times[:first]]
        pieces = {name: [own] for name, own in self.steps_within(range(first)).items()}
        for listing in (listing for listing in listings if listing.first < end):
            times.append(listing.times[: end - listing.first])
            for name, flags in listing.present.items():
                own = listing.first + np.flatnonzero(flags[: len(times[-1])])
                pieces.setdefault(name, []).append(own)
        steps = {name: np.concatenate(own) for name, own in pieces.items() if any(map(len, own))}
        known = self.fields | {record.name: record for record in fields if first < end}
        return replace(
            self,
            times=np.concatenate(times),
            steps=steps,
            fields={name: known[name] for name in steps},
            notes=_bare(merge_notes([*self.notes, *notes]).values()),
        )

    def steps_within(self, span: range) -> dict[str, NDArray[np.int64]]:
        """Of the fields that have any."""
        ends = span.start, span.stop
        found = {name: own[slice(*own.searchsorted(ends))] for name, own in self.steps.items()}
        return {name: own for name, own in found.items() if len(own)}

    def leave(self, root: str, parts: int) -> None:
        """Saves it for the next restart. Nothing depends on the file, so it needs no draft."""
        path = os.path.join(root, layout.OUTLINE)
        durable.remove(path)
        if parts < _WORTH_A_FILE or self.damage:
            return
        count = len(self.times)
        listings = [_listing(self, first) for first in range(0, count, wire.MAX_RUN)]
        lists = (
            [encoding.pack_steps(listing) for listing in listings],
            [encoding.pack_field(record) for record in self.fields.values()],
            [encoding.pack_note(note) for note in self.notes],
        )
        body = b"".join(wire.number(len(each)) + b"".join(map(wire.block, each)) for each in lists)
        durable.write(path, [_seal(root, self.sessions, body), body])


def read_outline(root: str, parts: set[PartId]) -> Outline:
    last = max(parts).session
    if (earlier := _load(root, last)) is not None:
        chapter = read_session(Directory(root), parts, last, is_last=True)
        stored = chapter.parts
        if chapter.counted and not any(part.damage for part in stored):
            outline = earlier.then(
                chapter.first,
                chapter.end,
                (listing for part in stored for listing in part.steps),
                (record for part in stored for record in part.fields.values()),
                (note for part in stored for note in part.notes),
            )
            if len(outline.times) == chapter.end:
                return replace(outline, sessions=last + 1)
    return _from_catalog(read_catalog(root))


def _load(root: str, sessions: int) -> Outline | None:
    """The outline of the first `sessions`, if the file has just that."""
    with suppress(OSError):
        data = Directory(root).read_whole(os.path.join(root, layout.OUTLINE))
        if sessions and data[:4] == _seal(root, sessions, data[4:]):
            cursor = wire.Cursor(data, 4)
            listings, fields, notes = (
                [wire.Cursor(cursor.block()) for _ in range(cursor.number())] for _ in range(3)
            )
            return Outline().then(
                0,
                wire.MAX_STEPS,
                map(encoding.unpack_steps, listings),
                map(encoding.unpack_field, fields),
                map(encoding.unpack_note, notes),
            )
    return None


def _seal(root: str, sessions: int, body: bytes) -> bytes:
    """A checksum that also ties the file to the last session that it covers."""
    commit = b""
    with suppress(FileNotFoundError):  # a job may be killed before all its writers have opened
        commit = Directory(root).read_whole(PartId(sessions - 1, 0).commit_file(root))
    checksum = zlib.crc32(wire.numbers((encoding.FORMAT_VERSION, sessions)) + commit)
    return zlib.crc32(body, checksum).to_bytes(4, "little")


def _listing(outline: Outline, first: int) -> StepsRecord:
    times = outline.times[first : first + wire.MAX_RUN]
    present = {name: np.zeros(len(times), bool) for name in outline.steps}
    for name, own in outline.steps_within(range(first, first + len(times))).items():
        present[name][own - first] = True
    return StepsRecord(first, times, present)


def _from_catalog(catalog: Catalog) -> Outline:
    steps = {}
    for name, stored in catalog.fields.items():
        # An index whose step number is lost counts as the successor of the one before it.
        indices = np.arange(len(stored.steps))
        steps[name] = indices + np.maximum.accumulate(np.maximum(stored.steps - indices, 0))
    fields = {name: stored.definition for name, stored in catalog.fields.items()}
    notes = _bare(catalog.notes.values())
    return Outline(
        catalog.sessions, catalog.times, steps, fields, notes, catalog.damage, catalog.counted
    )


def _bare(notes: Iterable[NoteRecord]) -> tuple[NoteRecord, ...]:
    return tuple(replace(note, values=None) for note in notes)
