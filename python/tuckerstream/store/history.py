"""Finds an archive's sessions, and the steps that each still contributes."""

import os
from dataclasses import dataclass

from ..errors import DamagedError
from .committed import StoredPart, read_part
from .layout import PartId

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


def read_history(root: str, birth: int | None, ids: set[PartId]) -> list[Chapter]:
    last = max(ids).session
    chapters: list[Chapter] = []
    for session in range(last + 1):
        present = sorted(id for id in ids if id.session == session)
        copied = _COPIED_BYTES // len(present) if session == last else None
        parts = [read_part(root, birth, id, copied) for id in present]
        chapters.append(_chapter(root, session, parts, chapters[-1].end if chapters else 0))
    cut = chapters[-1].end
    for chapter in reversed(chapters):
        # A session replaces all steps from its first on, and proves that the earlier ones existed.
        chapter.first, chapter.end = min(chapter.first, cut), cut
        cut = chapter.first
    return chapters


def _chapter(root: str, session: int, parts: list[StoredPart], previous_end: int) -> Chapter:
    header = next(filter(None, (part.state or part.opening for part in parts)), None)
    if header is None:
        if parts and not any(os.path.exists(part.id.data_file(root)) for part in parts) and session:
            return Chapter(parts, previous_end, previous_end, False)  # it replaced nothing
        raise DamagedError(
            f"{root} cannot be read: both {PartId(session, 0).commit_file(root)} and the start of "
            f"{PartId(session, 0).data_file(root)} are lost, and with them the steps that this "
            "session stood for. Restore one of them from a copy."
        )
    committed = [part.state.steps for part in parts if part.state]
    if committed:
        end = min(committed)
    else:
        tables = [table for part in parts for table in part.tables if table.fields]
        ends = [int(table.rows["last"].max()) + 1 for table in tables]
        ends += [record.first + len(record.times) for part in parts for record in part.steps]
        end = max(ends, default=header.first)
    if end > header.first:  # otherwise the writers may have been stopped while opening
        absent = set(range(header.parts)) - {part.id.writer for part in parts}
        for id in (PartId(session, writer) for writer in sorted(absent)):
            lost = f"{id.commit_file(root)} and {id.data_file(root)} are missing"
            parts.append(StoredPart(id, damage=[lost]))
    return Chapter(parts, header.first, max(end, header.first), bool(committed))
