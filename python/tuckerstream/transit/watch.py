"""What can be told about a solver from outside ADIOS2: whether it has started, and has died."""

import os
import re
from pathlib import Path

from .messages import StreamSource

_LOCAL_FILE_SYSTEMS = {"btrfs", "ext2", "ext3", "ext4", "f2fs", "overlay", "tmpfs", "xfs", "zfs"}


def announcement_path(source: StreamSource) -> Path:
    """The file through which the solver makes its stream known."""
    return Path(f"{source.name}.sst") if source.engine == "SST" else Path(source.name, "md.idx")


def announcement(source: StreamSource) -> tuple[int, int] | None:
    """A mark that changes whenever that file does; None while there is no file."""
    try:
        status = announcement_path(source).stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


class FileWriters:
    """The processes that are writing a BP5 file.

    The file cannot tell a killed writer from a slow one, but its entries in /proc vanish with it.
    """

    def __init__(self, source: StreamSource) -> None:
        index = os.path.realpath(announcement_path(source))
        self._entries = _descriptors(index)
        # If none is in sight, one may still be at work on another machine or in a container.
        self._visible = bool(self._entries) or (source.timeout is None and _is_local(index))

    def gone(self) -> bool:
        return self._visible and not any(map(os.path.lexists, self._entries))


def _descriptors(path: str) -> list[Path]:
    """The entries in /proc through which the file is open for writing."""
    entries = []
    for process in filter(str.isdigit, os.listdir("/proc")):
        try:
            descriptors = list(Path("/proc", process, "fd").iterdir())
        except OSError:  # it has ended, or is another user's
            continue
        for entry in descriptors:
            try:
                if os.readlink(entry) == path and entry.lstat().st_mode & 0o200:
                    entries.append(entry)
            except OSError:
                continue
    return entries


def _is_local(path: str) -> bool:
    """Whether the file is on a disk of this machine, and we may see its owner's processes."""
    kinds = {}
    for line in os.fsdecode(Path("/proc/self/mounts").read_bytes()).splitlines():
        _, point, kind, *_ = line.split(" ")
        kinds[re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), point)] = kind
    kind = next((kinds[str(above)] for above in Path(path).parents if str(above) in kinds), "")
    return kind in _LOCAL_FILE_SYSTEMS and os.geteuid() in (0, os.stat(path).st_uid)
