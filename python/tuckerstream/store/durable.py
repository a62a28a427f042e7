"""File operations that survive a kill or a power cut, and errors that say what to do."""

import errno
import os
import resource
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..errors import StorageError

_REMEDIES = {
    errno.ENOSPC: "Free some space.",
    errno.EDQUOT: "Free some space.",
    errno.EFBIG: "Raise the limit on file size (ulimit -f).",
    errno.EACCES: "Choose a path where you may write.",
    errno.EROFS: "Choose a path where you may write.",
}


def write_error(path: str, cause: str) -> StorageError:
    """`cause` may be the worker's last words, so the system's error is recognised by its text."""
    code = next((code for code in _REMEDIES if os.strerror(code) in cause), 0)
    error = StorageError(f"cannot write {path}: {cause}. {_REMEDIES.get(code, '')}".rstrip())
    error.errno = code or None
    return error


@contextmanager
def writing(path: str) -> Iterator[None]:
    """Turns the system's errors into ours."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        raise write_error(path, error.strerror or str(error)) from error


def sync(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        _sync(descriptor)
    finally:
        os.close(descriptor)


def write(path: str, chunks: Sequence[bytes], offset: int = 0) -> None:
    """Makes a new file, or from an `offset` goes on with one, and syncs it."""
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if limit != resource.RLIM_INFINITY and offset + sum(map(len, chunks)) > limit:
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))  # SIGXFSZ would kill a C host
    with open(path, "r+b" if offset else "wb", buffering=1 << 16) as file:
        if file.seek(0, os.SEEK_END) != offset:
            raise write_error(path, "something else has changed it")
        file.writelines(chunks)
        file.flush()
        _sync(file.fileno())


def remove(path: str) -> None:
    """A file, a link or a tree. What vanishes meanwhile is no error: a worker may be tidying up."""
    try:
        if stat.S_ISDIR(os.lstat(path).st_mode):
            for name in os.listdir(path):
                remove(os.path.join(path, name))
            os.rmdir(path)
        else:
            os.unlink(path)
    except FileNotFoundError:
        pass


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems have no sync
            raise
