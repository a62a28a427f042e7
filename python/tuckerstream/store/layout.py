"""The names of the files in an archive's directory."""

import os
import re
from collections.abc import Collection
from typing import NamedTuple

from ..errors import StorageError

DATA = "data.0"
BP5_FILES = (DATA, "mmd.0", "md.0", "md.idx")  # ADIOS2 looks for the index first, so it comes last
PROFILE = "profiling.json"  # BP5 writes it at close, whatever it is told
LOCK = "tks.lock"
CLAIM = "tks.writer."  # and a random suffix: the session that may commit
ERASING = "tks.erasing"  # while this exists, the rest is the remains of an overwritten archive
SESSIONS = "tks.sessions"  # how many have begun, from the second on
OUTLINE = "tks.outline"  # saves a restart the reading of all earlier sessions
STAGING = "tks.staging"
DRAFT = ".new"  # ends the name of a file until it is complete
FORMAT_ADVICE = "read with tuckerstream.open(path)"  # in the BP5 attribute `format`
HOW_TO_COPY = (
    "ADIOS2 leaves out the tks.* files and moves the records, so copy the original's whole "
    "directory instead, with cp -r, rsync or tar"
)

_PART = re.compile(r"tks\.(0|[1-9][0-9]{0,8})\.(0|[1-9][0-9]{0,8})\.(commit|bp|[0-9]+\.journal)")
_URL = re.compile(r"([a-z][a-z0-9+.-]*::)*[a-z][a-z0-9+.-]*://", re.IGNORECASE)


class PartId(NamedTuple):
    """What one writer rank wrote in one session, from opening the archive to closing it."""

    session: int
    writer: int

    def commit_file(self, root: str) -> str:
        return os.path.join(root, f"tks.{self.session}.{self.writer}.commit")

    def journal_file(self, root: str, generation: int) -> str:
        return os.path.join(root, f"tks.{self.session}.{self.writer}.{generation}.journal")

    def directory(self, root: str) -> str:
        """The part's BP5 archive. The very first part is the archive's directory itself."""
        return os.path.join(root, f"tks.{self.session}.{self.writer}.bp") if any(self) else root

    def data_file(self, root: str) -> str:
        return os.path.join(self.directory(root), DATA)


def marks_an_archive(name: str) -> bool:
    return name in (LOCK, ERASING, STAGING) or bool(_PART.fullmatch(name.removesuffix(DRAFT)))


def belongs_to_an_archive(name: str) -> bool:
    return marks_an_archive(name) or name in (
        *BP5_FILES,
        PROFILE,
        SESSIONS,
        SESSIONS + DRAFT,
        OUTLINE,
    )


def parts_among(names: Collection[str]) -> set[PartId]:
    """The parts that these files belong to."""
    numbers = {match.group(1, 2) for match in map(_PART.fullmatch, names) if match}
    parts = {PartId(int(session), int(writer)) for session, writer in numbers}
    return parts | ({PartId(0, 0)} if DATA in names else set())


def is_url(path: str | os.PathLike[str]) -> bool:
    return isinstance(path, str) and bool(_URL.match(path))


def copied_through_adios2(root: str) -> StorageError:
    return StorageError(
        f"{root} is a copy of an archive that was made through ADIOS2, as by adios2_reorganize, "
        f"and cannot be read. {HOW_TO_COPY}."
    )
