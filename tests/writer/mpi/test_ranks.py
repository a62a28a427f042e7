"""Real MPI ranks write, as ranks.py has them, and this process reads."""

import functools
import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import tuckerstream as ts
from support import compilers, loopback
from support.bound import assert_within
from support.stored import assert_kept
from writer.mpi import ranks
from writer.mpi.ranks import BUSY, LAND, LAYERS, NOISE, QUIET, SEA, T, Y

pytestmark = pytest.mark.mpi

LAYOUTS = ["fields", "fields_by_two"]
FAULTS = ["refusals", "full_disk", "one_rank_raises", "timed_flush", "left_open"]
JOBS = {
    ("openmpi", 1): LAYOUTS,
    ("openmpi", 2): [*LAYOUTS, "quiet", "layered", "signals", "other_thread"],
    ("openmpi", 3): [*LAYOUTS, "resume", "labels", "cell_bounds", *FAULTS],
    ("openmpi", 4): [*LAYOUTS, "split"],
    ("mpich", 2): ["fields_by_two", "signals", "other_thread", *FAULTS],
}


def launch(mpi, count, scenes, directory):
    command = [*compilers.mpiexec(count, mpi), sys.executable, "-W", "error", ranks.__file__]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    if mpi == "mpich":  # mpi4py's default is the highest level
        environment["MPI4PY_RC_THREAD_LEVEL"] = "funneled"
    return loopback.run([*command, *scenes], timeout=240, cwd=directory, env=environment)


@pytest.fixture(scope="module")
def play(tmp_path_factory):
    @functools.cache
    def once(job):
        directory = tmp_path_factory.mktemp("ranks")
        return directory, launch(*job, JOBS[job], directory)

    return once


@pytest.fixture
def scene(request, play):
    """A scene's archive, and what it returned on each rank."""
    job, name = request.param
    directory, done = play(job)
    assert done.returncode == 0, done.stderr
    return directory / f"{name}.bp", json.loads((directory / f"{name}.json").read_text())


def after(*names):
    cases = [(job, name) for job, scenes in JOBS.items() for name in scenes if name in names]
    ids = [f"{mpi}-{count}-{name}" for (mpi, count), name in cases]
    return pytest.mark.parametrize("scene", cases, ids=ids, indirect=True)


def common(results):
    assert all(result == results[0] for result in results)
    return results[0]


@after(*LAYOUTS)
def test_the_promise_holds_for_the_assembled_steps(scene):
    archive = ts.open(scene[0])
    assert np.array_equal(archive.times, 0.1 * np.arange(len(T)))
    assert archive["T"].attrs == {"rank": 0}
    for name in ("T", "first rank only", "rebalanced", "replica"):
        assert_within(T, archive[name][:], 1e-3)
    for name in "YZ":
        assert_within(Y, archive[name][:], 1e-3, variable_axis=0)
    assert_within(SEA, archive["sea"][:], 1e-3, missing=np.nan)
    assert np.array_equal(archive["dt"][:], 0.5 * np.arange(len(T)))
    for k in range(len(T)):
        assert np.array_equal(archive["particles"][k], T[k, : k % 4])
    assert np.allclose(archive["T"][3:, 1::4, ::-3], archive["T"][:][3:, 1::4, ::-3])
    assert archive.check() == ()


@after(*LAYOUTS)
def test_only_writer_ranks_have_files_and_a_process(scene):
    path, children = scene
    writers = min(2, len(children)) if "two" in path.name else 1
    assert sum(children) == writers
    assert len(list(path.rglob("data.0"))) == writers


@after("cell_bounds")
def test_bounds_on_cells_hold_with_the_range_of_the_whole_step(scene):
    archive = ts.open(scene[0])
    for name, (values, options) in ranks.CELL_BOUNDS.items():
        assert_kept(values, archive[name][:], **options)
    assert archive["steps"].nbytes < NOISE.size / 20  # by their own ranges, two would keep noise
    quiet = [s for s in archive["stepped layers"].segments if s.block[1].stop < 60]
    assert sum(s.nbytes for s in quiet) < NOISE.size / 20


@after("quiet")
def test_a_quiet_block_does_not_code_its_noise(scene):
    field = ts.open(scene[0])["T"]
    assert_within(QUIET, field[:], 1e-3)
    assert sum(s.nbytes for s in field.segments if s.block[0].start == 0) < 200


@after("layered")
def test_a_block_of_mere_background_leaves_its_error_to_the_busy_one(scene):
    steps = np.concatenate([np.broadcast_to(LAYERS, BUSY.shape), BUSY], 1)
    read = ts.open(scene[0])["T"][:]
    assert_within(steps, read, 1e-3)
    # An even split would allow the busy block 71% of the step's error.
    assert np.linalg.norm(read[1:, 40:] - BUSY[1:]) > 0.9e-3 * np.linalg.norm(steps[1:])


@after("split")
def test_split_communicators_write_side_by_side(scene):
    for color in (0, 1):
        field = ts.open(scene[0].with_name(f"{color}split.bp"))["T"]
        assert_within(T[color::2], field[:], 1e-3)


@after("resume")
def test_written_on_two_resumed_on_three_read_on_one(scene):
    field = ts.open(scene[0])["T"]
    assert_within(T, field[:], 1e-3)
    assert [segment.steps.start for segment in field.segments] == [0, 0, 6, 6, 6]


