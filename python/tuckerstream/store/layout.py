"""The names of the files in an archive's directory."""

import os
import re
from collections.abc import Iterable
from typing import NamedTuple

DATA = "data.0"
BP5_FILES = (DATA, "mmd.0", "md.0", "md.idx")  # ADIOS2 looks for the index first, so it comes last
PROFILE = "profiling.json"  # BP5 writes it at close, whatever it is told
LOCK = "tks.lock"
ERASING = "tks.erasing"  # while this exists, the rest is the remains of an overwritten archive
STAGING = "tks.staging"
DRAFT = ".new"  # ends the name of a commit file until it is complete

_PART = re.compile(r"tks\.(0|[1-9][0-9]{0,8})\.(0|[1-9][0-9]{0,8})\.(commit|bp)")


class PartId(NamedTuple):
    """What one writer rank wrote in one session, from opening the archive to closing it."""

    session: int
    writer: int

    def commit_file(self, root: str) -> str:
        return os.path.join(root, f"tks.{self.session}.{self.writer}.commit")

    def directory(self, root: str) -> str:
        """The part's BP5 archive. The very first part is the archive's directory itself."""
        return os.path.join(root, f"tks.{self.session}.{self.writer}.bp") if any(self) else root

    def data_file(self, root: str) -> str:
        return os.path.join(self.directory(root), DATA)


def parts_among(names: Iterable[str]) -> set[PartId]:
    matches = filter(None, map(_PART.fullmatch, names))
    return {PartId(int(match[1]), int(match[2])) for match in matches}


def marks_an_archive(name: str) -> bool:
    return name in (LOCK, ERASING, STAGING) or bool(_PART.fullmatch(name.removesuffix(DRAFT)))


def belongs_to_an_archive(name: str) -> bool:
    return marks_an_archive(name) or name in (*BP5_FILES, PROFILE)
