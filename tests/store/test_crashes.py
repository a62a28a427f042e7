"""Kills, a full disk and a stalled disk, at each change that a writer makes to its files."""

import itertools
import os
import random
import shutil
import time

import pytest

import tuckerstream as ts
from support import archives
from support.disk_faults import FULL, KILL_BOTH, KILL_SOLVER, KILL_WORKER, STALL, Faults

STEPS, EARLIER, RESUME = 8, 6, 2
JOB = {"steps": STEPS, "flush_at": [3, 7], "run": 1}
MODES = {
    "create": {},
    "append": {"mode": "append", "resume_step": RESUME},
    "overwrite": {"mode": "overwrite"},
}
ACTIONS = {"both": KILL_BOTH, "solver": KILL_SOLVER, "worker": KILL_WORKER, "full": FULL}


@pytest.fixture(scope="module")
def faults(tmp_path_factory):
    faults = Faults(tmp_path_factory.mktemp("faults"))
    archives.write(faults.root / "earlier", EARLIER)
    yield faults
    faults.close()


def prepare(faults, mode="create"):
    path = faults.root / "run.bp"
    shutil.rmtree(path, ignore_errors=True)
    if mode != "create":
        shutil.copytree(faults.root / "earlier", path)
    return path


def assert_survived(path, mode, outcome, go_on):
    """The archive has the flushed steps, or is as it was if `open` never returned."""
    runs = []
    try:
        archive = ts.open(path)
    except ts.StorageError as error:
        assert mode != "append" and not outcome.opened
        assert "no archive" in str(error)
    else:
        kept = RESUME if mode == "append" else 0
        runs = [0] * kept + [1] * (len(archive.times) - kept)
        if mode != "create" and not outcome.opened and len(runs) == EARLIER:
            runs = [0] * EARLIER
        assert len(runs) >= outcome.flushed
        archives.assert_holds(archive, runs)
        if go_on:
            assert archive.check() == ()
    if go_on:
        archives.write(path, len(runs) + 2, run=2, mode="append")
        archives.assert_holds(ts.open(path), [*runs, 2, 2])


def strike_in_turn(faults, mode, action, stride, go_on_every):
    job = JOB | MODES[mode]
    clean = faults.run(prepare(faults, mode), **job)
    moments = clean.moments
    assert moments > 60
    calls = [call for call, *_ in reversed(clean.log) if call != "flushed"]
    last_to_need_space = moments - len(list(itertools.takewhile("remove".__eq__, calls)))
    flushed = set()
    for turn, at in enumerate(range(1, moments + 1, stride)):
        path = prepare(faults, mode)
        outcome = faults.run(path, ACTIONS[action], at=at, **job)
        assert outcome.killed == (action in ("both", "solver"))
        if action == "full" and at > last_to_need_space:
            assert outcome.error is None and outcome.flushed == STEPS
        elif action == "full":
            assert "No space left on device" in outcome.error
            assert "Free some space" in outcome.error
        elif action == "worker" and outcome.flushed < STEPS:
            assert "worker" in outcome.error
        assert_survived(path, mode, outcome, go_on=turn % go_on_every == 0)
        flushed.add(outcome.flushed)
    assert {0, 3, 7} <= flushed if stride == 1 else len(flushed) > 1


def test_flushed_steps_survive_a_kill_at_each_write_in_turn(faults):
    strike_in_turn(faults, "create", "both", stride=1, go_on_every=6)


@pytest.mark.parametrize(
    ("mode", "action"),
    [("create", "worker"), ("append", "solver"), ("overwrite", "both"), ("append", "full")],
)
def test_flushed_steps_survive_other_faults_at_some_writes(faults, mode, action):
    strike_in_turn(faults, mode, action, stride=7, go_on_every=3)


@pytest.mark.soak
@pytest.mark.parametrize("action", ACTIONS)
@pytest.mark.parametrize("mode", MODES)
def test_flushed_steps_survive_every_fault_at_every_write(faults, mode, action):
    strike_in_turn(faults, mode, action, stride=1, go_on_every=1)


