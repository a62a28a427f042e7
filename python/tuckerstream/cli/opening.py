"""Opening an archive for a command."""

import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ..archive import Archive
from ..archive import open as open_any
from ..errors import InputError, StorageError
from ..store.folder import NotAnArchiveError
from ..store.layout import is_url, marks_an_archive
from .common import cores, tell


def open_archive(path: str | os.PathLike[str], *, warn: bool = True) -> Archive:
    """A path that is not an archive is the user's mistake, and not a fault of the disk."""
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            archive = open_any(path, threads=cores())
    except StorageError as error:
        if isinstance(error, NotAnArchiveError) or (os.path.isdir(path) and not os.listdir(path)):
            has_remedy = str(error).endswith(".")
            remedy = "" if has_remedy else ". `tuckerstream compress` makes one."
            raise InputError(f"{error}{remedy}") from None
        raise
    for fault in archive.damage if warn else ():
        tell("warning", f"{path} is damaged: {fault}")
    return archive


def archive_given(inputs: Sequence[str]) -> Archive | None:
    """For a command that takes either one archive or other people's files. None for the latter."""
    archive = _archive_at(inputs[0])
    if archive is not None and len(inputs) > 1:
        archive.close()
        raise InputError(f"{inputs[0]} is an archive, and a whole run. Give it alone.")
    return archive


def _archive_at(path: str) -> Archive | None:
    """A zip or a tar may hold an archive, or else other people's arrays."""
    if is_url(path) or (os.path.isdir(path) and any(map(marks_an_archive, os.listdir(path)))):
        return open_archive(path)
    packs = (each for each in (Path(path), *Path(path).parents) if each.is_file())
    if any(pack.suffix.lower() in (".zip", ".tar") for pack in packs):
        with suppress(InputError):
            return open_archive(path)
    return None
