"""Writes one part: final records into a BP5 archive, and the rest into its commit file."""

import hashlib
import os
import shutil
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from ..errors import StorageError
from . import durable, encoding, layout, worker_main
from .frames import Frame, Kind
from .records import FieldRecord, NoteRecord, Record, SegmentRecord, StepsRecord
from .session import Plan
from .worker import Worker, WorkerError

BATCH_BYTES = 1 << 18  # a BP5 step costs about 250 bytes, and a commit rewrites what is unbatched
_ALIGNMENT = 16  # BP5 pads to this. We do it first, so that data.0 is exactly our arrays
_MASKS_REMEMBERED = 1 << 14
_FORMAT = f"tuckerstream {encoding.FORMAT_VERSION}: read with tuckerstream.open(path)"


@dataclass
class _Ledger:
    """What a part's records add up to. A commit extends a copy with the provisional ones."""

    sequence: int
    listed: int
    tallies: dict[str, tuple[int, int]]
    fields: dict[str, FieldRecord]
    masks: dict[bytes, int]  # digest -> sequence number

    def copy(self) -> "_Ledger":
        return replace(
            self, tallies=dict(self.tallies), fields=dict(self.fields), masks=dict(self.masks)
        )

    def enter(self, record: Record) -> Iterator[Frame]:
        match record:
            case FieldRecord():
                self.fields[record.name] = record
                yield self._frame(Kind.FIELD, encoding.pack_field(record))
            case StepsRecord():
                self.listed = record.first + len(record.times)
                for name, flags in record.present.items():
                    before, total = self.tallies.get(name, (0, 0))
                    self.tallies[name] = before, total + int(flags.sum())
                yield self._frame(Kind.STEPS, encoding.pack_steps(record))
            case NoteRecord():
                yield self._frame(Kind.NOTE, encoding.pack_note(record))
            case SegmentRecord():
                mask = 0
                if record.mask is not None:
                    digest = hashlib.sha256(record.mask).digest()
                    mask = self.masks[digest] = self.masks.pop(digest, self.sequence)
                    if mask == self.sequence:
                        yield self._frame(Kind.MASK, record.mask)
                    if len(self.masks) > _MASKS_REMEMBERED:
                        del self.masks[next(iter(self.masks))]
                yield self._frame(Kind.SEGMENT, record.payload, encoding.pack_label(record, mask))

    def _frame(self, kind: Kind, payload: bytes, label: bytes = b"") -> Frame:
        self.sequence += 1
        return Frame(kind, self.sequence - 1, label, payload)


