"""Starts a writing session: checks the mode, takes the lock, and finds where to go on."""

import fcntl
import math
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from ..errors import DamagedError, OptionError, PathExistsError, StorageError
from . import durable, layout
from .records import FieldRecord, NoteRecord

_PATIENCE = 1.0  # seconds: a killed writer holds its lock until its memory has been released
_locks: dict["Session", int] = {}  # their descriptors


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
    claim: str = ""  # the session's file, which a later session removes

    def check_claim(self) -> None:
        try:
            os.close(os.open(self.claim, os.O_RDONLY))  # NFS would answer a stat from its cache
        except FileNotFoundError:
            raise StorageError(
                f"cannot write {self.path}: another writer has taken it over, or it has been "
                "moved, removed or replaced. This writer's steps since its last flush are not "
                "stored. Make sure that only one job at a time writes to this path."
            ) from None


class Session:
    """The right to write an archive, until `release` or until the process ends in any way.

    An `flock` keeps a second writer out; a POSIX lock would be lost as soon as the solver copied
    its own archive. Some file systems' locks reach only one node. There the second writer takes
    over, by removing the first one's claim.
    """

    def __init__(self, root: str, parts: int) -> None:
        claim = os.path.join(root, layout.CLAIM + os.urandom(8).hex())
        self.plan = Plan(root, parts, claim=claim)
        _locks[self] = os.open(os.path.join(root, layout.LOCK), os.O_RDWR | os.O_CREAT, 0o666)

    def lock(self) -> None:
        deadline = time.monotonic() + _PATIENCE
        while True:
            try:
                fcntl.flock(_locks[self], fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise StorageError(
                        f"{self.plan.path} is being written by another writer. "
                        "Close that writer first, or choose another path."
                    ) from None
                time.sleep(0.02)
                continue
            except OSError:
                pass  # a file system without locks
            return

    def take_over(self) -> None:
        """No other session's flush returns after this."""
        root, own = os.path.split(self.plan.claim)
        open(self.plan.claim, "xb").close()  # first: of two that do this at once, one at most stays
        others = [n for n in os.listdir(root) if n.startswith(layout.CLAIM) and n != own]
        for name in others:
            durable.remove(os.path.join(root, name))

    def release(self) -> None:
        descriptor = _locks.pop(self, None)
        if descriptor is not None:
            with suppress(OSError):
                os.unlink(self.plan.claim)
            with suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_UN)  # a C host's children may have copies
            os.close(descriptor)


def _disown() -> None:
    """A forked child may outlive a killed solver, and must not keep the archive locked."""
    while _locks:
        os.close(_locks.popitem()[1])


os.register_at_fork(after_in_child=_disown)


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
        _enter(root, mode)
        session = Session(root, parts)
        try:
            session.lock()
            # Only now: another writer may have come and gone since the directory was made.
            before = _latest_commits(root) if mode != "overwrite" else {}
            if before and mode == "create":
                raise _exists(root)
            # A refusal must come before a running writer is stopped, which may commit until then.
            plan = _go_on(session.plan, bool(before), resume_step, resume_time)
            session.take_over()
            if mode != "overwrite" and (now := _latest_commits(root)) != before:
                if mode == "create":
                    raise _exists(root)
                plan = _go_on(session.plan, bool(now), resume_step, resume_time)
            if not plan.session:
                _erase(root)
            session.plan = plan
            return session
        except BaseException:
            session.release()
            raise


def _latest_commits(root: str) -> dict[layout.PartId, bytes]:
    """The commit file of each part of the last session; empty where it cannot be read."""
    parts = layout.find_parts(root)
    last = max((part.session for part in parts), default=0)
    commits = {part: b"" for part in parts if part.session == last}
    for part in commits:
        if os.path.isfile(path := part.commit_file(root)):
            with suppress(OSError), open(path, "rb") as file:
                commits[part] = file.read()
    return commits


def _enter(root: str, mode: str) -> None:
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
        layout.list_archive(root)
    except StorageError as error:
        raise PathExistsError(
            f"{error}; mode={mode} leaves it alone. Remove it, or choose another path."
        ) from None


def _go_on(fresh: Plan, exists: bool, resume_step: int | None, resume_time: float | None) -> Plan:
    root = fresh.path
    if not exists:
        _check_fresh_start(root, resume_step, resume_time)
        return fresh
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
    return Plan(root, fresh.parts, found.sessions, first, fields, counts, known, notes, fresh.claim)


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
    lock, now = os.path.join(root, layout.LOCK), time.time_ns()  # see layout.birth
    try:
        os.utime(lock, ns=(now, now))  # finer than the file system's own clock
    except PermissionError:
        os.utime(lock)  # all that is allowed on another user's file
    for name in names:
        durable.remove(os.path.join(root, name))
    durable.sync(root)
    os.unlink(marker)


def _exists(root: str) -> PathExistsError:
    return PathExistsError(
        f"{root} already exists. Set mode=append to continue it or mode=overwrite to replace it, "
        "or choose another path."
    )
