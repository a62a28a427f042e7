"""An output that appears whole or not at all, and replaces nothing unless told to."""

import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import Error, InputError, PathExistsError, PathNotFoundError, StorageError
from ..store.layout import marks_an_archive

_BP_FILE = re.compile(r"(data|md|mmd)\.[0-9]+|md\.idx|profiling\.json|tuckerstream\.json")


def check(path: Path, overwrite: bool) -> None:
    """Refuse a path that cannot be written, before any work is done."""
    if not path.absolute().parent.is_dir():
        raise PathNotFoundError(f"there is no directory {path.parent}; create it first")
    if path.is_dir():
        names = os.listdir(path)
        if any(map(marks_an_archive, names)):
            raise PathExistsError(f"{path} is a compressed archive; choose another name")
        if not all(map(_BP_FILE.fullmatch, names)):
            raise PathExistsError(f"{path} is a directory of other files; choose another name")
    elif path.exists() and not path.is_file():
        raise InputError(f"{path} is a pipe or a device; name a file")
    if path.exists() and not overwrite:
        raise PathExistsError(f"{path} exists; choose another name, or give --overwrite")


@contextmanager
def creating(
    path: Path, overwrite: bool, nbytes: int = 0, check: Callable[[Path, bool], None] = check
) -> Iterator[Path]:
    """Gives a path beside `path`, which takes its place once the block has ended well."""
    check(path, overwrite)
    target = path.resolve()
    free = shutil.disk_usage(target.parent).free
    if nbytes > free:
        raise StorageError(
            f"{path} needs {nbytes:,} bytes, and its disk has {free:,} free. Choose less with "
            "--var, --steps or --box, or write elsewhere."
        )
    # A signal may raise between any two lines. So the names are known before anything is made.
    scratch = target.with_name(f".tuckerstream-{secrets.token_hex(8)}")
    draft = scratch / target.name
    replaced = scratch / ("replaced" if target.name != "replaced" else "old")
    try:
        try:
            scratch.mkdir(mode=0o700)
            yield draft
            check(path, overwrite)
            if target.is_dir() or (target.exists() and draft.is_dir()):
                target.rename(replaced)
            draft.replace(target)
        finally:
            _clear(scratch, replaced, target)
    except OSError as error:
        if isinstance(error, Error) or not error.errno:
            raise
        raise OSError(error.errno, os.strerror(error.errno), str(path)) from None


def _clear(scratch: Path, replaced: Path, target: Path) -> None:
    """Remove the scratch directory, even if interrupted. An output not yet replaced goes back."""
    try:
        if replaced.exists() and not target.exists():
            replaced.rename(target)
        shutil.rmtree(scratch, ignore_errors=True)
    except KeyboardInterrupt:
        _clear(scratch, replaced, target)
        raise
