"""Opening an archive for a command."""

import os

from ..archive import Archive
from ..archive import open as open_any
from ..errors import InputError
from ..store.layout import DATA, marks_an_archive

_CACHE_BYTES = 256 << 20


def open_archive(path: str) -> Archive:
    """A path that is not an archive is the user's mistake, and not a fault of the disk."""
    names = os.listdir(path) if os.path.isdir(path) else []
    try:
        return open_any(path, cache_bytes=_CACHE_BYTES)
    except OSError as error:
        if os.path.exists(path) and not any(map(marks_an_archive, names)):
            hint = DATA in names or os.path.isfile(path)
            raise InputError(f"{error}{'. To make one of it, use compress.' * hint}") from None
        raise
