"""Records come back bit for bit, and no bytes can do more than raise an error."""

import collections
import random
import shutil
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import tuckerstream as ts
from support import archives
from tuckerstream.bound import Bound
from tuckerstream.store import (
    FieldRecord,
    NoteRecord,
    SegmentRecord,
    arrays,
    encoding,
    frames,
    scan,
    wire,
)
from tuckerstream.store.folder import Directory
from tuckerstream.store.layout import PartId
from tuckerstream.store.records import Kind

PART = PartId(0, 0)
Frame = collections.namedtuple("Frame", "kind sequence label payload")


def assert_times_return(times, first=0):
    packed = arrays.pack_times(times, first)
    assert arrays.unpack_times(wire.Cursor(packed), len(times)).tobytes() == times.tobytes()
    return len(packed)


@given(hnp.arrays(np.float64, st.integers(1, 20)), st.integers(0, 10**6))
def test_any_times_come_back_bit_for_bit(times, first):
    assert_times_return(times, first)


@pytest.mark.parametrize(
    "times",
    [
        np.arange(4096) * 0.1,
        np.arange(1, 4097) * (1 / 3),
        1850.5 + np.arange(4096) * 1e-3,
        np.linspace(-1, 1, 4096),
        np.cumsum(np.full(4096, 1e-3)),
    ],
)
def test_times_as_solvers_compute_them_cost_next_to_nothing(times):
    assert assert_times_return(times) < 400


@given(
    hnp.arrays(
        hnp.boolean_dtypes()
        | hnp.integer_dtypes()
        | hnp.unsigned_integer_dtypes()
        | hnp.floating_dtypes()
        | hnp.complex_number_dtypes()
        | hnp.byte_string_dtypes(),
        hnp.array_shapes(min_dims=0, min_side=0, max_side=3),
    ),
    st.text("a /\0é\ud800😀"),
)
def test_a_note_comes_back_as_it_was(values, text):
    attrs = {text: text, "list": [text, ""], "number": np.float32(1.5)}
    note = NoteRecord("coordinate", text, (text,), attrs, values)
    read = encoding.unpack_note(wire.Cursor(encoding.pack_note(note)))
    assert (read.name, read.dims, read.attrs) == (text, (text,), attrs)
    assert (read.values.dtype, read.values.shape) == (values.dtype.newbyteorder("="), values.shape)
    np.testing.assert_array_equal(read.values, values)


@given(st.builds(Bound, *[st.sampled_from([0.0, 1e-3, 5e-324])] * 5, st.booleans(), st.booleans()))
def test_a_field_keeps_its_whole_bound(bound):
    field = FieldRecord("psi", np.dtype(np.complex64), (3, 4), bound, 1, -999.0)
    assert encoding.unpack_field(wire.Cursor(encoding.pack_field(field))) == field


@given(st.sets(st.integers(0, 300), min_size=1), st.floats(0, 1))
def test_a_label_keeps_its_steps_and_64_bit_sizes_and_never_understates_the_error(steps, spent):
    box = (3, 1 << 40), (1, 1 << 33), (2, 1 << 36)
    record = SegmentRecord("T", tuple(sorted(steps)), *box, (1, 2, 3), spent, b"", None)
    label = encoding.unpack_label(wire.Cursor(encoding.pack_label(record, 5)))
    assert (tuple(label.steps), label.shape, label.start, label.count) == (record.steps, *box)
    assert spent - 1e-15 <= label.spent <= spent + 1.01e-4


