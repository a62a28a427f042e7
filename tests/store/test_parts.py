"""Several writer ranks, and the container as stock ADIOS2 sees it."""

import os
import shutil

import adios2
import numpy as np
import pytest

import tuckerstream as ts
from support import archives
from support.archives import TOLERANCE, listing, parts, segments
from support.bound import assert_within
from tuckerstream.store import part as part_module

DATA = np.stack([archives.step(index)["T"] for index in range(12)])
FIELD = archives.definition("u", DATA)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.bp"


def records(index, count, steps):
    """What writer `index` of `count` has to store: a band of rows, and the times if it is first."""
    rows = slice(10 * index // count, 10 * (index + 1) // count)
    own = [FIELD, *segments(FIELD, DATA, steps, (rows, slice(0, 12)))]
    return own if index else [*own, listing("u", steps)]


def write(path, count, steps, **options):
    with parts(path, count, **options) as writers:
        for index, writer in enumerate(writers):
            writer.write(records(index, count, steps))
            writer.close(steps.stop)
    return path


def assert_has(path, steps):
    archive = ts.open(path)
    assert archive.times.tolist() == list(range(steps))
    assert_within(DATA[:steps], archive["u"][:], TOLERANCE)


def test_a_run_goes_on_with_another_number_of_writers(path):
    write(path, 2, range(8))
    assert_has(write(path, 3, range(5, 10), mode="append", resume_step=5), 10)
    assert_has(write(path, 1, range(10, 12), mode="append"), 12)
    assert ts.open(path).check() == ()


@pytest.mark.parametrize("reached", [(4, 9), (9, 4)])
def test_after_a_kill_the_archive_holds_only_steps_that_every_block_has(path, reached):
    with parts(path, 2) as writers:
        for index, (writer, steps) in enumerate(zip(writers, reached, strict=True)):
            writer.commit(steps, records(index, 2, range(steps)))
    assert_has(path, 4)
    assert_has(write(path, 3, range(4, 12), mode="append"), 12)


def test_a_kill_before_every_writer_has_opened_loses_nothing(path):
    write(path, 1, range(5))
    with parts(path, 2, mode="append"):
        pass
    os.unlink(path / "tks.1.0.commit")
    shutil.rmtree(path / "tks.1.0.bp")
    assert_has(path, 5)
    assert_has(write(path, 2, range(5, 9), mode="append"), 9)


def test_losing_one_writers_files_loses_only_its_blocks(path):
    write(path, 2, range(6))
    os.unlink(path / "tks.0.1.commit")
    shutil.rmtree(path / "tks.0.1.bp")
    with pytest.warns(RuntimeWarning, match=r"tks\.0\.1\.commit and .* are missing"):
        field = ts.open(path)["u"]
    assert_within(DATA[:6, :5], field[:, :5], TOLERANCE)
    with pytest.raises(ts.DamagedError, match="steps 0-5 lost"):
        field[:, 4:6]


def test_an_equal_mask_is_stored_once(path):
    data = np.where(np.random.default_rng(0).random(DATA.shape[1:]) < 0.5, np.nan, DATA)
    whole = [(slice(0, 10), slice(0, 12))]
    tilings = {range(3): whole, range(3, 7): whole, range(7, 12): whole}
    archives.write_tiled(path, data, tilings, missing=np.nan)
    stored = ts.store.read_catalog(str(path)).fields["u"].segments
    assert len(stored) == 3 and len({segment.mask.offset for segment in stored}) == 1
    assert_within(data, ts.open(path)["u"][:], TOLERANCE, missing=np.nan)


def test_stock_adios2_opens_the_archive_from_the_start_and_reads_its_records(path, monkeypatch):
    monkeypatch.setattr(part_module, "BATCH_BYTES", 100)
    with ts.Writer(path, tolerance=TOLERANCE) as writer:
        with adios2.FileReader(str(path)) as file:
            assert file.read_attribute("format").startswith("tuckerstream 3")
        archives.push(writer, 12)
    with adios2.FileReader(str(path)) as file:
        assert file.read_attribute("field 'T'") == "float64 10x12, tolerance=0.001"
        assert file.read_attribute("field 'n'") == "int64, exact"
    with adios2.Stream(str(path), "r") as stream:
        steps = [stream.read("records").tobytes() for _ in stream.steps()]
    assert len(steps) > 2
    assert b"".join(steps) == (path / "data.0").read_bytes()


def test_the_container_adds_under_3_kb(path):
    with ts.Writer(path, tolerance=TOLERANCE) as writer:
        for index in range(500):
            writer.push({"T": DATA[index % 12]}, time=index * 0.1)
    archive = ts.open(path)
    assert archive.nbytes == sum(file.stat().st_size for file in path.iterdir())
    assert archive.nbytes == writer.stats().stored_bytes
    assert archive.nbytes - archive["T"].nbytes < 3000


def test_a_data_file_that_something_else_has_cut_short_is_never_vouched_for(path):
    with parts(path) as [writer]:
        os.truncate(path / "data.0", 0)
        with pytest.raises(ts.StorageError, match="something else has changed it"):
            writer.commit(3, records(0, 1, range(3)))


def test_a_writer_whose_archive_was_deleted_leaves_its_successor_alone(path):
    with parts(path) as [old]:
        shutil.rmtree(path)
        with parts(path) as [new]:
            new.commit(5, records(0, 1, range(5)))
            with pytest.raises(ts.StorageError, match="moved, removed or replaced"):
                old.commit(3, records(0, 1, range(3)))
    assert_has(path, 5)
