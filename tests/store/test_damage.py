"""Whatever happens to a file, the reader gives right numbers or says what is lost."""

import os
import shutil
import warnings

import adios2
import numpy as np
import pytest

import tuckerstream as ts
from support import archives
from tuckerstream.store import encoding, layout, read_catalog, worker

RUNS = [0] * 5 + [1] * 5 + [2] * 3
EXPECTED = archives.expected(RUNS)
FILES = [
    *layout.BP5_FILES,
    *(f"tks.{session}.0.commit" for session in range(3)),
    *(f"tks.{session}.0.0.journal" for session in (1, 2)),
    *(f"tks.{session}.0.bp/{name}" for session in (1, 2) for name in layout.BP5_FILES),
]
OURS = [name for name in FILES if name.endswith(("data.0", "commit", "journal"))]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A closed session that was cut off, one that never closed, and one that is still open."""
    root = tmp_path_factory.mktemp("damage")
    path = archives.write(root / "0.bp", 7)
    for run, first, steps in [(1, 5, 10), (2, 10, 13)]:
        with ts.Writer(path, tolerance=archives.TOLERANCE, mode="append", resume_step=first) as w:
            archives.push(w, steps, run)
            w.flush()
            path = shutil.copytree(path, root / f"{run}.bp")
    archives.assert_holds(ts.open(path), RUNS)
    return path


@pytest.fixture
def path(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run.bp")


def open_quietly(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return ts.open(path)


def survivors(path):
    """The (field, step) pairs that can be read. They must be right, and any loss be reported."""
    archive = open_quietly(path)
    times = np.array([archives.time(index, run) for index, run in enumerate(RUNS)])
    assert np.all((archive.times == times[: len(archive.times)]) | np.isnan(archive.times))
    intact = set()
    for name, field in archive.items():
        for index in range(len(field)):
            try:
                read = field[index]
            except ts.DamagedError as error:
                assert f'field "{name}"' in str(error) and "step" in str(error)
            else:
                step, given = EXPECTED[name][index]
                assert field.steps[index] == step
                archives.assert_step(name, given, read)
                intact.add((name, step))
    shown = {name: len(field) for name, field in archive.items()}
    if shown != {name: len(pairs) for name, pairs in EXPECTED.items()}:
        assert archive.damage
    if not np.array_equal(archive.times, times):
        assert archive.damage
    return intact


def spared_by(name):
    """All that other sessions wrote."""
    session = int(name.split(".")[1]) if name.startswith("tks.") else 0
    return {("T", step) for step, run in enumerate(RUNS) if run != session}


@pytest.mark.parametrize("name", OURS)
@pytest.mark.parametrize("stride", [7, pytest.param(1, marks=pytest.mark.soak)])
def test_a_flipped_byte_costs_only_the_steps_near_it(path, name, stride):
    data = (path / name).read_bytes()
    for at in range(0, len(data), stride):
        (path / name).write_bytes(data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :])
        assert survivors(path) >= spared_by(name), at


@pytest.mark.parametrize("name", OURS)
@pytest.mark.parametrize("stride", [23, pytest.param(1, marks=pytest.mark.soak)])
def test_a_file_cut_short_costs_only_its_own_session(path, name, stride):
    for size in reversed(range(0, os.path.getsize(path / name), stride)):
        os.truncate(path / name, size)
        assert survivors(path) >= spared_by(name), size


@pytest.mark.parametrize("name", OURS)
@pytest.mark.parametrize("stand_in", [None, os.mkdir, os.mkfifo])
def test_a_missing_file_is_named(path, name, stand_in):
    os.unlink(path / name)
    if stand_in:
        stand_in(path / name)
    assert survivors(path) >= spared_by(name)
    with pytest.warns(RuntimeWarning, match=f"{name} is (missing|not a regular file)"):
        ts.open(path)


@pytest.mark.parametrize("name", ["md.0", "md.idx", "mmd.0"])
@pytest.mark.parametrize("harm", ["missing", "emptied", "halved"])
def test_harm_to_adios2s_metadata_loses_nothing_and_check_reports_it(tmp_path, name, harm):
    path = archives.write(tmp_path / "run.bp", 4)
    if harm == "missing":
        os.unlink(path / name)
    else:
        os.truncate(path / name, os.path.getsize(path / name) // 2 if harm == "halved" else 0)
    archive = ts.open(path)
    archives.assert_holds(archive, [0] * 4)
    [fault] = archive.check()
    assert "ADIOS2 cannot read" in fault


@pytest.mark.soak
@pytest.mark.parametrize("name", ["md.0", "md.idx", "mmd.0"])
def test_no_flipped_byte_of_adios2s_metadata_hangs_or_crashes_check(tmp_path, name, monkeypatch):
    monkeypatch.setattr(worker, "CHECK_TIMEOUT", 3)
    path = archives.write(tmp_path / "run.bp", 4)
    data = (path / name).read_bytes()
    noticed = 0
    for at in range(0, len(data), 5):
        (path / name).write_bytes(data[:at] + bytes([data[at] ^ 0xFF]) + data[at + 1 :])
        archive = ts.open(path)
        archives.assert_holds(archive, [0] * 4)
        noticed += bool(archive.check())
    assert noticed


def spoil_segment(path, name, number):
    segment = read_catalog(str(path)).fields[name].segments[number]
    with open(segment.payload.path, "r+b") as file:
        file.seek(segment.payload.offset)
        file.write(b"\xff\xff")


def test_a_damaged_segment_is_named_when_read_and_by_check(path):
    spoil_segment(path, "T", 1)
    archive = ts.open(path)
    message = 'field "T", steps 5-9: bytes .* fail their checksum'
    for read in (lambda: archive["T"][6], lambda: archive["T"][:], archive["T"].time_mean):
        with pytest.raises(ts.DamagedError, match=message):
            read()
    [fault] = archive.check()
    assert fault.startswith('field "T", steps 5-9')
    mean = archive["T"].time_mean(steps=slice(5))
    np.testing.assert_allclose(mean, archive["T"][:5].mean(axis=0), atol=1e-12)


def test_lost_steps_are_named_at_open(path):
    os.truncate(path / "data.0", 0)
    with pytest.warns(RuntimeWarning, match='field "T": steps 0-4 lost'):
        archive = ts.open(path)
    with pytest.raises(ts.DamagedError, match="steps 3-4 lost"):
        archive["T"][3:8]


def test_a_closed_archive_loses_no_step_with_its_commit_file(tmp_path):
    path = archives.write(tmp_path / "run.bp", 5)
    os.unlink(path / "tks.0.0.commit")
    with pytest.warns(RuntimeWarning, match="commit is missing"):
        field = ts.open(path)["T"]
    assert len(field) == 5
    for index, read in enumerate(field):
        archives.assert_step("T", archives.step(index)["T"], read)


def test_a_session_that_is_wholly_gone_is_not_papered_over_with_the_steps_it_replaced(path):
    os.unlink(path / "tks.1.0.commit")
    shutil.rmtree(path / "tks.1.0.bp")
    with pytest.raises(ts.DamagedError, match=r"tks\.1\.0\.commit .* are lost"):
        ts.open(path)


def test_files_of_two_runs_are_not_mixed(tmp_path):
    one, other = (archives.write(tmp_path / f"{run}.bp", 5, run) for run in (1, 2))
    shutil.copy(other / "data.0", one)
    with pytest.raises(ts.DamagedError, match="different runs"):
        ts.open(one)


@pytest.mark.parametrize("how", ["overwrite", "remove"])
@pytest.mark.parametrize("step", [0, 4])
def test_a_handle_from_before_an_overwrite_says_to_reopen(tmp_path, how, step):
    path = archives.write(archives.write(tmp_path / "run.bp", 3), 5, mode="append")
    archive = ts.open(path)
    if how == "remove":
        shutil.rmtree(path)
    archives.write(path, 5, run=1, mode="overwrite")
    with pytest.raises(ts.StorageError, match=r"overwritten.* Reopen it") as caught:
        archive["T"][step]
    assert "checksum" not in str(caught.value)


@pytest.mark.parametrize("preamble", [False, True])
def test_a_copy_made_through_adios2_says_how_to_copy(tmp_path, preamble):
    path, copy = archives.write(tmp_path / "run.bp", 5), tmp_path / "copy.bp"
    with adios2.Stream(str(path), "r") as source, adios2.Stream(str(copy), "w") as target:
        for _ in source.steps():
            records = source.read("records")
            target.begin_step()
            if preamble:  # the records then start elsewhere, and only the attribute tells
                target.write("other", np.ones(3), [3], [0], [3])
                target.write_attribute("format", source.read_attribute("format"))
            target.write("records", records, records.shape, [0], records.shape)
            target.end_step()
    for use in (ts.open, lambda path: archives.write(path, 7, mode="append")):
        with pytest.raises(ts.StorageError, match=r"made through ADIOS2.* cp -r"):
            use(copy)


def test_append_asks_where_to_resume_when_the_end_is_lost(path):
    os.unlink(path / "tks.2.0.commit")
    with pytest.raises(ts.DamagedError, match="Set resume_step, to 12 at most"):
        archives.write(path, 13, mode="append")
    archives.write(path, 13, run=2, mode="append", resume_step=10)
    assert len(survivors(path)) == sum(map(len, EXPECTED.values()))


def test_a_newer_format_is_refused_by_name_and_left_alone(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(encoding, "FORMAT_VERSION", 7)
        path = archives.write(tmp_path / "run.bp", 2)
    before = sorted(os.listdir(path))
    for use in (ts.open, lambda path: archives.write(path, 3, mode="append")):
        with pytest.raises(ts.StorageError, match=r"format version 7.* up to \d\. Upgrade"):
            use(path)
    assert sorted(os.listdir(path)) == before
