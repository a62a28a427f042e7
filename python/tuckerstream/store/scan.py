"""Reads one part as of its last commit, without ADIOS2 and without reading segments' payloads."""

import os
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from ..errors import DamagedError
from . import encoding, frames, wire
from .encoding import SegmentLabel, State
from .frames import Blob, Found, Kind
from .layout import PartId
from .records import FieldRecord, NoteRecord, StepsRecord


@dataclass
class Part:
    """What could be read of a part, and what could not."""

    id: PartId
    opening: State | None = None  # the first record of data.0
    state: State | None = None  # of the last commit; None if that is lost
    data_bytes: int = 0  # of data.0, up to the last record that counts
    fields: dict[str, FieldRecord] = field(default_factory=dict)
    steps: list[StepsRecord] = field(default_factory=list)
    segments: list[tuple[SegmentLabel, Found]] = field(default_factory=list)
    masks: dict[int, Blob] = field(default_factory=dict)
    notes: list[NoteRecord] = field(default_factory=list)
    damage: list[str] = field(default_factory=list)


def read_part(root: str, id: PartId, live: bool) -> Part:
    """`live` says that a writer may yet replace the commit file, so its records are copied."""
    part = Part(id)
    held = _read_commit_file(part, id.commit_file(root), live)
    # In this order a running writer can only have added to data.0.
    stored = _read_data_file(part, id.data_file(root))
    if part.state is not None:
        part.fields.update((record.name, record) for record in part.state.fields)
    for found in stored + held:
        try:
            _take(part, found)
        except DamagedError as error:
            part.damage.append(_unreadable(found, error))
    return part


def starts_with_a_state(path: str) -> bool:
    """Whether this data.0 is an archive's, and not some other program's."""
    try:
        with frames.reading(path) as file:
            return frames.frame_at(file, PartId(0, 0), 0) is not None
    except DamagedError:
        return False


def _read_commit_file(part: Part, path: str, live: bool) -> list[Found]:
    try:
        with frames.reading(path) as file:
            found = [
                replace(
                    f, payload=replace(f.payload, held=file.read(f.payload.offset, f.payload.size))
                )
                if live or f.kind != Kind.SEGMENT
                else f
                for f in frames.scan(file, part.id)
            ]
    except DamagedError as error:
        part.damage.append(str(error))
        return []
    states = _states(part, found)
    if not states:
        part.damage.append(f"{path} is damaged: it does not say what was committed")
        return []
    part.state = states[0]
    held = [f for f in found if f.kind != Kind.STATE]
    expected = part.state.held + (2 if part.state.held else 1)
    if len(found) < expected:
        part.damage.append(_lost(path, expected - len(found), expected))
    return held


def _read_data_file(part: Part, path: str) -> list[Found]:
    state = part.state
    if state is not None and not state.records:
        return []  # the writer had only just opened, and data.0 need not exist yet
    expected = None if state is None else state.records + state.closed
    found: list[Found] = []
    try:
        with frames.reading(path) as file:
            for frame in frames.scan(file, part.id):
                if expected is None or frame.sequence < expected:
                    found.append(frame)
                if expected is not None and frame.sequence + 1 >= expected:
                    break
    except DamagedError as error:
        part.damage.append(str(error))
        return []
    for copy in _states(part, found):
        if not copy.records:
            part.opening = copy
        elif state is None:
            part.state = copy
    if found:
        part.data_bytes = found[-1].end
    if expected is None:
        expected = found[-1].sequence + 1 if found else 1
    if len(found) < expected:
        part.damage.append(_lost(path, expected - len(found), expected))
    elif state and state.chain != zlib.crc32(b"".join(f.checksum for f in found[: state.records])):
        raise DamagedError(
            f"{path} and {os.path.basename(part.id.commit_file(''))} come from different runs. "
            "If the archive was being overwritten or copied, try again when that has finished."
        )
    return found


def _states(part: Part, found: Iterable[Found]) -> list[State]:
    states = []
    for frame in found:
        if frame.kind == Kind.STATE:
            try:
                states.append(encoding.unpack_state(wire.Cursor(frame.payload.read())))
            except DamagedError as error:
                part.damage.append(_unreadable(frame, error))
    return states


def _take(part: Part, found: Found) -> None:
    """Kinds that are not listed are left to the later releases that write them."""
    match found.kind:
        case Kind.FIELD:
            record = encoding.unpack_field(wire.Cursor(found.payload.read()))
            part.fields[record.name] = record
        case Kind.STEPS:
            listed = part.steps[-1].first + len(part.steps[-1].times) if part.steps else 0
            part.steps.append(encoding.unpack_steps(wire.Cursor(found.payload.read()), listed))
        case Kind.SEGMENT:
            part.segments.append((encoding.unpack_label(wire.Cursor(found.label)), found))
        case Kind.MASK:
            part.masks[found.sequence] = found.payload
        case Kind.NOTE:
            part.notes.append(encoding.unpack_note(wire.Cursor(found.payload.read())))


def _unreadable(found: Found, error: DamagedError) -> str:
    kind = Kind(found.kind).name.lower()
    return f"the {kind} record at byte {found.start} of {found.payload.path} is lost: {error}"


def _lost(path: str, lost: int, expected: int) -> str:
    return f"{path} is cut short or damaged: {lost} of its {expected} records cannot be found"
