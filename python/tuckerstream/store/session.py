"""Starts a writing session: checks the mode, takes the lock, and finds where to go on."""

import math
import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from ..errors import DamagedError, OptionError, PathExistsError, StorageError
from . import durable, layout
from .history import find_parts, list_archive
from .lock import Lock
from .records import FieldRecord, NoteRecord


@dataclass(frozen=True)
class Plan:
    """All that a writer rank needs in order to open its part."""

    path: str  # absolute
    parts: int
    session: int = 0
    first_step: int = 0
    fields: tuple[FieldRecord, ...] = ()  # those that the kept steps have
    counts: Mapping[str, int] = field(default_factory=dict)  # how many kept steps have each
    last_time: float | None = None  # of the last kept step
    notes: tuple[NoteRecord, ...] = ()  # as stored so far, without the values of coordinates


class Session:
    """The right to write an archive, until `release`."""

    def __init__(self, plan: Plan, lock: Lock) -> None:
        self.plan = plan
        self._lock = lock

    def release(self) -> None:
        self._lock.release()


def begin(
    path: str | os.PathLike[str],
    mode: str,
    resume_step: int | None,
    parts: int,
    resume_time: float | None = None,
) -> Session:
    """A refusal leaves whatever is at `path` as it was. `append` creates a missing archive."""
    root = os.path.realpath(path)
    with durable.writing(root):
        if not os.path.lexists(root):
            _check_fresh_start(root, resume_step, resume_time)
        _claim(root, mode)
        lock = Lock(root)
        try:
            # Only now: another writer may have come and gone since the directory was claimed.
            if mode != "overwrite" and find_parts(root):
                if mode == "create":
                    raise _exists(root)
                return Session(_resume(root, parts, resume_step, resume_time), lock)
            _check_fresh_start(root, resume_step, resume_time)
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


def _resume(root: str, parts: int, resume_step: int | None, resume_time: float | None) -> Plan:
    from . import catalog, resuming  # a writer that starts afresh does without the reading side

    found = catalog.read_catalog(root)
    stored = len(found.times)
    if not stored:
        _check_fresh_start(root, resume_step, resume_time)
    if resume_time is not None and stored:
        first = resuming.steps_up_to(found, resume_time)
        if first is None:
            raise _beyond(f"resume_time={resume_time}, but {root} ends at time {found.times[-1]}")
    elif resume_step is not None:
        first = resume_step
        if first > stored:
            raise _beyond(f"resume_step={first}, but {root} holds {stored} steps")
    elif found.counted or resume_time is not None:
        first = stored
    else:
        raise DamagedError(
            f"cannot tell where {root} ends: {found.damage[0]}. "
            f"Set resume_step, to {stored} at most."
        )
    counts = resuming.kept_counts(found, first)
    fields = tuple(found.fields[name].definition for name in counts)
    last_time = float(found.times[first - 1]) if first else math.nan
    known = None if math.isnan(last_time) else last_time
    notes = tuple(replace(note, values=None) for note in found.notes.values())
    return Plan(root, parts, found.sessions, first, fields, counts, known, notes)


def _check_fresh_start(root: str, resume_step: int | None, resume_time: float | None) -> None:
    """A job script may resume its first run too, from 0."""
    for key, value in (("resume_step", resume_step), ("resume_time", resume_time)):
        if value is not None and value > 0:
            raise _beyond(f"{key}={value}, but {root} holds 0 steps")


def _beyond(what: str) -> OptionError:
    return OptionError(
        f"{what}; nothing was changed. "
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