@pytest.mark.parametrize(
    ("unpack", "data", "message"),
    [
        (encoding.unpack_steps, wire.number(0) + wire.number(1 << 40), "steps .* limit"),
        (arrays.unpack_array, wire.text("<f8") + wire.numbers([1 << 40]), "exceeds"),
        (arrays.unpack_array, wire.text("<f8") + wire.numbers([1 << 28]) + b"\0", "compressed"),
        (arrays.unpack_array, wire.text("|O8") + wire.numbers([1]), "type .* is unknown"),
        (arrays.unpack_shape, wire.numbers([1 << 40, 1 << 40]), "more than .* cells"),
        (arrays.unpack_shape, wire.number(1 << 60), "length .* limit"),
        (wire.Cursor.text, wire.number(1 << 60), "ends too early"),
        (lambda cursor: cursor.deflated(8), wire.deflated(bytes(1 << 22)), "wrong length"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_sizes_are_checked_before_anything_is_allocated(unpack, data, message):
    tracemalloc.start()
    try:
        with pytest.raises(ts.DamagedError, match=message):
            unpack(wire.Cursor(data))
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("codec", [1, 2, 3])
def test_a_segment_too_large_for_this_machine_is_refused_undecoded(tmp_path, codec):
    shape = (1 << 46,)
    field = FieldRecord("u", np.dtype(np.float64), shape, Bound(0.1), None, None)
    segment = SegmentRecord("u", (0,), shape, (0,), shape, (), 1, bytes([codec]) * 9, None)
    with archives.parts(tmp_path / "run.bp") as [part]:
        part.commit(1, [field, segment, archives.listing("u", [0])])
    with pytest.raises(ts.StorageError, match=r"takes \d+ bytes, and this machine has"):
        ts.open(tmp_path / "run.bp")["u"][0, 0]


def mutate(data, rng):
    at = rng.randrange(len(data) + 1)
    large = wire.number(rng.choice([1 << 14, (1 << 28) + 1, 1 << 62, wire.MAX_NUMBER]))
    inserted = rng.choice([b"", bytes([rng.randrange(8)]), rng.randbytes(1), large])
    return data[:at] + inserted + data[at + rng.choice([0, 1, 1, 1, 4]) :]


def framed(records):
    data = b""
    for record in records:
        data += frames.header(*record, PART, len(data)) + record.payload
    return data


def unframed(path):
    with scan.StoredFile(Directory(str(path.parent)), PART, str(path)).open() as reader:
        return [Frame(f.kind, f.sequence, f.label, f.payload.read()) for f in reader.scan()]


@pytest.mark.parametrize("rounds", [600, pytest.param(30_000, marks=pytest.mark.soak)])
def test_nonsense_with_valid_checksums_raises_only_our_errors(tmp_path, rounds, monkeypatch):
    """Mutates the records that a flush has left in the commit file, and frames them anew.

    It also gets the journal's segments, as in format 1, and the indexes of both other files.
    """
    monkeypatch.setattr(frames, "_WORTH_AN_INDEX", 1)
    monkeypatch.setattr(frames, "_FEW_FRAMES", 1)
    path = tmp_path / "run.bp"
    options = {"tolerance": archives.TOLERANCE, "fields": {"Y": {"variable_axis": 0}}}
    with ts.Writer(path, missing=np.nan, **options) as writer:
        writer.describe("T", dims=["y", "x"], attrs={"units": "K", "range": [0.0, 1.0]})
        writer.set_coordinate("x", np.linspace(0, 1, 12))
        for index in range(6):
            writer.put("Y", np.array([[1.0, np.nan, index], [2.0, 3.0, 4.0]]))
            archives.push(writer, index + 1)
        writer.flush()
        path = shutil.copytree(path, tmp_path / "killed.bp")
    records = unframed(path / "tks.0.0.commit") + unframed(path / "tks.0.0.0.journal")
    state = encoding.unpack_state(wire.Cursor(records[0].payload))
    state.journal.current[:] = False  # or else each of those segments would be there twice
    packed = encoding.pack_state(state)
    records = [r._replace(payload=packed) if r.kind == Kind.STATE else r for r in records]
    rng = random.Random(rounds)
    outcomes = set()
    for _ in range(rounds):
        mutated = list(records)
        for at in rng.sample(range(len(records)), rng.choice([1, 1, 2])):
            old = records[at]
            if old.label and rng.random() < 0.8:
                new = old.kind, old.sequence, mutate(old.label, rng), old.payload
            elif rng.random() < 0.9:
                new = old.kind, old.sequence, old.label, mutate(old.payload, rng)
            else:
                new = rng.randrange(8), rng.randrange(20), old.label, old.payload
            mutated[at] = Frame(*new)
        (path / "tks.0.0.commit").write_bytes(framed(mutated))
        outcomes.add(use(path))
    assert outcomes == {"read", "warned", "refused"}


def use(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", ".* is (damaged|left out)")
        try:
            archive = ts.open(path)
            for field in archive.values():
                assert len(field.shape) == field.ndim and repr(field.segments)
                for index in (0, -1):
                    field[index, *[slice(4)] * (field.ndim - 1)]
        except ts.Error:
            return "refused"
    return "warned" if caught else "read"
