"""One writer per archive."""

import fcntl
import os
import time
from contextlib import suppress

from ..errors import StorageError
from .layout import LOCK

_PATIENCE = 1.0  # seconds: a killed writer holds its lock until its memory has been released
_descriptors: dict["Lock", int] = {}


class Lock:
    """Held from construction until `release`, or until the process ends in any way.

    It is an `flock`. A POSIX lock would be lost as soon as the solver copied its own archive.
    """

    def __init__(self, root: str) -> None:
        _descriptors[self] = os.open(os.path.join(root, LOCK), os.O_RDWR | os.O_CREAT, 0o666)
        deadline = time.monotonic() + _PATIENCE
        try:
            while not _take(_descriptors[self]):
                if time.monotonic() > deadline:
                    raise StorageError(
                        f"{root} is being written by another writer. "
                        "Close that writer first, or choose another path."
                    )
                time.sleep(0.02)
        except BaseException:
            self.release()
            raise

    def release(self) -> None:
        descriptor = _descriptors.pop(self, None)
        if descriptor is not None:
            with suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_UN)  # a C host's children may have copies
            os.close(descriptor)


def _take(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)  # a file system without locks stops nobody
    return True


def _disown() -> None:
    """A forked child may outlive a killed solver, and must not keep the archive locked."""
    while _descriptors:
        os.close(_descriptors.popitem()[1])


os.register_at_fork(after_in_child=_disown)
