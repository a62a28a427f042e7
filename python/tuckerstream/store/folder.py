"""Where a reader gets an archive's bytes. A directory is here; see also `packed` and `remote`."""

import errno
import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import TypeVar

from ..errors import DamagedError, PathNotFoundError, StorageError
from . import layout
from .lazy import lazy

# NFS answers ESTALE when another node has replaced a file. A new look-up finds its successor.
_STALE_PAUSES = (0, 0.001, 0.01, 0.03, 0.1, 0.3, 1.0)  # seconds before each further attempt
_Result = TypeVar("_Result")


class NotAnArchiveError(StorageError):
    """There is something at the path, but nothing that can be read as an archive."""


class OpenFile:
    size: int

    def read(self, offset: int, size: int) -> bytes:
        """Fewer than `size` bytes only if the file has shrunk. The caller stays within it."""
        raise NotImplementedError

    def close(self) -> None:
        pass


class Folder:
    """The files whose paths start with `root`. It pickles, and threads may share it."""

    def __init__(self, root: str) -> None:
        self.root = root
        self.birth = self.stamp(os.path.join(root, layout.LOCK))  # a new archive touches that file

    @property
    def nbytes(self) -> int:
        raise NotImplementedError

    def names(self) -> list[str] | None:
        """Those directly under the root. None if they can only be asked for one by one."""
        raise NotImplementedError

    def exists(self, path: str) -> bool:
        raise NotImplementedError

    def open(self, path: str) -> OpenFile:
        """Raises FileNotFoundError if there is no such file."""
        raise NotImplementedError

    def read_whole(self, path: str) -> bytes:
        """One version of a file that a writer may replace at any moment."""
        with closing(self.open(path)) as file:
            return file.read(0, file.size)

    def forget(self) -> None:
        """Drops the bytes that it keeps, since some have failed their checksum."""

    def stamp(self, path: str) -> int | None:
        """When a file was last changed, if that can be told."""
        return None

    def is_overwritten(self) -> bool:
        """Whether the archive that was here has since been replaced, moved or removed."""
        return self.stamp(os.path.join(self.root, layout.LOCK)) != self.birth


class Directory(Folder):
    @lazy
    def nbytes(self) -> int:
        total = 0
        for directory, _, names in os.walk(self.root):
            for name in names:
                with suppress(OSError):  # a running writer renames its drafts
                    total += os.path.getsize(os.path.join(directory, name))
        return total

    def names(self) -> list[str]:
        try:
            with reading(self.root):
                return _until_fresh(lambda: os.listdir(self.root))
        except FileNotFoundError:
            raise PathNotFoundError(f"there is no archive at {self.root}") from None
        except NotADirectoryError:
            raise NotAnArchiveError(
                f"{self.root} is not a tuckerstream archive, which is a directory, or a zip or "
                "tar file of one"
            ) from None

    def exists(self, path: str) -> bool:
        return self.stamp(path) is not None

    def open(self, path: str) -> OpenFile:
        return _DiskFile(path)

    def read_whole(self, path: str) -> bytes:
        def attempt() -> bytes:
            with closing(_DiskFile(path)) as file:
                return file.read_once(0, file.size)

        return _until_fresh(attempt)

    def stamp(self, path: str) -> int | None:
        try:
            return _until_fresh(lambda: os.stat(path)).st_mtime_ns
        except OSError:
            return None


class _DiskFile(OpenFile):
    def __init__(self, path: str) -> None:
        self._path = path
        self._descriptor: int | None = None
        _until_fresh(self._open)

    def _open(self) -> int:
        descriptor = os.open(self._path, os.O_RDONLY | os.O_NONBLOCK)  # a FIFO must not hang us
        try:
            status = os.fstat(descriptor)
            if not stat.S_ISREG(status.st_mode):
                raise DamagedError(f"{self._path} is not a regular file")
        except BaseException:
            os.close(descriptor)
            raise
        self._descriptor, self.size = descriptor, status.st_size
        return descriptor

    def read(self, offset: int, size: int) -> bytes:
        return _until_fresh(lambda: self.read_once(offset, size))

    def read_once(self, offset: int, size: int) -> bytes:
        """After a failure, the next read opens the file again."""
        descriptor = self._open() if self._descriptor is None else self._descriptor
        chunks, end = [], offset + size
        try:
            while offset < end and (chunk := os.pread(descriptor, end - offset, offset)):
                chunks.append(chunk)
                offset += len(chunk)
        except OSError:
            self.close()
            raise
        return b"".join(chunks)

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            with suppress(OSError):  # nothing was written, so nothing can be lost
                os.close(descriptor)


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Turns the system's errors into ours. What a missing file means is for the caller to say."""
    try:
        yield
    except (StorageError, FileNotFoundError, NotADirectoryError):
        raise
    except OSError as error:
        raise StorageError(f"cannot read {path}: {error.strerror}") from error


def _until_fresh(action: Callable[[], _Result]) -> _Result:
    for pause in _STALE_PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
        time.sleep(pause)
    return action()
