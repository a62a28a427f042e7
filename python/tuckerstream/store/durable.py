"""File operations that survive a kill or a power cut, and errors that say what to do."""

import errno
import os
import resource
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from ..errors import StorageError
from .layout import DRAFT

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
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems have no sync
            raise
    finally:
        os.close(descriptor)


def replace(path: str, chunks: Sequence[bytes]) -> None:
    """After a crash at any moment, `path` has either its old content or all of the new."""
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if limit != resource.RLIM_INFINITY and sum(map(len, chunks)) > limit:
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))  # SIGXFSZ would kill a C host
    draft = path + DRAFT
    try:
        with open(draft, "wb") as file:
            file.writelines(chunks)
        sync(draft)
        os.replace(draft, path)
    except OSError:
        with suppress(OSError):
            os.unlink(draft)
        raise
    sync(os.path.dirname(path))
