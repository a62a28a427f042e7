"""Modes, the lock, restarts, and reading beside a writer."""

import fcntl
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import tuckerstream as ts
from support import archives
from support.archives import TOLERANCE, assert_holds, push, write
from tuckerstream import store


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.bp"


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def test_create_refuses_an_existing_archive_and_leaves_it_alone(path):
    before = contents(write(path, 3))
    with pytest.raises(FileExistsError, match=r"mode=append .* mode=overwrite"):
        write(path, 1)
    assert contents(path) == before


@pytest.mark.parametrize("mode", ["create", "overwrite", "append"])
@pytest.mark.parametrize("names", [[""], ["notes.txt"], ["data.0", "md.idx", "md.0"]])
def test_no_mode_touches_what_is_not_an_archive(path, mode, names):
    for name in names:
        (path / name).parent.mkdir(exist_ok=True)
        (path / name).write_text("precious")
    before = contents(path.parent)
    with pytest.raises(ts.PathExistsError):
        write(path, 1, mode=mode)
    assert contents(path.parent) == before


def test_overwrite_removes_every_session_and_keeps_the_users_own_files(path):
    write(write(path, 3), 5, mode="append")
    (path / "notes.txt").write_text("precious")
    assert_holds(ts.open(write(path, 2, run=1, mode="overwrite")), [1, 1])
    assert (path / "notes.txt").read_text() == "precious"
    assert not list(path.glob("tks.1.*"))


@pytest.mark.parametrize("mode", ["overwrite", "append"])
def test_a_job_script_can_use_one_mode_for_its_first_run_too(tmp_path, mode):
    (tmp_path / "empty.bp").mkdir()
    for path in (tmp_path / "new" / "folder" / "run.bp", tmp_path / "empty.bp"):
        assert_holds(ts.open(write(path, 2, mode=mode)), [0, 0])


def test_each_restart_replaces_the_steps_from_its_own_first_on(path):
    runs = []
    for run, (resume_step, steps) in enumerate(
        [(0, 9), (None, 12), (7, 8), (8, 8), (2, 6), (0, 1)]
    ):
        write(path, steps, run, mode="append", resume_step=resume_step)
        runs = runs[:resume_step]
        runs += [run] * (steps - len(runs))
        assert_holds(ts.open(path), runs)


def test_a_restart_within_a_segment_changes_no_kept_number(path):
    before = ts.open(write(path, 9))["T"][:4]
    field = ts.open(write(path, 6, run=1, mode="append", resume_step=4))["T"]
    np.testing.assert_array_equal(field[:4], before)
    assert [segment.steps for segment in field.segments] == [range(4), range(4, 6)]


def test_resuming_beyond_the_end_changes_nothing(path):
    with pytest.raises(ts.OptionError, match="holds 0 steps"):
        write(path, 9, mode="append", resume_step=1)
    assert not path.exists()
    before = contents(write(path, 3))
    with pytest.raises(ts.OptionError, match="holds 3 steps"):
        write(path, 9, mode="append", resume_step=4)
    assert contents(path) == before


def test_a_field_states_the_loosest_tolerance_that_any_kept_step_has(path):
    for tolerance in (1e-4, 1e-2, 1e-3):
        with ts.Writer(path, tolerance=tolerance, mode="append") as writer:
            push(writer, writer.stats().steps + 1)
    assert ts.open(path)["T"].tolerance == 1e-2
    write(path, 2, mode="append", resume_step=1)
    assert ts.open(path)["T"].tolerance == TOLERANCE


def test_a_second_writer_is_refused_in_this_process_and_in_another(path, tmp_path):
    (tmp_path / "link.bp").symlink_to(path)
    second = (
        "import sys, tuckerstream as ts; ts.Writer(sys.argv[1], tolerance=0.1, mode='overwrite')"
    )
    with ts.Writer(path, tolerance=TOLERANCE) as writer:
        push(writer, 2)
        with pytest.raises(ts.StorageError, match="another writer"):
            write(tmp_path / "link.bp", 1, mode="append")
        contents(path)  # as a backup would: closing a file must not give up its lock
        other = subprocess.run([sys.executable, "-c", second, path], capture_output=True, text=True)
        assert "another writer" in other.stderr
        push(writer, 4)
    assert_holds(ts.open(write(path, 5, mode="append")), [0] * 5)


def test_a_forked_child_does_not_keep_a_killed_solvers_archive_locked(path):
    solver = (
        "import os, sys, tuckerstream as ts; w = ts.Writer(sys.argv[1], tolerance=0.1);"
        "os.kill(os.getpid(), 9) if os.fork() else sys.stdin.read()"
    )
    with subprocess.Popen([sys.executable, "-c", solver, path], stdin=subprocess.PIPE) as process:
        assert process.wait() == -9
        assert_holds(ts.open(write(path, 2, mode="append")), [0, 0])


