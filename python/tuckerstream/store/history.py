"""Finds an archive's sessions, and the steps that each still contributes."""

import os
from dataclasses import dataclass

from ..errors import DamagedError, PathNotFoundError, StorageError
from . import layout
from .layout import PartId
from .scan import Part, read_part, starts_with_a_state


@dataclass
class Chapter:
    """One session's parts. It holds the archive's steps from `first` up to `end`."""

    parts: list[Part]
    first: int
    end: int
    counted: bool  # False if the commit is lost, and `end` is only as far as records were found


def list_archive(root: str) -> list[str]:
    """The names in `root`, which must be an archive, the beginnings of one, or empty."""
    try:
        names = os.listdir(root)
    except FileNotFoundError:
        raise PathNotFoundError(f"there is no archive at {root}") from None
    except NotADirectoryError:
        raise StorageError(f"{root} is not a tuckerstream archive, which is a directory") from None
    except OSError as error:
        raise StorageError(f"cannot read {root}: {error.strerror}") from error
    if names and not any(map(layout.marks_an_archive, names)) and not _has_first_part(root):
        plain = ": it is plain ADIOS2 output" if "md.idx" in names else ""
        raise StorageError(f"{root} is not a tuckerstream archive{plain}")
    return names


def find_parts(root: str) -> set[PartId]:
    """Empty if no writer got as far as starting a session."""
    names = list_archive(root)
    if layout.ERASING in names:
        return set()
    return layout.parts_among(names) | ({PartId(0, 0)} if layout.DATA in names else set())


def read_history(root: str, ids: set[PartId]) -> list[Chapter]:
    last = max(ids).session
    chapters: list[Chapter] = []
    for session in range(last + 1):
        present = sorted(id for id in ids if id.session == session)
        parts = [read_part(root, id, live=session == last) for id in present]
        chapters.append(_chapter(root, session, parts, chapters[-1].end if chapters else 0))
    cut = chapters[-1].end
    for chapter in reversed(chapters):
        # A session replaces all steps from its first on, and proves that the earlier ones existed.
        chapter.first, chapter.end = min(chapter.first, cut), cut
        cut = chapter.first
    return chapters


def _has_first_part(root: str) -> bool:
    return starts_with_a_state(PartId(0, 0).data_file(root))


def _chapter(root: str, session: int, parts: list[Part], previous_end: int) -> Chapter:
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
        ends = [label.steps[-1] + 1 for part in parts for label, _ in part.segments]
        ends += [record.first + len(record.times) for part in parts for record in part.steps]
        end = max(ends, default=header.first)
    if end > header.first:  # otherwise the writers may have been stopped while opening
        absent = set(range(header.parts)) - {part.id.writer for part in parts}
        for id in (PartId(session, writer) for writer in sorted(absent)):
            lost = f"{id.commit_file(root)} and {id.data_file(root)} are missing"
            parts.append(Part(id, damage=[lost]))
    return Chapter(parts, header.first, max(end, header.first), bool(committed))
