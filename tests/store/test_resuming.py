"""After `resume_time` there is no gap and no step twice, however the time was rounded."""

import itertools
import os
import shutil
import sys
import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import tuckerstream as ts
from support import archives, compilers, loopback
from tuckerstream import store
from tuckerstream.store import history, layout, outline
from tuckerstream.store.resuming import find_seam

PRINTS = {
    "exact": float,
    "%g": lambda time: float(f"{time:g}"),
    "%.3e": lambda time: float(f"{time:.3e}"),
    "%.6f": lambda time: float(f"{time:.6f}"),
    "%.2f": lambda time: float(f"{time:.2f}"),
    "%.0f": lambda time: float(f"{time:.0f}"),
    "float32": lambda time: float(np.float32(time)),
    "float32, %g": lambda time: float(f"{np.float32(time):g}"),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.bp"


@st.composite
def restarts(draw):
    """A run's outputs, how many were stored, which the restart writes first, and its time."""
    dt = draw(st.sampled_from([1, 0.1, 0.25, 1 / 3, 0.0131, 1.2345678e-9, 3600]))
    start = draw(st.sampled_from([0, 0, 0.4, -25, 1000, 123_456, 1_999_900])) * dt
    sizes = draw(st.sampled_from(["multiplied", "summed", "adaptive", "backwards"]))
    count = np.arange(260)
    clock = {
        "multiplied": start + count * dt,
        "summed": np.cumsum([start, *[dt] * 259]),
        "adaptive": start + np.cumsum(dt * (1 + 0.2 * np.sin(count / 7))),
        "backwards": start - count * dt,
    }[sizes]
    every = draw(st.sampled_from([1, 2, 3, 10]))
    ticks = count[draw(st.integers(0, every - 1)) :: every]
    checkpoint = draw(st.integers(2 * every, 200))
    # Some solvers write a step's output after its checkpoint, and some write it again anyway.
    flushed = int(ticks.searchsorted(checkpoint, draw(st.sampled_from(["left", "right"]))))
    first = min(
        flushed, int(ticks.searchsorted(checkpoint, draw(st.sampled_from(["left", "right"]))))
    )
    stored = flushed + draw(st.integers(0, 3))
    outputs, time = clock[ticks].astype(float), float(clock[checkpoint])
    # A print must tell the outputs apart, or else have the usual six digits.
    near = np.abs(np.diff(outputs)).min() / 2
    usable = [name for name, printed in PRINTS.items() if abs(printed(time) - time) < 0.99 * near]
    usable += ["%g"] if str(round(PRINTS["%g"](time) / dt)).rstrip("0")[5:] and dt == 1 else []
    printed = PRINTS[draw(st.sampled_from(usable))](time)
    return outputs, stored, first, printed or time  # 0 has no digits at all


@settings(max_examples=500)
@given(restarts())
def test_a_restart_leaves_no_gap_and_no_step_twice_and_is_not_refused(restart):
    outputs, stored, first, time = restart
    seam = find_seam("run.bp", outputs[:stored], time)
    assert seam.steps_before(outputs[first]) == first
    assert seam.gap(outputs[first : first + 1]) is seam.gap(outputs[first : first + 2]) is None


@settings(max_examples=200)
@given(restarts(), st.integers(1, 5))
def test_lost_outputs_never_pass_in_silence(restart, lost):
    outputs, _, first, _ = restart
    intervals = np.abs(np.diff(outputs))
    lost += bool(intervals.max() > 1.1 * intervals.min())  # or it may pass for one long interval
    stored, time = first - lost, outputs[first - 1]
    assume(stored >= 1 + (outputs[1] < outputs[0]))  # a single time has no direction
    try:
        seam = find_seam("run.bp", outputs[:stored], time)
    except ts.OptionError:
        return
    assert seam.gap(outputs[first : first + 1]) or seam.gap(outputs[first : first + 2])


def run(path, times, number, **options):
    """Each step holds the number of its run. A second field has the steps at whole times."""
    with ts.Writer(path, tolerance=1e-3, mode="append", **options) as writer:
        for time in times:
            whole = {"whole": time} if time == round(time) else {}
            writer.push({"run": np.full(3, float(number)), **whole}, time)
    return path


def assert_holds(path, *runs):
    archive, times = ts.open(path), [*itertools.chain(*runs)]
    assert (archive.times.tolist(), archive.damage) == (times, ())
    assert archive["run"][:, 0].tolist() == [n for n, own in enumerate(runs) for _ in own]
    assert list(archive.get("whole", ())) == [time for time in times if time == round(time)]


@settings(max_examples=6)
@given(restarts())
def test_the_archive_reads_as_one_run(tmp_path_factory, restart):
    outputs, stored, first, time = restart
    outputs, path = outputs.tolist(), tmp_path_factory.mktemp("restart") / "run.bp"
    run(run(path, outputs[:stored], 0), outputs[first : first + 3], 1, resume_time=time)
    assert_holds(path, outputs[:first], outputs[first : first + 3])


TENS = [*range(0, 101, 10)]
OFF_TENS = [time + 0.4 for time in range(0, 121, 10)]


@pytest.mark.parametrize(
    ("stored", "time", "new", "kept"),
    [
        (TENS, 105, [110, 120], 11),  # a checkpoint between outputs
        (TENS, 110, [110, 120], 11),  # one just before an output
        (TENS, 100, [100, 110], 10),  # a solver that writes its initial state
        (TENS, 100, [100.01, 110], 11),  # and one that writes its first step
        (TENS, 105, [200, 300], 11),  # another cadence
        (OFF_TENS, 100, OFF_TENS[10:], 10),
        (OFF_TENS, 100, [100.45, 110.45], 10),
        (OFF_TENS, 100, [105, 110], 10),
        (OFF_TENS, 100, OFF_TENS[11:], 11),  # the checkpoint was at 100.4, printed without decimals
        ([1 / 3, 2 / 3, 1], 0.667, [0.667, 1], 2),  # a clock that goes on from the printed time
        ([2 / 3, 4 / 3, 2], 1.33, [1.33, 2], 1),
        ([0.1, 1, 10, 100], 900, [1000], 4),
        ([0, 0, 0], 0, [1], 3),
        ([], 50, [50, 60], 0),  # killed before its first output
    ],
)
def test_ordinary_restarts(path, stored, time, new, kept):
    run(run(path, stored, 0), new, 1, resume_time=time)
    assert_holds(path, stored[:kept], new)


def test_sampling_may_start_at_a_checkpoint(path):
    assert_holds(run(path, [60, 70], 0, resume_time=55), [60, 70])


@pytest.mark.parametrize(
    ("stored", "time"),
    [(TENS, 115), (range(1_999_990, 1_999_997), 2e6), ([0, 1, 2.5, 3], 7), ([3, 2, 1], -0.5)],
)
def test_a_restart_after_an_output_that_is_missing_is_refused(path, stored, time):
    before = sorted(os.listdir(run(path, stored, 0)))
    with pytest.raises(ts.OptionError, match=r"ends at time .* is missing; nothing was changed"):
        run(path, [], 1, resume_time=time)
    assert sorted(os.listdir(path)) == before


@pytest.mark.parametrize(("stored", "time"), [(TENS, 110), ([0], 115), ([90, 100], 115)])
def test_a_gap_that_only_the_new_steps_show_gets_a_warning(path, stored, time):
    with pytest.warns(UserWarning, match=f"missing: the stored ones end at time {stored[-1]},"):
        run(run(path, stored, 0), [120, 130], 1, resume_time=time)
    assert_holds(path, stored, [120, 130])


@pytest.mark.parametrize(("stored", "new"), [(TENS, 0), ([0, 0, 0], 0), (TENS, 99), ([3], 2.5)])
def test_a_run_that_starts_before_its_checkpoint_replaces_nothing(path, stored, new):
    with pytest.warns(UserWarning, match="the times go back"):
        run(run(path, stored, 0), [new], 1, resume_time=stored[-1])
    assert_holds(path, stored, [new])


@pytest.mark.parametrize(
    "times",
    [
        np.cumsum(np.full(12, 0.1)),
        np.arange(1, 13) / 3,
        np.arange(1, 13) * 1.2345678e-9,
        1234.5678 + np.arange(12) * 0.0131,
        np.arange(-5, 7, dtype=np.float32) * np.float32(0.7),
        np.arange(12, 0, -1) / 7,
    ],
)
def test_until_a_step_is_written_a_rounded_time_keeps_its_own_step_and_not_the_next(times):
    times = times.astype(np.float64)
    for step, time in enumerate(times):
        single = float(np.float32(time))
        for printed in (time, single, f"{time:g}", f"{time:.7e}", f"{single:.9g}"):
            assert find_seam("run.bp", times, float(printed)).likely == step + 1, printed
        if step:
            assert find_seam("run.bp", times, 0.02 * times[step - 1] + 0.98 * time).likely == step


@pytest.mark.parametrize(
    ("times", "time", "kept"),
    [
        ([0.68, 1.02, 1.36], 1.0, 1),
        (OFF_TENS, 100, 10),
        ([1 / 3, 2 / 3, 4 / 3, 5 / 3], 1.33, 3),
        ([1e9, 1e9 + 1, 1e9 + 2], 1e9, 1),
        ([1e9, 1e9 + 1, 1e9 + 2], 1e9 + 1.9, 2),
        ([0, 1e-30, 1], 0.0, 1),
        ([1, 2], 0.5, 0),
        ([0, 1 / 3, 1 / 3, 1], 0.333333, 3),
        ([0, 1, 2, 3, 2, 3, 4], 2.0, 5),
    ],
)
def test_until_a_step_is_written_the_steps_up_to_the_time_are_kept(times, time, kept):
    assert find_seam("run.bp", np.array(times, np.float64), time).likely == kept


ON_RANKS = """
import sys, numpy as np, tuckerstream as ts
from mpi4py.MPI import COMM_WORLD as comm
options = {"tolerance": 1e-3, "mode": "append", "resume_time": 100, "writers": 2}
with ts.Writer(sys.argv[1], comm=comm, **options) as w:
    w.flush()
    for time in map(float, sys.argv[2:]):
        own_time = None if comm.rank else time  # only rank 0's is stored
        w.push({"run": np.ones(1)}, own_time, start=[comm.rank], shape=[3])
"""


@pytest.mark.mpi
def test_all_ranks_follow_when_the_first_step_moves_the_start(path):
    new, kept = [110.4, 120.4], 11
    command = [
        sys.executable,
        "-W",
        "error",
        "-c",
        ON_RANKS,
        run(path, OFF_TENS, 0),
        *map(str, new),
    ]
    loopback.run([*compilers.mpiexec(3), *command], timeout=200, check=True)
    assert_holds(path, OFF_TENS[:kept], new)


def test_a_start_that_has_moved_survives_the_loss_of_its_commit_file(path):
    run(run(path, TENS, 0), [100, 110], 1, resume_time=100)
    os.unlink(path / "tks.1.0.commit")
    with pytest.warns(RuntimeWarning, match="commit is missing"):
        assert ts.open(path)["run"][:, 0].tolist() == [0] * 10 + [1] * 2


@pytest.mark.parametrize("mover", [0, 1])
def test_a_start_has_not_moved_until_every_writer_has_committed_that(path, mover):
    session = store.begin(run(path, TENS, 0), "append", None, 2, resume_time=100)
    parts = [store.PartWriter(session.plan, index) for index in range(2)]
    parts[mover].move_start(session.plan.moved_to(10))
    parts[mover].commit(12, [])
    for part in parts:
        part.abandon()
    session.release()
    assert_holds(path, TENS)


@pytest.mark.parametrize("also_lost", [(), ("tks.1.0.bp",), ("tks.1.0.bp", "tks.lock")])
def test_the_steps_that_a_lost_restart_replaced_do_not_come_back(path, also_lost):
    archives.write(archives.write(path, 8), 10, run=1, mode="append", resume_step=5)
    for name in ("tks.1.0.commit", "tks.1.0.bp/data.0", *also_lost):
        shutil.rmtree(path / name) if (path / name).is_dir() else os.unlink(path / name)
    for use in (ts.open, lambda path: archives.write(path, 12, mode="append")):
        with pytest.raises(ts.DamagedError, match=r"tks\.1\.0\.commit .* lost.* remove .*sessions"):
            use(path)
    os.unlink(path / layout.SESSIONS)  # as the message says
    shutil.rmtree(path / "tks.1.0.bp", ignore_errors=True)
    archives.assert_holds(ts.open(path), [0] * 8)


def test_a_damaged_count_of_sessions_loses_nothing(path):
    archives.write(archives.write(path, 3), 5, mode="append")
    (path / layout.SESSIONS).write_bytes(b"\7" + (path / layout.SESSIONS).read_bytes()[1:])
    archives.assert_holds(ts.open(path), [0] * 5)


@pytest.fixture
def outlined(monkeypatch):
    """Even a small archive gets an outline. Gives the parts that have been read."""
    monkeypatch.setattr(outline, "_WORTH_A_FILE", 1)
    read, read_part = [], history.read_part
    monkeypatch.setattr(history, "read_part", lambda *a: read.append(a[1]) or read_part(*a))
    return read


def described(found):
    steps = {name: own.tolist() for name, own in found.steps.items()}
    kinds = {name: (field.dtype, field.shape) for name, field in found.fields.items()}
    return found.sessions, found.times.tolist(), steps, kinds, found.notes


def test_a_restart_reads_only_the_session_before_it(path, outlined):
    runs = []
    for session, (first, end) in enumerate(
        [(0, 9), (9, 12), (7, 8), (8, 8), (1, 2), (0, 3), (3, 6)]
    ):
        outlined.clear()
        with ts.Writer(path, tolerance=archives.TOLERANCE, mode="append", resume_step=first) as w:
            assert outlined == ([(session - 1, 0)] if session else [])
            w.describe("T", attrs={f"run {session}": "yes"})
            archives.push(w, end, session)
        runs = runs[:first] + [session] * (end - first)
        archives.assert_holds(ts.open(path), runs)
        quick = outline.read_outline(str(path), layout.parts_among(os.listdir(path)))
        assert described(quick) == described(outline._from_catalog(store.read_catalog(str(path))))


@pytest.mark.parametrize("harm", ["flipped", "emptied", "another run's", "end lost"])
def test_a_restart_does_without_an_outline_that_it_cannot_trust(path, tmp_path, outlined, harm):
    archives.write(archives.write(path, 3), 5, mode="append")
    file = path / layout.OUTLINE
    if harm == "another run's":
        other = archives.write(archives.write(tmp_path / "b.bp", 3, 1), 5, 1, mode="append")
        shutil.copy(other / layout.OUTLINE, file)
    elif harm == "end lost":
        os.unlink(path / "tks.1.0.commit")
    else:
        data = file.read_bytes()
        file.write_bytes(data[:9] + bytes([data[9] ^ 1]) + data[10:] if harm == "flipped" else b"")
    archives.write(path, 6, mode="append", resume_time=archives.time(3))
    with warnings.catch_warnings(action="ignore"):
        assert ts.open(path).times.tolist() == [archives.time(step) for step in range(6)]


def test_restarts_go_on_after_a_kill_before_the_first_writer_had_opened(path, outlined):
    session = store.begin(archives.write(path, 3), "append", None, 2)
    store.PartWriter(session.plan, 1).abandon()
    session.release()
    for steps in (4, 5):
        archives.assert_holds(ts.open(archives.write(path, steps, mode="append")), [0] * steps)


def test_patches_go_on_through_restarts(path, outlined):
    def job(number, times, **options):
        with ts.Writer(path, tolerance=1e-3, mode="append", **options) as writer:
            writer.set_mesh((16, 16))
            for time in times:
                writer.put_patch("rho", np.full((16, 16), float(number)), (0, 0))
                writer.put_patch("rho", np.full((8, 8), float(time)), (8 * (time % 3), 0), level=1)
                writer.end_step(time)

    job(0, range(4))
    job(1, range(2, 6), resume_time=2)
    job(2, range(4, 7), resume_time=4)
    job(3, range(7, 8), resume_time=6.5)
    field = ts.open(shutil.make_archive(path, "tar", path))["rho"]
    steps = [field.patches(step) for step in range(len(field))]
    assert [round(coarse.values[0, 0]) for coarse, _ in steps] == [0, 0, 1, 1, 2, 2, 2, 3]
    assert [(fine.start[0], round(fine.values[0, 0])) for _, fine in steps] == [
        (8 * (time % 3), time) for time in range(8)
    ]
    with (
        ts.Writer(path, tolerance=1e-3, mode="append") as writer,
        pytest.raises(ts.InputError, match="mesh"),
    ):
        writer.set_mesh((32, 32))
        writer.put_patch("rho", np.ones((32, 32)), (0, 0))