@after("resume")
def test_reading_touches_only_the_blocks_that_it_needs(scene, tmp_path):
    path = shutil.copytree(scene[0], tmp_path / "copy.bp")
    field = ts.open(path)["T"]
    shutil.rmtree(path / "tks.0.1.bp")  # the second rank's, in the first run
    assert np.allclose(field[:, :5], ts.open(scene[0])["T"][:, :5])
    with pytest.raises(ts.StorageError):
        field[0]


@after("labels")
def test_coordinates_are_assembled_from_blocks_and_one_ranks_fill_value_counts(scene):
    archive = ts.open(scene[0])
    assert archive.coords.keys() == {"x", "y", "lon", "own", "unplaced"}
    for name, whole in (("x", T[0, 0]), ("y", T[0, :, 0]), ("lon", T[1])):
        assert np.array_equal(archive.coords[name].values, whole)
    assert (archive.coords["y"].attrs, archive.coords["lon"].dims) == ({"units": "m"}, ("y", "x"))
    assert archive.times.tolist() == [0, 1, 2, 3, 2.5]
    assert_within(LAND[:5], archive["T"][:], 1e-3, missing=1e20)


@after("labels")
def test_rank_0_alone_warns_and_for_all(scene):
    first, *others = scene[1]
    expected = ['"own"', "missing_value=-9", '"tmep"', '"holed"', '"unplaced"', "times go back"]
    assert [sum(word in each for each in first) for word in expected] == [1] * len(first)
    assert not any(others)


@after("signals")
def test_a_handler_that_raises_on_one_rank_keeps_the_ranks_in_step(scene):
    steps = Y[np.arange(common(scene[1])) % 12]
    assert len(steps) == 58
    assert_within(steps, ts.open(scene[0])["Y"][:], 1e-3, variable_axis=0)


@after("other_thread")
def test_calls_that_the_thread_level_forbids_get_one_warning(scene):
    (first, allowed), (second, _) = scene[1]
    assert ["MPI_THREAD_SERIALIZED" in each for each in first + second] == [True] * (not allowed)
    assert_within(T, ts.open(scene[0])["T"][:], 1e-3)


@after("refusals")
def test_one_ranks_bad_call_is_refused_on_all_and_changes_nothing(scene):
    errors, last = common(scene[1]), len(scene[1]) - 1
    expected = {
        "option": f"OptionError: rank {last}: option tolerance=2",
        "tolerance": "the ranks disagree",
        "exists": "PathExistsError: rank 0:",
        "nan": f'InputError: rank {last}: field "T", step 3: NaN at index (18, 7)',
        "overlap": f"ranks {last - 1} and {last} overlap",
        "hole": "hole at index (18, 0)",
        "type": f"InputTypeError: rank {last}:",
        "shape": f'rank {last} is in put of "new" (float64, global shape (20, 23))',
        "name": f'rank {last} is in put of "u"',
        "call": f"rank 0 is in end_step, but rank {last} is in flush",
        "unplaced": "not placed as a block",
        "time": "the time nan is not finite",
        "push": 'field "new", step 3: NaN',
    }
    assert errors.keys() == expected.keys()
    for case, message in expected.items():
        assert message in errors[case]
    archive = ts.open(scene[0])
    assert list(archive) == ["T"]
    assert_within(T[:6], archive["T"][:], 1e-3)


@after("full_disk")
def test_one_full_disk_fails_all_ranks_and_leaves_only_whole_steps(scene):
    for error in common(scene[1]):
        assert error.startswith(f"StorageError: rank {len(scene[1]) - 1}:")
    assert_within(NOISE[:1], ts.open(scene[0])["T"][:], 1e-9)


@after("one_rank_raises")
def test_a_rank_that_leaves_takes_the_others_with_it_and_the_steps_are_kept(scene):
    path, messages = scene
    assert messages.pop(1) == "the solver diverged"
    assert "rank 1 closed the writer while rank 0 was in put" in common(messages)
    assert_within(T[:4], ts.open(path)["T"][:], 1e-3)


@after("timed_flush")
def test_timed_flushes_are_agreed_in_end_step(scene):
    assert common(scene[1]) == 1


@after("left_open")
def test_a_program_that_ends_without_close_keeps_its_steps(scene):
    assert_within(T, ts.open(scene[0])["T"][:], 1e-3)


def test_after_a_kill_the_archive_holds_the_flushed_steps_of_every_block(tmp_path):
    assert launch("openmpi", 2, ["killed"], tmp_path).returncode != 0
    assert_within(NOISE[:5], ts.open(tmp_path / "killed.bp")["T"][:], 1e-9)


def test_a_failed_rank_is_not_kept_waiting_and_closes_as_it_exits(tmp_path):
    done = launch("openmpi", 2, ["stranded"], tmp_path)
    assert done.returncode == 0, done.stderr
    assert "rank 1 closed the writer" in done.stdout
    assert_within(T[:4], ts.open(tmp_path / "stranded.bp")["T"][:], 1e-3)


def test_the_wrong_launcher_is_an_error_and_not_two_lone_ranks(tmp_path):
    program = "import mpi4py.MPI as M, tuckerstream as t; t.Writer('x', exact=1, comm=M.COMM_WORLD)"
    compilers.require_mpi("openmpi")
    done = loopback.run(
        [*compilers.mpiexec(2, "mpich"), sys.executable, "-c", program],
        cwd=tmp_path,
        env=os.environ | {"MPI4PY_MPIABI": "openmpi"},
    )
    assert "the launcher started 2 ranks, but Open MPI sees only one" in done.stderr
    assert not (tmp_path / "x").exists()
