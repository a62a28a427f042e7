"""The names of the files in an archive's directory."""

import os
import re
from typing import NamedTuple

from ..errors import PathNotFoundError, StorageError

DATA = "data.0"
BP5_FILES = (DATA, "mmd.0", "md.0", "md.idx")  # ADIOS2 looks for the index first, so it comes last
PROFILE = "profiling.json"  # BP5 writes it at close, whatever it is told
LOCK = "tks.lock"
CLAIM = "tks.writer."  # and a random suffix: the session that may commit
ERASING = "tks.erasing"  # while this exists, the rest is the remains of an overwritten archive
STAGING = "tks.staging"
DRAFT = ".new"  # ends the name of a commit file until it is complete
FORMAT_ADVICE = "read with tuckerstream.open(path)"  # in the BP5 attribute `format`
HOW_TO_COPY = (
    "ADIOS2 leaves out the tks.* files and moves the records, so copy the original's whole "
    "directory instead, with cp -r, rsync or tar"
)

_PART = re.compile(r"tks\.(0|[1-9][0-9]{0,8})\.(0|[1-9][0-9]{0,8})\.(commit|bp|[0-9]+\.journal)")
_ATTRIBUTES_WITHIN = 1 << 16  # bytes of md.0: the first step's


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
    return marks_an_archive(name) or name in (*BP5_FILES, PROFILE)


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
    if names and not any(map(marks_an_archive, names)):
        from .scan import starts_with_a_frame  # a writer seldom needs the reading side

        if not starts_with_a_frame(root):
            if _has_our_attribute(root):
                raise copied_through_adios2(root)
            plain = ": it is plain ADIOS2 output" if "md.idx" in names else ""
            raise StorageError(f"{root} is not a tuckerstream archive{plain}")
    return names


def find_parts(root: str) -> set[PartId]:
    """Empty if no writer got as far as starting a session."""
    names = list_archive(root)
    if ERASING in names:
        return set()
    matches = filter(None, map(_PART.fullmatch, names))
    parts = {
        PartId(int(match[1]), int(match[2])) for match in matches if match[3] in ("commit", "bp")
    }
    return parts | ({PartId(0, 0)} if DATA in names else set())


def birth(root: str) -> int | None:
    """Tells an archive from an earlier one at the same path: a new one touches its lock file."""
    try:
        return os.stat(os.path.join(root, LOCK)).st_mtime_ns
    except OSError:
        return None


def copied_through_adios2(root: str) -> StorageError:
    return StorageError(
        f"{root} is a copy of an archive that was made through ADIOS2, as by adios2_reorganize, "
        f"and cannot be read. {HOW_TO_COPY}"
    )


def _has_our_attribute(root: str) -> bool:
    path = os.path.join(root, "md.0")
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as file:
        return FORMAT_ADVICE.encode() in file.read(_ATTRIBUTES_WITHIN)
