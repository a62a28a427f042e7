"""Reads one part as of its last commit, without ADIOS2 and without reading segments' payloads."""

import zlib
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ..errors import DamagedError
from . import encoding, wire
from .encoding import State
from .folder import Folder
from .index import FIRST_FIELD
from .layout import PartId
from .records import FieldRecord, Kind, NoteRecord, StepsRecord
from .scan import Blob, Found, FrameReader, OutdatedError, StoredFile
from .table import IGNORED, FrameTable, read_index, tabulate, unreadable


@dataclass
class StoredPart:
    """What could be read of a part, and what could not."""

    id: PartId
    opening: State | None = None  # the first record of data.0
    state: State | None = None  # of the last commit; None if that is lost
    data_bytes: int = 0  # of data.0, up to the last record that counts
    fields: dict[str, FieldRecord] = field(default_factory=dict)
    steps: list[StepsRecord] = field(default_factory=list)
    notes: list[NoteRecord] = field(default_factory=list)
    tables: list[FrameTable] = field(default_factory=list)  # with the segments
    damage: list[str] = field(default_factory=list)


def read_part(folder: Folder, id: PartId, copied_bytes: int | None) -> StoredPart:
    """`copied_bytes` is None once no writer can change the part.

    Until then a journal of up to that size is kept in memory, as the commit file always is.
    """
    root, live = folder.root, copied_bytes is not None
    earlier = None
    while True:
        part = StoredPart(id)
        commit = StoredFile(folder, id, id.commit_file(root))
        held = _read_commit_file(part, commit)
        pages = {found.label: found.payload for found in held if found.kind == Kind.INDEX}
        # In this order a running writer can only have added to the other files, or removed the
        # journal after a later commit.
        journal = part.state and part.state.journal
        if journal:
            path = id.journal_file(root, journal.generation)
            try:
                file = StoredFile(folder, id, path, fleeting=live)
                _read_journal(part, file, journal, pages.get(encoding.OF_JOURNAL), copied_bytes)
            except DamagedError as error:
                if isinstance(error, OutdatedError) and commit.image != earlier:
                    earlier = commit.image
                    continue
                part.damage.append(str(error) if folder.exists(path) else f"{path} is missing")
        break
    masks: dict[int, Blob] = {}  # in format 1, held segments may use those of data.0
    data = StoredFile(folder, id, id.data_file(root))
    _read_data_file(part, data, pages.get(encoding.OF_DATA), masks)
    if held:
        part.tables.append(tabulate(commit, held, masks, part.damage))
        with commit.open() as reader:
            _read_records(part, reader, part.tables[-1])
    return part


def _read_commit_file(part: StoredPart, file: StoredFile) -> list[Found]:
    """Sets the part's state, and returns the held records."""
    try:
        file.copy()
        with file.open() as reader:
            found = list(reader.scan())
            states = (_read_state(part, reader, f) for f in found if f.kind == Kind.STATE)
            part.state = next(filter(None, states), None)
    except DamagedError as error:
        part.damage.append(str(error))
        return []
    if part.state is None:
        part.damage.append(f"{file.path} is damaged: it does not say what was committed")
        return []
    _count(part, file, len(found), part.state.held + (2 if part.state.held else 1))
    return [f for f in found if f.kind != Kind.STATE]


def _read_journal(
    part: StoredPart,
    file: StoredFile,
    journal: encoding.JournalState,
    last_page: Blob | None,
    copied_bytes: int | None,
) -> None:
    records = len(journal.current)
    with file.open() as reader:
        is_small = copied_bytes is not None and reader.size <= copied_bytes
    if is_small:
        file.copy()
    with file.open() as reader:
        table = _try_index(part, reader, last_page, records, journal.chain)
        current = journal.current
        if table is None:
            found = _scan(reader, records)
            if _count(part, file, len(found), records) and _chain(found) != journal.chain:
                raise _from_different_runs(file)
            table = tabulate(file, found, {}, part.damage)
            current = current[np.array([frame.sequence for frame in found], np.int64)]
    what = table.rows["what"]
    what[(what >= FIRST_FIELD) & ~current] = IGNORED
    part.tables.append(table)


