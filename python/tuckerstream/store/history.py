"""Finds an archive's sessions, and the steps that each still contributes."""

import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

from ..errors import DamagedError, StorageError
from . import layout
from .committed import StoredPart, read_part
from .finding import find_parts, has_files
from .folder import Directory, Folder
from .layout import PartId
from .records import NoteRecord

# Of the last session's journals, which a running writer may remove. Beyond this they are read when
# needed, and the steps are looked for again if they have gone.
_COPIED_BYTES = 16 << 20


@dataclass
class Chapter:
    """One session's parts. It holds the archive's steps from `first` up to `end`."""

    parts: list[StoredPart]
    first: int
    end: int
    counted: bool  # False if the commit is lost, and `end` is only as far as records were found


def read_chapters(folder: Folder, sessions: int | None = None) -> list[Chapter]:
    """Of all sessions, or only of the first `sessions`."""
    by_session: dict[int, list[PartId]] = defaultdict(list)
    for id in find_parts(folder):
        if sessions is None or id.session < sessions:
            by_session[id.session].append(id)
    if not by_session:
        raise StorageError(
            f"{folder.root} holds no archive yet: it is empty, or its writer has not finished "
            "opening it"
        )
    last = max(by_session)
    chapters = [read_session(folder, by_session[n], n, n == last) for n in range(last + 1)]
    cut = chapters[-1].end
    for chapter in reversed(chapters):
        # A session replaces all steps from its first on, and proves that the earlier ones existed.
        chapter.first, chapter.end = min(chapter.first, cut), cut
        cut = chapter.first
    return chapters


def read_session(folder: Folder, ids: Iterable[PartId], session: int, is_last: bool) -> Chapter:
    """As if no later session had replaced any of its steps. `ids` may lack some of its parts."""
    own = {id for id in ids if id.session == session}
    # Copying from anywhere but a directory would fetch steps that nobody has asked for.
    room = _COPIED_BYTES // max(len(own), 1) if isinstance(folder, Directory) else 0
    copied = room if is_last else None
    parts = [read_part(folder, id, copied) for id in sorted(own)]
    header = next(filter(None, (part.state or part.opening for part in parts)), None)
    if header is None:
        raise _lost(folder.root, session, is_last)
    unlisted = sorted({PartId(session, writer) for writer in range(header.parts)} - own)
    absent = [id for id in unlisted if not has_files(folder, id)]
    parts += [read_part(folder, id, copied) for id in sorted({*unlisted} - {*absent})]

    states = [part.state for part in parts if part.state]
    # A session's first step may move it. Until every part has committed that step, it has none.
    first = max(state.first for state in states or [header])
    if states:
        end = min(state.steps for state in states)
    else:
        tables = [table for part in parts for table in part.tables if table.fields]
        ends = [int(table.rows["last"].max()) + 1 for table in tables]
        ends += [record.first + len(record.times) for part in parts for record in part.steps]
        end = max(ends, default=first)
    if end > first:  # otherwise the writers may have been stopped while opening
        for id in absent:
            lost = f"{id.commit_file(folder.root)} and {id.data_file(folder.root)} are missing"
            parts.append(StoredPart(id, damage=[lost]))
    return Chapter(parts, first, max(end, first), bool(states))


def merge_notes(notes: list[NoteRecord]) -> dict[tuple[str, str], NoteRecord]:
    """By subject and name. A later note on the same thing updates the earlier ones."""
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


def _lost(root: str, session: int, is_last: bool) -> DamagedError:
    id, remedy = PartId(session, 0), "Restore one of them from a copy."
    if session and is_last:
        remedy += (
            f" Or remove {os.path.join(root, layout.SESSIONS)} and all that is left of "
            f"tks.{session}.*, to get the archive as it was before this restart."
        )
    return DamagedError(
        f"{root} cannot be read: both {id.commit_file(root)} and the start of "
        f"{id.data_file(root)} are lost, and with them the steps that this session stood for. "
        + remedy
    )
