"""Starts a writing session: checks the mode, takes the lock, and finds where to go on."""

import fcntl
import math
import os
import time
from bisect import bisect_left
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from ..errors import DamagedError, InputError, OptionError, PathExistsError, StorageError
from . import durable, finding, layout, session_count
from .folder import Directory
from .records import FieldRecord, NoteRecord

if TYPE_CHECKING:
    from .outline import Outline
    from .resuming import Seam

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
    direction: int = 1  # of the stored times; -1 if they descend
    seam: "Seam | None" = None  # under resume_time, where the first new step may move `first_step`
    movable: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # fields' steps in doubt

    def moved_to(self, first_step: int) -> "Plan":
        """With another first step, of those that the seam allows."""
        counts = dict(self.counts)
        for name, steps in self.movable.items():
            change = bisect_left(steps, first_step) - bisect_left(steps, self.first_step)
            counts[name] = counts.get(name, 0) + change
        counts = {name: count for name, count in counts.items() if count}
        return replace(self, first_step=first_step, counts=counts, last_time=None)

    def announce(self) -> None:
        """Counts a restart in the file of sessions. Its first part must exist by now."""
        if self.session:
            session_count.write(self.path, self.session + 1)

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
    if layout.is_url(os.fspath(path)):
        raise InputError(f"{path} is a URL, which can only be read. Write to a directory.")
    root = os.path.realpath(path)
    with durable.writing(root):
        if not os.path.lexists(root):
            _check_step(root, resume_step, 0)
        _enter(root, mode)
        session = Session(root, parts)
        try:
            session.lock()
            # Only now: another writer may have come and gone since the directory was made.
            found, before = _survey(root) if mode != "overwrite" else (set(), {})
            if found and mode == "create":
                raise _exists(root)
            # Plan first, so that a refusal leaves a running writer alone. That writer may commit
            # until it is taken over, and then the plan is made again.
            plan, outline = _go_on(session.plan, found, resume_step, resume_time)
            session.take_over()
            if mode != "overwrite" and (now := _survey(root))[1] != before:
                if mode == "create":
                    raise _exists(root)
                plan, outline = _go_on(session.plan, now[0], resume_step, resume_time)
            if outline is None:
                _erase(root)
            else:
                outline.leave(root, len(found))
            session.plan = plan
            return session
        except BaseException:
            session.release()
            raise


def _survey(root: str) -> tuple[set[layout.PartId], dict[layout.PartId, bytes]]:
    """The parts, and the commit file of each of the last session's; empty if it cannot be read."""
    folder = Directory(root)
    parts = finding.find_parts(folder)
    last = max((part.session for part in parts), default=0)
    commits = {part: b"" for part in parts if part.session == last}
    for part in commits:
        with suppress(OSError):
            commits[part] = folder.read_whole(part.commit_file(root))
    return parts, commits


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
        finding.list_archive(Directory(root))
    except StorageError as error:
        raise PathExistsError(
            f"{error}; mode={mode} leaves it alone. Remove it, or choose another path."
        ) from None


def _go_on(
    fresh: Plan, parts: set[layout.PartId], resume_step: int | None, resume_time: float | None
) -> tuple[Plan, "Outline | None"]:
    """The plan for a session that follows these parts, and their outline if there are any."""
    root = fresh.path
    if not parts:
        _check_step(root, resume_step, 0)
        return fresh, None
    # A writer that starts afresh does without the reading side.
    from .outline import read_outline
    from .resuming import direction_of, find_seam

    found = read_outline(root, parts)
    first, seam = len(found.times), None
    if resume_time is not None:
        seam = find_seam(root, found.times, resume_time) if first else None
        first = seam.likely if seam else 0
    elif resume_step is not None:
        _check_step(root, resume_step, first)
        first = resume_step
    elif not found.counted:
        raise DamagedError(
            f"cannot tell where {root} ends: {found.damage[0]}. "
            f"Set resume_step, to {first} at most."
        )
    counts = {name: len(steps) for name, steps in found.steps_within(range(first)).items()}
    movable = found.steps_within(seam.in_doubt) if seam else {}
    last_time = float(found.times[first - 1]) if first else math.nan
    plan = replace(
        fresh,
        session=found.sessions,
        first_step=first,
        fields=tuple(found.fields[name] for name in counts | movable),
        counts=counts,
        last_time=None if math.isnan(last_time) else last_time,
        notes=found.notes,
        direction=direction_of(found.times),
        seam=seam,
        movable={name: tuple(steps.tolist()) for name, steps in movable.items()},
    )
    return plan, found


def _check_step(root: str, resume_step: int | None, stored: int) -> None:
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
    lock, now = os.path.join(root, layout.LOCK), time.time_ns()  # see Folder.birth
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