class PartWriter:
    """One writer rank's share of a session.

    Every method blocks. After any failure the part keeps its last commit and takes nothing more.
    """

    def __init__(self, plan: Plan, index: int) -> None:
        self._plan = plan
        self._id = layout.PartId(plan.session, index)
        self._directory = self._id.directory(plan.path)
        tallies = {name: (count, count) for name, count in plan.counts.items() if not index}
        self._ledger = _Ledger(1, plan.first_step, tallies, {}, {})
        self._pending: list[Frame] = []  # final, but not yet in data.0
        self._pending_bytes = 0
        self._attributes = {"format": _FORMAT}  # to go out with the next BP5 step
        self._records = self._chain = self._data_bytes = 0  # of data.0
        self._synced = 0  # how many of those records are known to be on disk
        self._file_bytes: dict[str, int] = {}
        self._inode = 0  # of data.0
        self._worker: Worker | None = None
        self._refusal = ""
        with self._guard():
            self._open()

    @property
    def nbytes(self) -> int:
        """The size of the part's files, or of what they will hold if that is more."""
        held = self._file_bytes.get("commit", 0)
        return sum(self._file_bytes.values()) + max(self._pending_bytes - held, 0)

    def write(self, records: Iterable[Record]) -> None:
        """Adds final records. They are durable after the next commit."""
        with self._guard():
            for record in records:
                if isinstance(record, FieldRecord) and record.name not in self._ledger.fields:
                    self._attributes[f"field {record.name!r}"] = _describe(record)
                for frame in self._ledger.enter(record):
                    self._pending.append(frame)
                    self._pending_bytes += len(frame.label) + len(frame.payload) + _ALIGNMENT
                if self._pending_bytes >= BATCH_BYTES:
                    self._send(self._lay_out_pending())
                    self._measure()

    def commit(self, steps: int, provisional: Iterable[Record]) -> None:
        """Makes the first `steps` steps durable: all final records, and these provisional ones."""
        with self._guard():
            ledger = self._ledger.copy()
            held = self._pending + [frame for r in provisional for frame in ledger.enter(r)]
            self._measure()
            self._sync()
            self._commit(self._state(ledger, steps, len(held)), held)
            self._running().check_alive()  # only now: these steps did not need the worker

    def close(self, steps: int) -> None:
        with self._guard():
            chunks = self._lay_out_pending()
            state = self._state(self._ledger, steps, closed=True)
            self._pending.append(state)
            self._send(chunks + self._lay_out_pending())
            self._measure()
            self._running().request(worker_main.CLOSE)
            self._sync()
            self._commit(state, [])
        self.abandon()

    def abandon(self) -> None:
        """Ends the worker, and keeps the last commit."""
        self._refusal = self._refusal or f"{self._plan.path} has been closed"
        worker, self._worker = self._worker, None
        if worker is not None:
            worker.stop()

    def _open(self) -> None:
        # The commit file comes first: from then on, data.0 is missing only if it says so.
        opening = self._state(self._ledger, self._plan.first_step)
        self._commit(opening, [])
        staging = os.path.join(self._directory, layout.STAGING)
        os.makedirs(staging)
        self._worker = Worker("write", staging)
        self._pending.append(opening)
        self._send(self._lay_out_pending())
        for name in layout.BP5_FILES:
            os.rename(os.path.join(staging, name), os.path.join(self._directory, name))
        shutil.rmtree(staging)
        self._inode = os.stat(self._id.data_file(self._plan.path)).st_ino
        self._measure()

    def _state(self, ledger: _Ledger, steps: int, held: int = 0, closed: bool = False) -> Frame:
        state = encoding.State(
            parts=self._plan.parts,
            first=self._plan.first_step,
            steps=steps,
            closed=closed,
            records=self._records,
            chain=self._chain,
            held=held,
            listed=ledger.listed,
            tallies=ledger.tallies,
            fields=tuple(ledger.fields.values()),
        )
        return Frame(Kind.STATE, self._records, b"", encoding.pack_state(state))

    def _lay_out_pending(self) -> list[bytes]:
        """Gives the pending frames their places in data.0."""
        chunks = self._lay_out(self._pending, self._data_bytes)
        for header in chunks[::2]:
            self._chain = zlib.crc32(header[-4:], self._chain)
        self._records += len(self._pending)
        self._data_bytes += sum(map(len, chunks))
        self._pending, self._pending_bytes = [], 0
        return chunks

    def _lay_out(self, frames: Sequence[Frame], offset: int) -> list[bytes]:
        chunks = []
        for frame in frames:
            chunks += [frame.header(self._id, offset), frame.payload]
            offset += len(chunks[-2]) + len(frame.payload)
        return chunks

    def _send(self, chunks: list[bytes]) -> None:
        worker = self._running()
        for name, value in self._attributes.items():
            worker.request(worker_main.ATTRIBUTE, f"{name}\0{value}".encode())
        self._attributes = {}
        padding = bytes(-self._data_bytes % _ALIGNMENT)
        self._data_bytes += len(padding)
        worker.request(worker_main.STEP, *chunks, padding)

    def _measure(self) -> None:
        """Also makes sure that the files are still the ones that the worker writes to."""
        path = self._id.data_file(self._plan.path)
        if not os.path.exists(path) or os.stat(path).st_ino != self._inode:
            raise durable.write_error(path, "it has been moved, removed or replaced")
        for name in layout.BP5_FILES:
            self._file_bytes[name] = os.path.getsize(os.path.join(self._directory, name))
        if self._file_bytes[layout.DATA] != self._data_bytes:
            raise durable.write_error(
                path,
                f"it has {self._file_bytes[layout.DATA]} bytes, not the {self._data_bytes} that "
                "were written; something else has changed it",
            )

    def _sync(self) -> None:
        if self._synced < self._records:
            for name in layout.BP5_FILES:
                durable.sync(os.path.join(self._directory, name))
            if not self._synced:  # the files' names must be durable before a commit counts on them
                for directory in {self._directory, self._plan.path}:
                    durable.sync(directory)
            self._synced = self._records

    def _commit(self, state: Frame, held: list[Frame]) -> None:
        # Held records exist nowhere else, so one damaged state must not take them all with it.
        chunks = self._lay_out([state, *held, state] if held else [state], 0)
        durable.replace(self._id.commit_file(self._plan.path), chunks)
        self._file_bytes["commit"] = sum(map(len, chunks))

    def _running(self) -> Worker:
        assert self._worker is not None
        return self._worker

    @contextmanager
    def _guard(self) -> Iterator[None]:
        if self._refusal:
            raise StorageError(self._refusal)
        try:
            with durable.writing(self._plan.path):
                try:
                    yield
                except WorkerError as error:
                    raise durable.write_error(self._plan.path, str(error)) from None
        except BaseException as error:  # even an interrupt leaves the worker halfway through
            self._refusal = str(error) or f"writing {self._plan.path} was interrupted"
            self.abandon()
            raise


def _describe(field: FieldRecord) -> str:
    """A line for people who look at the archive with ADIOS2's tools."""
    if field.shape is None:
        return f"{field.dtype}, exact"
    options = {
        **field.bound.settings(),
        "variable_axis": field.variable_axis,
        "missing": field.missing,
    }
    settings = (f"{key}={value}" for key, value in options.items() if value is not None)
    return ", ".join([f"{field.dtype} {'x'.join(map(str, field.shape))}", *settings])
