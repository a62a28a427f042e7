"""Starts a writing session: checks the mode, takes the lock, and finds where to go on."""

import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ..errors import DamagedError, OptionError, PathExistsError, StorageError
from . import durable, layout
from .catalog import read_catalog
from .history import find_parts, list_archive
from .lock import Lock
from .records import FieldRecord


@dataclass(frozen=True)
class Plan:
    """All that a writer rank needs in order to open its part."""

    path: str  # absolute
    parts: int
    session: int = 0
    first_step: int = 0
    fields: tuple[FieldRecord, ...] = ()  # those that the kept steps have
    counts: Mapping[str, int] = field(default_factory=dict)  # how many kept steps have each


class Session:
    """The right to write an archive, until `release`."""

    def __init__(self, plan: Plan, lock: Lock) -> None:
        self.plan = plan
        self._lock = lock

    def release(self) -> None:
        self._lock.release()


def begin(path: str | os.PathLike[str], mode: str, resume_step: int | None, parts: int) -> Session:
    """A refusal leaves whatever is at `path` as it was. `append` creates a missing archive."""
    root = os.path.realpath(path)
    with durable.writing(root):
        if not os.path.lexists(root):
            _check_resume(root, resume_step, 0)
        _claim(root, mode)
        lock = Lock(root)
        try:
            # Only now: another writer may have come and gone since the directory was claimed.
            if mode != "overwrite" and find_parts(root):
                if mode == "create":
                    raise _exists(root)
                return Session(_resume(root, resume_step, parts), lock)
            _check_resume(root, resume_step, 0)
            _erase(root)
            return Session(Plan(root, parts), lock)
        except BaseException:
            lock.release()
            raise


def _claim(root: str, mode: str) -> None:
    """Makes the directory, or makes sure that it is ours to write in."""
    if not os.path.lexists(root):
        with suppress(FileExistsError):
            os.makedirs(root)
            with suppress(PermissionError):  # a parent may allow writing and not reading
                durable.sync(os.path.dirname(root))
            return
    if mode == "create":
        raise _exists(root)
    try:
        list_archive(root)
    except StorageError as error:
        raise PathExistsError(
            f"{error}; mode={mode} leaves it alone. Remove it, or choose another path."
        ) from None


def _resume(root: str, resume_step: int | None, parts: int) -> Plan:
    catalog = read_catalog(root)
    stored = len(catalog.times)
    if resume_step is None and not catalog.counted:
        raise DamagedError(
            f"cannot tell where {root} ends: {catalog.damage[0]}. "
            f"Set resume_step, to {stored} at most."
        )
    _check_resume(root, resume_step, stored)
    first = stored if resume_step is None else resume_step
    counts = {
        # An index whose step number is lost counts as the last known one's successor.
        name: int(np.count_nonzero(np.maximum.accumulate(field.steps) < first))
        for name, field in catalog.fields.items()
    }
    counts = {name: count for name, count in counts.items() if count and first}
    fields = tuple(catalog.fields[name].definition for name in counts)
    return Plan(root, parts, catalog.sessions, first, fields, counts)


def _check_resume(root: str, resume_step: int | None, stored: int) -> None:
    if resume_step is not None and resume_step > stored:
        raise OptionError(
            f"resume_step={resume_step}, but {root} holds {stored} steps; nothing was changed. "
            "Resume from an earlier checkpoint, and flush at each checkpoint."
        )


def _erase(root: str) -> None:
    """Removes an archive's files and no others. A marker voids them all at once, first."""
    keep = (layout.LOCK, layout.ERASING)
    names = [n for n in os.listdir(root) if layout.belongs_to_an_archive(n) and n not in keep]
    marker = os.path.join(root, layout.ERASING)
    if not names and not os.path.exists(marker):
        return
    open(marker, "wb").close()
    durable.sync(root)
    for path in (os.path.join(root, name) for name in names):
        with suppress(FileNotFoundError):  # a killed writer's worker may still be tidying up
            if os.path.isdir(path) and not os.path.islink(path):
                shutil.rmtree(path)
            else:
                os.unlink(path)
    durable.sync(root)
    os.unlink(marker)


def _exists(root: str) -> PathExistsError:
    return PathExistsError(
        f"{root} already exists. Set mode=append to continue it or mode=overwrite to replace it, "
        "or choose another path."
    )
