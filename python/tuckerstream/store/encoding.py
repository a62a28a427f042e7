"""Each kind of record as bytes, and back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..bound import Bound
from ..errors import DamagedError, StorageError
from . import arrays, wire
from .records import MESH_AXES, FieldRecord, Kind, Mesh, NoteRecord, SegmentRecord, StepsRecord

FORMAT_VERSION = 3
# A field's flags.
_HAS_SHAPE, _HAS_MISSING, _ON_CELLS, _HAS_MESH, _EXACT_PATCHES, _HAS_LAYERS = 1, 2, 4, 32, 64, 256
_RULES = {"keep_range": 8, "keep_zeros": 16, "keep_sum": 128}
OF_DATA, OF_JOURNAL = b"\0", b"\1"  # the label of a page of the index in a commit file
_CLOSED, _HAS_JOURNAL = 1, 2  # of a state
_SPENT_UNIT = 10_000
_SUBJECTS = ("archive", "time", "field", "coordinate")
_TEXT, _TEXTS, _ARRAY = range(3)


class JournalState(NamedTuple):
    generation: int  # in the file's name
    chain: int  # the CRC-32 of its frames' header checksums
    current: NDArray[np.bool_]  # for each of its frames: whether it is a segment that counts


@dataclass(frozen=True)
class State:
    """What a part held at one moment: when it was opened, at a commit, or when it was closed."""

    parts: int  # in the session
    first: int  # the session's first step
    steps: int  # steps before this one are complete
    closed: bool
    records: int  # how many frames of data.0 count, the closing state aside
    chain: int  # the CRC-32 of those frames' header checksums
    held: int  # how many further records the commit file holds
    journal: JournalState | None
    listed: int  # the part's StepsRecords end here
    tallies: Mapping[str, tuple[int, int]]  # a field's steps before `first`, and before `listed`
    fields: bytes  # second copies, packed, so that no flipped byte loses a whole field


@dataclass(frozen=True)
class SegmentLabel:
    """All of a SegmentRecord but its bytes."""

    field: str
    steps: Sequence[int]
    shape: tuple[int, ...]
    start: tuple[int, ...]
    count: tuple[int, ...]
    ranks: tuple[int, ...]
    spent: float
    mask: int  # the sequence number of its mask's frame; 0 for none


def pack(record: FieldRecord | StepsRecord | NoteRecord) -> tuple[Kind, bytes]:
    if isinstance(record, FieldRecord):
        return Kind.FIELD, pack_field(record)
    if isinstance(record, StepsRecord):
        return Kind.STEPS, pack_steps(record)
    return Kind.NOTE, pack_note(record)


def pack_state(state: State) -> bytes:
    flags = (_CLOSED if state.closed else 0) | (_HAS_JOURNAL if state.journal else 0)
    out = [
        wire.number(FORMAT_VERSION),
        wire.number(state.parts, wire.MAX_PARTS, "the number of writers"),
        *(_step(step) for step in (state.first, state.steps, state.listed)),
        *map(wire.number, (flags, state.records, state.held)),
        state.chain.to_bytes(4, "little"),
    ]
    if journal := state.journal:
        out += [
            wire.number(journal.generation),
            journal.chain.to_bytes(4, "little"),
            wire.number(len(journal.current), wire.MAX_JOURNAL, "the length of the journal"),
            _pack_bits(journal.current),
        ]
    out.append(wire.number(len(state.tallies)))
    for name, (before, total) in state.tallies.items():
        out += [wire.text(name), wire.number(before), wire.number(total)]
    return b"".join([*out, state.fields])


def unpack_state(cursor: wire.Cursor) -> State:
    version = cursor.number()
    if version > FORMAT_VERSION:
        raise StorageError(
            f"the archive has format version {version}, and this tuckerstream reads versions up "
            f"to {FORMAT_VERSION}. Upgrade tuckerstream."
        )
    parts = cursor.number(wire.MAX_PARTS, "the number of writers")
    first, steps, listed = (_read_step(cursor) for _ in range(3))
    if not version or not parts or first > min(steps, listed):
        raise DamagedError("a state record contradicts itself")
    flags, records, held = cursor.number(_CLOSED | _HAS_JOURNAL), cursor.number(), cursor.number()
    chain = int.from_bytes(cursor.take(4), "little")
    journal = None
    if flags & _HAS_JOURNAL:
        journal = JournalState(
            generation=cursor.number(),
            chain=int.from_bytes(cursor.take(4), "little"),
            current=_unpack_bits(cursor, cursor.number(wire.MAX_JOURNAL, "the journal's length")),
        )
    tallies = {
        cursor.text(): (cursor.number(first), cursor.number(listed)) for _ in range(cursor.number())
    }
    closed, fields = bool(flags & _CLOSED), cursor.rest()
    return State(
        parts, first, steps, closed, records, chain, held, journal, listed, tallies, fields
    )


@lru_cache(maxsize=4)  # the parts of a session mostly have the same
def unpack_fields(packed: bytes) -> Mapping[str, FieldRecord]:
    cursor = wire.Cursor(packed)
    fields = (unpack_field(cursor) for _ in range(cursor.number()))
    return {field.name: field for field in fields}


def pack_field(field: FieldRecord) -> bytes:
    """The bound's limits are listed by name, so that a new one cannot shift the format unseen."""
    bound = field.bound
    flags = {
        _HAS_SHAPE: field.shape is not None,
        _HAS_MISSING: field.missing is not None,
        _ON_CELLS: bound.on_cells,
        _HAS_MESH: field.mesh is not None,
        _EXACT_PATCHES: field.exact_patches,
        _HAS_LAYERS: field.layer_axis is not None,
        **{flag: getattr(bound, rule) for rule, flag in _RULES.items()},
    }
    limits = [bound.tolerance, bound.abs_tolerance]
    if bound.on_cells:
        limits += [bound.max_error, bound.max_error_of_range, bound.max_error_of_value]
    return b"".join(
        (
            wire.text(field.name),
            arrays.pack_type(field.dtype, field.foreign_layout),
            wire.number(sum(flag for flag, is_set in flags.items() if is_set)),
            b"" if field.shape is None else arrays.pack_shape(field.shape),
            b"" if field.missing is None else wire.real(field.missing),
            *map(wire.real, limits),
            wire.number(0 if field.variable_axis is None else field.variable_axis + 1),
            b"" if field.layer_axis is None else wire.number(field.layer_axis),
            b"" if field.mesh is None else _pack_mesh(field.mesh),
        )
    )


