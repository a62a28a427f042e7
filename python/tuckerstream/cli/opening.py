"""Opening an archive for a command."""

import os
import warnings

from ..archive import Archive
from ..archive import open as open_any
from ..errors import DamagedError, InputError
from ..store.layout import marks_an_archive
from .common import tell


def open_archive(path: str | os.PathLike[str], *, warn: bool = True) -> Archive:
    """A path that is not an archive is the user's mistake, and not a fault of the disk."""
    names = os.listdir(path) if os.path.isdir(path) else []
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            archive = open_any(path)
    except DamagedError:
        raise
    except OSError as error:
        if os.path.exists(path) and not any(map(marks_an_archive, names)):
            raise InputError(f"{error}. `tuckerstream compress` makes one.") from None
        raise
    for fault in archive.damage if warn else ():
        tell("warning", f"{path} is damaged: {fault}")
    return archive