@pytest.mark.soak
@pytest.mark.timeout(1800)
def test_a_run_goes_on_through_200_random_kills(faults):
    """Each run is killed at a random time, and resumed at a random step, ten times over."""
    rng = random.Random(0)
    path = prepare(faults)
    seconds = faults.run(path, steps=60, flush_at=list(range(0, 60, 3))).seconds
    kills = 0
    for attempt in range(2000):
        if attempt % 10 == 0:
            runs = [0] * EARLIER
            path = prepare(faults, "append")
        first, run = max(len(runs) - rng.randrange(4), 0), attempt % 10 + 1
        outcome = faults.run(
            path,
            rng.choice([KILL_SOLVER, KILL_WORKER, KILL_BOTH]),
            after=rng.uniform(0, seconds),
            steps=first + 60,
            flush_at=rng.sample(range(first, first + 60), 20),
            flush_seconds=rng.choice([30, 0.01]),
            run=run,
            mode="append",
            resume_step=first,
        )
        archive = ts.open(path)
        if outcome.opened or len(archive.times) != len(runs):
            runs = runs[:first] + [run] * (len(archive.times) - first)
        assert len(runs) >= outcome.flushed
        archives.assert_holds(archive, runs)
        kills += outcome.opened and (outcome.killed or outcome.error is not None)
        if kills == 200:
            break
    assert kills == 200


@pytest.mark.parametrize("mode", MODES)
def test_all_that_a_flush_counts_on_has_been_synced(faults, mode):
    """Replays the system calls, keeping track of what a power cut could still undo."""
    path = prepare(faults, mode)
    unsynced, written, commits = set(), set(), 0
    for call, name, target in faults.run(path, **JOB, **MODES[mode]).log:
        if call == "write" and not name.endswith("profiling.json"):
            unsynced.add(name)
            written.add(os.path.basename(name))
        elif call == "sync":
            unsynced.discard(name)
        elif call == "mkdir" and "staging" not in name:
            unsynced.add(os.path.dirname(name))
        elif call == "rename":
            if target.endswith(".commit"):
                assert not unsynced
                commits += 1
            elif name in unsynced:
                unsynced.remove(name)
                unsynced.add(target)
            unsynced.add(os.path.dirname(target))
        elif call == "flushed":
            assert not unsynced
    assert commits == 4
    assert written >= {"data.0", "md.0", "md.idx", "mmd.0"}


def test_after_a_flush_at_12_and_a_crash_at_15_resuming_at_10_leaves_no_gap_or_duplicate(faults):
    log = faults.run(prepare(faults), steps=15, flush_at=[12]).log
    calls = [call for call, *_ in log if call != "opened"]
    path = prepare(faults)
    outcome = faults.run(path, KILL_BOTH, at=calls.index("flushed") + 2, steps=15, flush_at=[12])
    assert (outcome.killed, outcome.flushed) == (True, 12)
    with pytest.raises(ts.OptionError, match=r"resume_step=14, but .* holds 12 steps"):
        archives.write(path, 20, mode="append", resume_step=14)
    archives.write(path, 20, run=1, mode="append", resume_step=10)
    archive = ts.open(path)
    archives.assert_holds(archive, [0] * 10 + [1] * 10)
    assert archive.check() == ()


def test_a_stalled_disk_holds_the_solver_back(faults):
    """Each step brings 0.4 MB that cannot be compressed, and 4 MB are allowed."""
    log = faults.run(prepare(faults), steps=1).log
    opening = [call for call, *_ in log].index("opened")
    path = prepare(faults)
    faults.start(path, STALL, at=opening + 1, steps=60, bulk=50_000, memory_limit="4MB")
    seen = -1
    while faults.ended != seen or not seen:
        seen = faults.ended
        time.sleep(0.5)
    faults.relent()
    assert faults.finish().flushed == 60
    assert seen <= 15
    assert ts.open(path)["noise"].shape == (60, 50_000)