def unpack_field(cursor: wire.Cursor) -> FieldRecord:
    name, (dtype, foreign_layout) = cursor.text(), arrays.unpack_stored_type(cursor)
    flags = cursor.number(2 * _HAS_LAYERS - 1, "a field's flags")
    shape = arrays.unpack_shape(cursor) if flags & _HAS_SHAPE else None
    missing = cursor.real() if flags & _HAS_MISSING else None
    bound = Bound(
        tolerance=cursor.real(),
        abs_tolerance=cursor.real(),
        max_error=cursor.real() if flags & _ON_CELLS else 0.0,
        max_error_of_range=cursor.real() if flags & _ON_CELLS else 0.0,
        max_error_of_value=cursor.real() if flags & _ON_CELLS else 0.0,
        **{rule: bool(flags & flag) for rule, flag in _RULES.items()},
    )
    axis = cursor.number(wire.MAX_AXES if shape is None else len(shape), "variable_axis")
    if dtype.kind in "SU":
        raise DamagedError(f"a field cannot have the type {dtype}")
    layers = cursor.number(len(shape or ()) - 1, "layer_axis") if flags & _HAS_LAYERS else None
    field = FieldRecord(name, dtype, shape, bound, axis - 1 if axis else None, missing, layers)
    return replace(
        field,
        mesh=_unpack_mesh(cursor, field) if flags & _HAS_MESH else None,
        exact_patches=bool(flags & _EXACT_PATCHES),
        foreign_layout=foreign_layout,
    )


def _pack_mesh(mesh: Mesh) -> bytes:
    return wire.number(mesh.ratio) + b"".join(map(wire.real, mesh.lower + mesh.upper))


def _unpack_mesh(cursor: wire.Cursor, field: FieldRecord) -> Mesh:
    shape = tuple(n for axis, n in enumerate(field.shape or ()) if axis != field.variable_axis)
    ratio = cursor.number(wire.MAX_CELLS, "a mesh's ratio")
    if ratio < 2 or not 0 < len(shape) <= MESH_AXES or 0 in shape:
        raise DamagedError(f"a mesh cannot have the shape {shape} and the ratio {ratio}")
    lower, upper = (tuple(cursor.real() for _ in shape) for _ in range(2))
    return Mesh(shape, lower, upper, ratio)


def pack_steps(record: StepsRecord) -> bytes:
    _step(record.first + len(record.times))
    out = [
        _step(record.first),
        wire.number(len(record.times), wire.MAX_RUN, "the number of steps in a record"),
        arrays.pack_times(record.times, record.first),
    ]
    counts = {name: np.count_nonzero(flags) for name, flags in record.present.items()}
    out.append(wire.texts([name for name, n in counts.items() if 0 < n == len(record.times)]))
    gapped = [name for name, n in counts.items() if 0 < n < len(record.times)]
    out.append(wire.texts(gapped))
    out += [_pack_bits(record.present[name]) for name in gapped]
    return b"".join(out)


def unpack_steps(cursor: wire.Cursor, earliest: int = 0) -> StepsRecord:
    """Records may not overlap, which bounds the memory that all of them together can claim."""
    first = _read_step(cursor)
    if first < earliest:
        raise DamagedError(f"step {first} is listed twice")
    count = cursor.number(min(wire.MAX_RUN, wire.MAX_STEPS - first), "the number of steps")
    times = arrays.unpack_times(cursor, count)
    present = dict.fromkeys(cursor.texts(), np.broadcast_to(True, count))
    for name in cursor.texts():
        present[name] = _unpack_bits(cursor, count)
    return StepsRecord(first, times, present)


