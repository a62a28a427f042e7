"""Opening an archive for a command."""

import os
import warnings

from ..archive import Archive
from ..archive import open as open_any
from ..errors import InputError, StorageError
from ..store.folder import NotAnArchiveError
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
