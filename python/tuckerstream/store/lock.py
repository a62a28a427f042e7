"""One writer per archive."""

import errno
import fcntl
import os
import threading
import time

from ..errors import StorageError
from .layout import LOCK

_PATIENCE = 1.0  # seconds: a killed writer holds its lock until its memory has been released

# A POSIX lock ends with its process and is not inherited, so no forked child can keep an archive
# locked. But it does not exclude the process that holds it, so those are listed here.
_held: set[tuple[int, int, int]] = set()
_held_guard = threading.Lock()


class Lock:
    """Held from construction until `release`, or until the process ends in any way."""

    def __init__(self, root: str) -> None:
        status = os.stat(root)
        self._key = (os.getpid(), status.st_dev, status.st_ino)
        self._descriptor: int | None = None
        with _held_guard:
            if self._key in _held:
                raise _taken(root, "this process")
            _held.add(self._key)
        try:
            self._descriptor = _acquire(root)
        except BaseException:
            _held.discard(self._key)
            raise

    def release(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)
            _held.discard(self._key)


def _acquire(root: str) -> int:
    descriptor = os.open(os.path.join(root, LOCK), os.O_RDWR | os.O_CREAT, 0o666)
    deadline = time.monotonic() + _PATIENCE
    try:
        while _is_busy(descriptor):
            if time.monotonic() > deadline:
                raise _taken(root, "another process")
            time.sleep(0.02)
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor


def _is_busy(descriptor: int) -> bool:
    """Takes the lock if it is free. A file system without locks is no reason to stop a solver."""
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in (errno.EACCES, errno.EAGAIN)
    return False


def _taken(root: str, holder: str) -> StorageError:
    return StorageError(
        f"{root} is being written by another writer, in {holder}. "
        "Close that writer first, or choose another path."
    )