def pack_label(segment: SegmentRecord, mask: int) -> bytes:
    steps = segment.steps
    gaps = [later - earlier for earlier, later in pairwise(steps)]
    whole = tuple(segment.count) == tuple(segment.shape)
    _step(steps[-1] + 1)
    cells = len(steps) * math.prod(filter(None, segment.count))
    wire.number(cells, wire.MAX_CELLS, "the number of cells in a segment")
    return b"".join(
        (
            wire.text(segment.field),
            _step(steps[0]),
            wire.number(len(steps), wire.MAX_RUN, "the number of steps in a segment"),
            wire.numbers(gaps[:1] if len(set(gaps)) == 1 else gaps),
            arrays.pack_shape(segment.shape),
            wire.numbers(() if whole else (*segment.start, *segment.count)),
            wire.numbers(segment.ranks),
            wire.number(min(math.ceil(segment.spent * _SPENT_UNIT), _SPENT_UNIT)),
            wire.number(mask),
        )
    )


def unpack_label(cursor: wire.Cursor) -> SegmentLabel:
    name, first = cursor.text(), _read_step(cursor)
    length = cursor.number(wire.MAX_RUN, "the number of steps in a segment")
    gaps = cursor.numbers(length - 1)
    steps: Sequence[int]
    if not length or 0 in gaps or len(gaps) not in (1, length - 1):
        raise DamagedError("a segment's steps do not ascend")
    if len(gaps) == 1:
        steps = range(first, first + length * gaps[0], gaps[0])
    else:
        steps = tuple(accumulate(gaps, initial=first))
    if steps[-1] >= wire.MAX_STEPS:
        raise DamagedError(f"a segment has step {steps[-1]}, and the limit is {wire.MAX_STEPS}")
    shape = arrays.unpack_shape(cursor)
    axes = len(shape)
    box = cursor.numbers(2 * axes) or (0,) * axes + shape
    start, count = box[:axes], box[axes:]
    if len(count) != axes or any(
        a + n > size for a, n, size in zip(start, count, shape, strict=True)
    ):
        raise DamagedError("a segment's block lies outside its field")
    if length * math.prod(filter(None, count)) > wire.MAX_CELLS:
        raise DamagedError(f"a segment has more than {wire.MAX_CELLS} cells")
    ranks = cursor.numbers(axes + 1)
    spent = cursor.number(_SPENT_UNIT) / _SPENT_UNIT
    return SegmentLabel(name, steps, shape, start, count, ranks, spent, cursor.number())


def pack_note(note: NoteRecord) -> bytes:
    return b"".join(
        (
            wire.number(_SUBJECTS.index(note.subject)),
            wire.text(note.name),
            wire.number((note.dims is not None) | (note.values is not None) << 1),
            b"" if note.dims is None else wire.texts(note.dims),
            b"" if note.values is None else arrays.pack_array(note.values),
            wire.number(len(note.attrs)),
            *(wire.text(key) + _pack_attribute(value) for key, value in note.attrs.items()),
        )
    )


def unpack_note(cursor: wire.Cursor) -> NoteRecord:
    subject = _SUBJECTS[cursor.number(len(_SUBJECTS) - 1, "a note's subject")]
    name, flags = cursor.text(), cursor.number(3)
    dims = tuple(cursor.texts()) if flags & 1 else None
    values = arrays.unpack_array(cursor) if flags & 2 else None
    attrs = {cursor.text(): _unpack_attribute(cursor) for _ in range(cursor.number())}
    return NoteRecord(subject, name, dims, attrs, values)


def _pack_attribute(value: Any) -> bytes:
    if isinstance(value, str):
        return wire.number(_TEXT) + wire.text(value)
    if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        return wire.number(_TEXTS) + wire.texts(value)
    return wire.number(_ARRAY) + arrays.pack_array(np.asarray(value))


def _unpack_attribute(cursor: wire.Cursor) -> Any:
    form = cursor.number(_ARRAY, "an attribute's form")
    if form == _ARRAY:
        return arrays.unpack_array(cursor)[()]
    return cursor.text() if form == _TEXT else cursor.texts()


def _pack_bits(flags: NDArray[np.bool_]) -> bytes:
    return wire.deflated(np.packbits(flags).tobytes())


def _unpack_bits(cursor: wire.Cursor, count: int) -> NDArray[np.bool_]:
    bits = np.frombuffer(cursor.deflated((count + 7) // 8), np.uint8)
    return np.unpackbits(bits, count=count).view(np.bool_)


def _step(step: int) -> bytes:
    return wire.number(step, wire.MAX_STEPS, "the number of steps")


def _read_step(cursor: wire.Cursor) -> int:
    return cursor.number(wire.MAX_STEPS, "the number of steps")
