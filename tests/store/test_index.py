"""A large archive opens without a visit to its segments, and loses nothing with its index."""

import os
import pickle
import shutil

import numpy as np
import pytest

import tuckerstream as ts
from support import archives
from tuckerstream import store
from tuckerstream.store import frames, scan
from tuckerstream.store.folder import Directory
from tuckerstream.store.layout import PartId
from tuckerstream.store.records import Kind

DATA = np.random.default_rng(0).normal(size=(40, 12, 5))
DATA[:, ::2, 0] = np.nan
FIELD = archives.definition("u", DATA, missing=np.nan)


@pytest.fixture(scope="module")
def rows():
    """For each of 20 windows, a segment for each of 12 rows."""
    return [
        [archives.segments(FIELD, DATA, (t, t + 1), np.s_[y : y + 1, 0:5]) for y in range(12)]
        for t in range(0, 40, 2)
    ]


@pytest.fixture(params=["closed", "killed"])
def path(request, tmp_path, rows, monkeypatch):
    """Two writers. If killed, they leave the last five windows in their journals."""
    monkeypatch.setattr(frames, "PAGE_FRAMES", 20)
    monkeypatch.setattr(frames, "_WORTH_AN_INDEX", 40)
    path = tmp_path / "run.bp"
    with archives.parts(path, 2) as parts:
        for index, part in enumerate(parts):
            own = [s for window in rows for row in window[index::2] for s in row]
            own += [] if index else [archives.listing("u", range(40))]
            part.write([FIELD, *own[:90]])
            part.commit(40, own[90:])
            if request.param == "closed":
                part.write(own[90:])
                part.close(40)
    return path


def assert_reads(field, key=np.s_[:]):
    np.testing.assert_allclose(field[key], DATA[key], atol=0.01)


def frames_of(path, name):
    with scan.StoredFile(Directory(str(path)), PartId(0, 0), str(path / name)).open() as reader:
        return list(reader.scan())


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def test_opening_and_reading_a_box_visits_few_frames(path, monkeypatch):
    visits, frame_at = [], scan.FrameReader.frame_at
    monkeypatch.setattr(
        scan.FrameReader, "frame_at", lambda *call: visits.append(1) or frame_at(*call)
    )
    field = ts.open(path)["u"]
    assert_reads(field, np.s_[17, 3:5])
    assert len(visits) < 45
    assert len(field.segments) == 240


def test_the_index_and_a_scan_agree(path, monkeypatch):
    def facts(archive):
        field = archive["u"]
        assert archive.damage == ()
        for key in (np.s_[:], np.s_[3:30:7, [1, 4, 11]], np.s_[[0, 39], 2::5, 1]):
            assert_reads(field, key)
        assert field.nbytes == sum(segment.nbytes for segment in field.segments)
        return [(s.steps, s.block, s.nbytes) for s in field.segments]

    indexed = facts(pickle.loads(pickle.dumps(ts.open(path))))
    assert ts.open(path).check() == ()
    monkeypatch.setattr("tuckerstream.store.committed.read_index", lambda *_: None)
    assert facts(ts.open(path)) == indexed


def test_damage_to_any_page_loses_nothing(path):
    names = [name for name in os.listdir(path) if name.startswith(("data", "tks.0.0."))]
    pages = [(name, f) for name in names for f in frames_of(path, name) if f.kind == Kind.INDEX]
    assert len(pages) > 5
    for name, page in pages:
        for offset in (page.start + 3, page.end - 2):
            flip(path / name, offset)
            with pytest.warns(RuntimeWarning, match="damaged"):
                assert_reads(ts.open(path)["u"])
            flip(path / name, offset)


def test_a_damaged_header_costs_its_own_segment_when_that_is_read(path):
    first = next(frame for frame in frames_of(path, "data.0") if frame.kind == Kind.SEGMENT)
    flip(path / "data.0", first.start + 8)
    archive = ts.open(path)
    with pytest.raises(ts.DamagedError, match='field "u", steps 0-1'):
        archive["u"][1]
    assert_reads(archive["u"], np.s_[2:])
    assert_reads(archive["u"], np.s_[:, 1:])
    [fault] = archive.check()
    assert "steps 0-1" in fault
    with pytest.warns(RuntimeWarning, match="left out"):
        assert len(archive["u"].segments) == 239


def test_a_file_cut_short_is_noticed_at_once(path):
    os.truncate(path / "data.0", os.path.getsize(path / "data.0") // 2)
    with pytest.warns(RuntimeWarning, match="cut short"):
        assert_reads(ts.open(path)["u"], np.s_[:4])


def test_a_restart_cuts_an_indexed_session(path):
    with archives.parts(path, 1, "append", 33) as [part]:
        steps = range(33, 36)
        new = archives.segments(FIELD, -DATA, steps, np.s_[0:12, 0:5])
        part.write([FIELD, archives.listing("u", steps), *new])
        part.close(36)
    expected = np.concatenate([DATA[:33], -DATA[33:36]])
    np.testing.assert_allclose(ts.open(path)["u"][:], expected, atol=0.01)


def test_an_old_handle_never_takes_the_frames_of_a_new_archive(path):
    archive = ts.open(path)
    shutil.rmtree(path)
    archives.write(path, 3)
    with pytest.raises(ts.StorageError, match="Reopen it"):
        archive["u"][0]


def test_exact_fields_that_change_shape_and_skip_steps_are_indexed_too(tmp_path, monkeypatch):
    monkeypatch.setattr(frames, "PAGE_FRAMES", 4)
    monkeypatch.setattr(frames, "_WORTH_AN_INDEX", 1)
    path = archives.write(tmp_path / "run.bp", 60)
    assert any(frame.kind == Kind.INDEX for frame in frames_of(path, "tks.0.0.commit"))
    archives.assert_holds(ts.open(path), [0] * 60)


def test_a_small_archive_has_no_index(tmp_path):
    path = archives.write(tmp_path / "run.bp", 60)
    assert len(store.read_catalog(str(path)).fields["n"].segments) > 16
    found = frames_of(path, "data.0") + frames_of(path, "tks.0.0.commit")
    assert Kind.INDEX not in {frame.kind for frame in found}
