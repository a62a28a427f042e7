"""Writes one part: final records through ADIOS2, and at each commit the provisional ones."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ..errors import StorageError
from . import durable, encoding, frames, layout, wire, worker
from .journal import Journal
from .records import FieldRecord, Kind, NoteRecord, Record, SegmentRecord, StepsRecord
from .session import Plan

BATCH_BYTES = 1 << 18  # gathered for one BP5 step, since each costs about 250 bytes
_WAITING_BYTES = 1 << 14  # of records that wait, since each commit file repeats them
_ALIGNMENT = 16  # BP5 pads to this. We do it first, so that data.0 is exactly our arrays
_FORMAT = f"tuckerstream {encoding.FORMAT_VERSION}: {layout.FORMAT_ADVICE}"

Tallies = dict[str, tuple[int, int]]
"""For each field, its steps before this session, and its steps so far."""


class PartWriter:
    """One writer rank's share of a session.

    Every method blocks. After any failure the part keeps its last commit and takes nothing more.
    """

    def __init__(self, plan: Plan, index: int) -> None:
        self._plan = plan
        self._id = layout.PartId(plan.session, index)
        self._directory = self._id.directory(plan.path)
        self._log = frames.FrameLog(self._id, plan.parts)  # of data.0
        self._journal = Journal(plan.path, self._id, plan.parts)
        # Small final records wait for the next segment, to save a BP5 step of their own.
        # Until then, the commit file holds them.
        self._waiting: list[tuple[Kind, bytes]] = []
        self._waiting_bytes = 0
        self._fields: dict[str, bytes] = {}  # packed
        self._file_bytes: dict[str, int] = {}  # of the BP5 files
        self._synced_bytes: dict[str, int] = {}
        self._commit_bytes = 0
        self._inode = 0  # of data.0
        self._worker: worker.AdiosProcess | None = None
        self._refusal = ""  # why the part takes nothing more
        with self._guard():
            self._open()

    @property
    def nbytes(self) -> int:
        """The size of the part's files, with what is on its way to them."""
        journal = self._journal.log.size if self._journal.log else 0
        unsent = self._log.size - self._log.taken
        return sum(self._file_bytes.values()) + self._commit_bytes + journal + unsent

    def move_start(self, plan: Plan) -> None:
        """Starts at another step. Only before the session's first step is written."""
        with self._guard():
            self._log.add(Kind.STATE, self._start(plan))

    def write(self, records: Iterable[Record]) -> None:
        """Adds final records. They are durable after the next commit."""
        with self._guard():
            for record in records:
                if isinstance(record, SegmentRecord):
                    self._log_waiting()
                    self._log.add_segment(record)
                else:
                    self._add_waiting(record)
                if self._log.size - self._log.taken >= BATCH_BYTES:
                    self._send()
                    self._check_files()

    def commit(self, steps: int, provisional: Iterable[Record]) -> None:
        """Makes the first `steps` steps durable: all final records, and these provisional ones.

        A provisional segment that the last commit had too, as the same object, costs no write.
        """
        with self._guard():
            if self._log.size > self._log.taken:
                self._log_waiting()
                self._send()
            self._check_files()
            self._sync()
            self._commit(steps, provisional)
            self._running().check_alive()  # last, so that a dead worker does not cost this commit

    def close(self, steps: int) -> None:
        with self._guard():
            self._log_waiting()
            records, page = self._log.records, self._log.last_page()
            held = [] if page is None else [(Kind.INDEX, encoding.OF_DATA, page)]
            state = self._state(steps, self._listed, self._tallies, len(held), closed=True)
            self._log.add(Kind.STATE, state)
            self._send()
            self._check_files()
            self._running().send(worker.CLOSE)
            self._running().answer()
            self._sync()
            self._journal.hold([])
            self._replace_commit_file(state, records, held)
        self.abandon()

    def abandon(self) -> None:
        """Ends the worker, and keeps the last commit."""
        self._refusal = self._refusal or f"{self._plan.path} has been closed"
        running, self._worker = self._worker, None
        if running is not None:
            running.stop()

    def _start(self, plan: Plan) -> bytes:
        """Counts steps from the plan's first one. Returns the state that says so."""
        self._plan, self._listed = plan, plan.first_step
        counts = {} if self._id.writer else plan.counts
        self._tallies: Tallies = {name: (n, n) for name, n in counts.items()}
        return self._state(plan.first_step, self._listed, self._tallies, held=0, opening=True)

    def _open(self) -> None:
        # The commit file comes first. It counts no records yet, so a reader that finds it alone
        # knows that data.0 was not lost.
        opening = self._start(self._plan)
        self._replace_commit_file(opening, 0, [])
        if not self._id.writer:
            self._plan.announce()
        staging = os.path.join(self._directory, layout.STAGING)
        os.makedirs(staging)
        self._worker = worker.AdiosProcess("write", staging)
        self._set_attribute("format", _FORMAT)
        self._log.add(Kind.STATE, opening)
        self._send()
        for name in layout.BP5_FILES:
            os.rename(os.path.join(staging, name), os.path.join(self._directory, name))
        durable.remove(staging)
        self._inode = os.stat(self._id.data_file(self._plan.path)).st_ino
        self._check_files()

    def _add_waiting(self, record: FieldRecord | StepsRecord | NoteRecord) -> None:
        kind, payload = encoding.pack(record)
        if isinstance(record, FieldRecord):
            if record.name not in self._fields:
                self._set_attribute(f"field {record.name!r}", _describe(record))
            self._fields[record.name] = payload
        elif isinstance(record, StepsRecord):
            self._listed = _tally(record, self._tallies)
        self._waiting.append((kind, payload))
        self._waiting_bytes += len(payload) + _ALIGNMENT
        if self._waiting_bytes > _WAITING_BYTES:
            self._log_waiting()

    def _log_waiting(self) -> None:
        for kind, payload in self._waiting:
            self._log.add(kind, payload)
        self._waiting, self._waiting_bytes = [], 0

    def _commit(self, steps: int, provisional: Iterable[Record]) -> None:
        held = [(kind, b"", payload) for kind, payload in self._waiting]
        listed, tallies, segments = self._listed, dict(self._tallies), []
        for record in provisional:
            if isinstance(record, SegmentRecord):
                segments.append(record)
            else:
                kind, payload = encoding.pack(record)
                held.append((kind, b"", payload))
                if isinstance(record, StepsRecord):
                    listed = _tally(record, tallies)
        journal = self._journal.hold(segments)
        for label, log in ((encoding.OF_DATA, self._log), (encoding.OF_JOURNAL, self._journal.log)):
            if page := log and log.last_page():
                held.append((Kind.INDEX, label, page))
        state = self._state(steps, listed, tallies, len(held), journal)
        self._replace_commit_file(state, self._log.records, held)

    def _state(
        self,
        steps: int,
        listed: int,
        tallies: Tallies,
        held: int,
        journal: encoding.JournalState | None = None,
        closed: bool = False,
        opening: bool = False,
    ) -> bytes:
        state = encoding.State(
            parts=self._plan.parts,
            first=self._plan.first_step,
            steps=steps,
            closed=closed,
            records=0 if opening else self._log.records,
            chain=self._log.chain,
            held=held,
            journal=journal,
            listed=listed,
            tallies=tallies,
            fields=wire.number(len(self._fields)) + b"".join(self._fields.values()),
        )
        return encoding.pack_state(state)

    def _replace_commit_file(
        self, state: bytes, records: int, held: list[tuple[Kind, bytes, bytes]]
    ) -> None:
        """`held` are the kind, label and payload of frames that follow the `records` of data.0."""
        numbered = [(Kind.STATE, records, b"", state)]
        numbered += [(kind, n, label, data) for n, (kind, label, data) in enumerate(held, records)]
        if held:  # a second copy of the state, so that damage to one does not lose these frames
            numbered.append(numbered[0])
        content = bytearray()
        for kind, sequence, label, payload in numbered:
            content += frames.header(kind, sequence, label, payload, self._id, len(content))
            content += payload
        path = self._id.commit_file(self._plan.path)
        durable.write(path + layout.DRAFT, [bytes(content)])
        self._plan.check_claim()  # leave a successor's files alone
        os.replace(path + layout.DRAFT, path)
        durable.sync(self._plan.path)
        self._plan.check_claim()  # a successor that comes after this check sees the commit
        self._commit_bytes = len(content)
        self._journal.tidy()

    def _set_attribute(self, name: str, value: str) -> None:
        self._running().send(worker.ATTRIBUTE, [f"{name}\0{value}\0".encode()])

    def _send(self) -> None:
        self._running().send(worker.RECORDS, self._log.take(_ALIGNMENT))
        self._running().answer()

    def _check_files(self) -> None:
        """Notes the files' sizes, and makes sure that nobody else has replaced or changed them."""
        path = self._id.data_file(self._plan.path)
        self._plan.check_claim()
        if not os.path.exists(path) or os.stat(path).st_ino != self._inode:
            raise durable.write_error(path, "it has been moved, removed or replaced")
        for name in layout.BP5_FILES:
            self._file_bytes[name] = os.path.getsize(os.path.join(self._directory, name))
        if self._file_bytes[layout.DATA] != self._log.taken:
            raise durable.write_error(
                path,
                f"it has {self._file_bytes[layout.DATA]} bytes, not the {self._log.taken} that "
                "were written; something else has changed it",
            )

    def _sync(self) -> None:
        for name, size in self._file_bytes.items():
            if size != self._synced_bytes.get(name):
                durable.sync(os.path.join(self._directory, name))
        if not self._synced_bytes:  # the files' names must be durable before a commit needs them
            for directory in {self._directory, self._plan.path}:
                durable.sync(directory)
        self._synced_bytes = dict(self._file_bytes)

    def _running(self) -> worker.AdiosProcess:
        assert self._worker is not None
        return self._worker

    @contextmanager
    def _guard(self) -> Iterator[None]:
        if self._refusal:
            raise StorageError(self._refusal)
        try:
            with durable.writing(self._plan.path):
                yield
        except BaseException as error:  # even an interrupt leaves the worker halfway through
            self._refusal = str(error) or f"writing {self._plan.path} was interrupted"
            self.abandon()
            with suppress(OSError):  # not a successor's, whose part may have the same name
                self._plan.check_claim()
                os.unlink(self._id.commit_file(self._plan.path) + layout.DRAFT)
            raise


def _tally(record: StepsRecord, tallies: Tallies) -> int:
    """Adds the record's steps to each field's tally. Returns the step at which it ends."""
    for name, flags in record.present.items():
        before, total = tallies.get(name, (0, 0))
        tallies[name] = before, total + int(np.count_nonzero(flags))
    return record.first + len(record.times)


def _describe(field: FieldRecord) -> str:
    """A line for people who look at the archive with ADIOS2's tools."""
    if field.shape is None or field.exact:
        return f"{field.dtype}, exact"
    options = {
        **field.bound.settings(),
        "variable_axis": field.variable_axis,
        "layer_axis": field.layer_axis,
        "missing": field.missing,
        "patches with ratio": field.mesh and field.mesh.ratio,
    }
    settings = (f"{key}={value}" for key, value in options.items() if value is not None)
    return ", ".join([f"{field.dtype} {'x'.join(map(str, field.shape))}", *settings])