def test_a_path_that_cannot_be_written_is_an_error(tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path / "file" / "run.bp", tmp_path / ("x" * 300)):
        with pytest.raises(ts.StorageError, match="cannot write"):
            write(path, 1)


@pytest.mark.parametrize("name", ["with space.bp", "größe.bp", "no suffix", "a.h5", "-x.bp/"])
def test_any_name_will_do(tmp_path, name):
    archive = ts.open(write(f"{tmp_path}/{name}", 2))
    assert_holds(archive, [0, 0])
    assert archive.check() == ()
    assert os.listdir(tmp_path) == [name.rstrip("/")]


def test_an_archive_can_be_moved_and_copied_without_its_empty_file(path, tmp_path):
    write(write(path, 3), 5, mode="append")
    os.unlink(path / "tks.lock")
    assert_holds(ts.open(path.rename(tmp_path / "elsewhere")), [0] * 5)


def test_a_reader_keeps_the_steps_that_were_flushed_when_it_opened(path):
    with ts.Writer(path, tolerance=TOLERANCE) as writer:
        readers = {0: ts.open(path)}
        for steps in (3, 7):
            push(writer, steps)
            writer.flush()
            push(writer, steps + 1)
            readers[steps] = ts.open(path)
    for steps, reader in readers.items():
        assert_holds(reader, [0] * steps)


def test_readers_race_a_writer_that_flushes_every_step(path):
    write(path, 1)
    writer = threading.Thread(
        target=write, args=(path, 40), kwargs={"mode": "append", "flush_every": 1}
    )
    writer.start()
    seen = []
    try:
        while writer.is_alive():
            archive = ts.open(path)
            seen.append(len(archive.times))
            assert_holds(archive, [0] * seen[-1])
    finally:
        writer.join()
    assert seen and seen == sorted(seen)
    assert_holds(ts.open(path), [0] * 40)


def test_flushing_changes_no_segment_and_leaves_no_file(tmp_path):
    calm, flushed = write(tmp_path / "a.bp", 12), write(tmp_path / "b.bp", 12, flush_every=1)
    assert sorted(os.listdir(calm)) == sorted(os.listdir(flushed))
    for name in ("T", "n"):
        stored = [store.read_catalog(str(path)).fields[name].segments for path in (calm, flushed)]
        assert [s.payload.read() for s in stored[0]] == [s.payload.read() for s in stored[1]]


@pytest.fixture
def local_locks(monkeypatch):
    """As if each writer were on a node of its own, and locks reached no further."""
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)


@pytest.mark.parametrize("mode", ["append", "overwrite"])
@pytest.mark.parametrize("second_ends_first", [False, True])
def test_an_overtaken_writer_fails(path, local_locks, mode, second_ends_first):
    first = ts.Writer(path, tolerance=TOLERANCE)
    push(first, 5)
    first.flush()
    with ts.Writer(path, tolerance=TOLERANCE, mode=mode) as second:
        push(second, 8, run=1)
        if second_ends_first:
            second.close()
        with pytest.raises(ts.StorageError, match="another writer has taken it over"), first:
            push(first, 6)
            first.flush()
    assert_holds(ts.open(path), [0] * 5 + [1] * 3 if mode == "append" else [1] * 8)


def test_a_flush_that_returns_while_a_second_writer_opens_is_kept(path, local_locks, monkeypatch):
    take_over = store.Session.take_over
    with archives.parts(path) as [first]:

        def just_too_late(session):
            first.commit(4, [archives.listing("u", range(4))])
            take_over(session)

        monkeypatch.setattr(store.Session, "take_over", just_too_late)
        second = store.begin(path, "append", None, 1)
        second.release()
    assert second.plan.first_step == 4


def test_a_refused_writer_does_not_stop_the_running_one(path, local_locks):
    with ts.Writer(path, tolerance=TOLERANCE) as writer:
        with pytest.raises(ts.OptionError):
            write(path, 9, mode="append", resume_step=4)
        push(writer, 3)
    assert_holds(ts.open(path), [0] * 3)


def test_a_new_archive_is_written_without_the_reading_side(path):
    solver = (
        "import sys, tuckerstream as ts; w = ts.Writer(sys.argv[1], tolerance=0.1);"
        "w.push({'n': 1}); w.flush(); w.close(); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", solver, path], text=True).split()
    assert "tuckerstream.store.part" in loaded
    assert not {f"tuckerstream.store.{n}" for n in ("catalog", "scan", "history")} & set(loaded)


def test_the_solver_never_loads_adios2(path):
    solver = (
        "import sys, tuckerstream as ts; from support import archives;"
        "assert ts.open(archives.write(sys.argv[1], 3)).check() == ();"
        "print(open('/proc/self/maps').read())"
    )
    tests = Path(archives.__file__).parents[1]
    maps = subprocess.check_output([sys.executable, "-c", solver, path], cwd=tests, text=True)
    assert "numpy" in maps and "libadios2" not in maps
