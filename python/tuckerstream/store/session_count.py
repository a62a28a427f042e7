"""How many sessions an archive has had, kept apart from their files.

Without it, a restart whose files are all lost would leave no trace, and the steps that it replaced
would pass for valid.
"""

import os
import zlib

from ..errors import DamagedError
from . import durable, layout
from .folder import Folder, reading


def write(root: str, count: int) -> None:
    """The next commit syncs the directory, and with it this file's name."""
    path = os.path.join(root, layout.SESSIONS)
    durable.write(path + layout.DRAFT, [_pack(count)])
    os.replace(path + layout.DRAFT, path)


def read(folder: Folder) -> int:
    """At least so many sessions have begun. 0 if the file is absent or damaged."""
    path = os.path.join(folder.root, layout.SESSIONS)
    try:
        with reading(path):
            data = folder.read_whole(path)
    except (FileNotFoundError, NotADirectoryError, DamagedError):
        return 0
    count = int.from_bytes(data[:4], "little")
    return count if data == _pack(count) else 0


def _pack(count: int) -> bytes:
    number = count.to_bytes(4, "little")
    return number + zlib.crc32(number).to_bytes(4, "little")