def _read_data_file(
    part: StoredPart, file: StoredFile, last_page: Blob | None, masks: dict[int, Blob]
) -> None:
    state = part.state
    if state is not None and not state.records:
        return  # the writer had only just opened, and data.0 need not exist yet
    mixed = False
    try:
        with file.open() as reader:
            table = None
            if state is not None:
                table = _try_index(part, reader, last_page, state.records, state.chain)
            if table is None:
                expected = None if state is None else state.records + state.closed
                found = _scan(reader, expected)
                if expected is None:
                    expected = found[-1].sequence + 1 if found else 1
                if _count(part, file, len(found), expected) and state:
                    mixed = _chain(found[: state.records]) != state.chain
                table = tabulate(file, found, masks, part.damage)
            _read_records(part, reader, table)
    except DamagedError as error:
        part.damage.append(str(error))
    else:
        part.tables.append(table)
        if len(table.rows):
            part.data_bytes = int(table.rows[-1]["start"] + table.rows[-1]["size"])
    if mixed:
        raise _from_different_runs(file)
    if part.state is not None:
        with suppress(DamagedError):  # these are only second copies
            part.fields |= encoding.unpack_fields(part.state.fields)


def _try_index(
    part: StoredPart, reader: FrameReader, last_page: Blob | None, records: int, chain: int
) -> FrameTable | None:
    if last_page is None:
        return None
    try:
        return read_index(reader, last_page, records, chain)
    except DamagedError as error:
        part.damage.append(f"{reader.file.path} was scanned, since its index is no use: {error}")
        return None


def _scan(reader: FrameReader, expected: int | None) -> list[Found]:
    """The frames whose sequence numbers are below `expected`. Others were never committed."""
    found = []
    for frame in reader.scan():
        if expected is None or frame.sequence < expected:
            found.append(frame)
        if expected is not None and frame.sequence + 1 >= expected:
            break
    return found


def _read_records(part: StoredPart, reader: FrameReader, table: FrameTable) -> None:
    """All but segments and masks. Unknown kinds are left to the releases that write them."""
    kinds = [Kind.STATE, Kind.STEPS, Kind.NOTE]
    if table.scanned is not None:  # an index comes with a state, which has the fields too
        kinds.append(Kind.FIELD)
    for row in table.rows_of(*kinds):
        kind = int(table.rows[row]["what"])
        try:
            cursor = wire.Cursor(reader.checked(table.frame(reader, row).payload))
            match kind:
                case Kind.STATE:
                    state = encoding.unpack_state(cursor)
                    if not state.records:
                        part.opening = state
                    elif part.state is None:
                        part.state = state
                case Kind.FIELD:
                    record = encoding.unpack_field(cursor)
                    part.fields[record.name] = record
                case Kind.STEPS:
                    listed = part.steps[-1].first + len(part.steps[-1].times) if part.steps else 0
                    part.steps.append(encoding.unpack_steps(cursor, listed))
                case Kind.NOTE:
                    part.notes.append(encoding.unpack_note(cursor))
        except DamagedError as error:
            part.damage.append(unreadable(kind, table.rows[row]["start"], table.file, error))


def _read_state(part: StoredPart, reader: FrameReader, found: Found) -> State | None:
    try:
        return encoding.unpack_state(wire.Cursor(reader.checked(found.payload)))
    except DamagedError as error:
        part.damage.append(unreadable(found.kind, found.start, reader.file, error))
        return None


def _count(part: StoredPart, file: StoredFile, found: int, expected: int) -> bool:
    """Whether all the frames were found. If not, that is noted as damage."""
    if found < expected:
        part.damage.append(
            f"{file.path} is cut short or damaged: "
            f"{expected - found} of its {expected} records cannot be found"
        )
    return found >= expected


def _chain(frames: list[Found]) -> int:
    return zlib.crc32(b"".join(found.checksum.to_bytes(4, "little") for found in frames))


def _from_different_runs(file: StoredFile) -> DamagedError:
    return DamagedError(
        f"{file.path} and {file.part.commit_file('')} come from different runs. "
        "If the archive was being overwritten or copied, try again when that has finished."
    )
