"""How `stage` meets a solver, and how the two part."""

import re
import signal
from pathlib import Path

import numpy as np
import pytest

import tuckerstream as ts
from support.bound import assert_within
from support.compilers import MPIS, mpiexec
from support.streams import until, waves

T = waves(40)
STEPS = [{"T": step} for step in T]
EAGER = ("--flush-every", "1")


def stored_steps(site):
    try:
        with ts.open(site.archive) as archive:
            return len(archive.times)
    except ts.Error:
        return 0


def assert_holds(site, steps):
    with ts.open(site.archive) as archive:
        assert archive.times.tolist() == list(steps)
        assert_within(T[list(steps)], archive["T"][:], 1e-3)


def children(pid):
    return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def receiver_of(pid):
    (found,) = (c for c in children(pid) if b"receiver" in Path(f"/proc/{c}/cmdline").read_bytes())
    return found


def test_it_may_start_after_the_solver(site):
    solver = site.play(STEPS[:5])
    until((site.directory / "output.sst").exists)
    assert "run.bp: 5 steps" in site.stage(stream="output.sst").finish()
    solver.finish()
    assert_holds(site, range(5))


def test_steps_that_come_just_as_a_wait_for_them_ends_are_not_lost(site):
    """A reader that waits inside SST, a tenth of a second at a time, crashes at this pace."""
    stage = site.stage()
    paces = np.linspace(0.099, 0.102, len(STEPS)).tolist()
    site.play([action for pair in zip(paces, STEPS, strict=True) for action in pair]).finish()
    stage.finish()
    assert_holds(site, range(len(STEPS)))


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
def test_it_outwaits_the_contact_file_of_a_dead_or_frozen_solver(site, fate):
    earlier = site.play(STEPS)
    until((site.directory / "output.sst").exists)
    earlier.signal(fate)
    stage = site.stage().expect("output.sst")
    site.play(STEPS[:5]).finish()
    stage.finish()
    assert_holds(site, range(5))


@pytest.mark.parametrize(
    ("engine", "ranks"),
    [("SST", 1), ("BP5", 1), pytest.param("SST", 2, marks=pytest.mark.mpi)],
)
def test_a_killed_solver_is_an_error_and_its_steps_are_stored(site, engine, ranks):
    stage = site.stage("--engine", engine, *EAGER, launcher=mpiexec(ranks) if ranks > 1 else ())
    solver = site.play([*STEPS[:6], "pause"], engine, RendezvousReaderCount=str(ranks))
    until(lambda: stored_steps(site) == 6)
    solver.signal(signal.SIGKILL)
    assert stage.finish(1).count("without closing it; the 6 steps received are stored") == 1
    assert_holds(site, range(6))


def test_a_file_whose_writer_was_killed_earlier_is_an_error_too(site):
    solver = site.play([*STEPS[:3], "pause"], "BP5").expect("pause")
    solver.signal(signal.SIGKILL)
    solver.finish(-signal.SIGKILL)
    site.stage("--engine", "BP5", "--timeout", "5").finish(1)
    assert_holds(site, range(3))


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_closes_the_archive_and_the_solver_goes_on(site, number, code):
    stage = site.stage(*EAGER)
    solver = site.play([*STEPS[:4], "pause", *STEPS[4:]])
    until(lambda: stored_steps(site) == 4)
    stage.signal(number)
    assert f"stopped by {number.name}" in stage.finish(code)
    assert_holds(site, range(4))
    solver.resume()
    solver.finish()


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGXCPU])
def test_a_signal_to_the_whole_job_stores_the_steps_that_were_not_yet_flushed(site, number):
    stage = site.stage()
    site.play([*STEPS[:6], "pause"], QueueLimit="1").expect("pause")
    stage.signal(number)
    stage.finish(128 + number)
    assert stored_steps(site) >= 5  # the queue may still have held the last
    assert_holds(site, range(stored_steps(site)))


def test_a_crash_inside_adios2_loses_no_received_step(site):
    stage = site.stage(*EAGER)
    site.play([*STEPS[:4], "pause"])
    until(lambda: stored_steps(site) == 4)
    site.start("kill", "-KILL", receiver_of(stage.process.pid)).finish()
    assert "killed by signal 9" in stage.finish(1)
    assert_holds(site, range(4))


def test_no_process_outlives_it(site):
    stage = site.stage().expect("waiting for the solver to create output.sst")
    helpers = [Path(f"/proc/{child}/stat") for child in children(stage.process.pid)]
    assert helpers
    stage.process.kill()

    def ended(stat):
        try:
            return ") Z " in stat.read_text()
        except OSError:
            return True

    until(lambda: all(map(ended, helpers)))


def test_discarded_steps_are_reported(site):
    stage = site.stage(*EAGER)
    actions = [*STEPS[:2], "pause", *STEPS[2:20], "pause", STEPS[20]]
    solver = site.play(actions, QueueFullPolicy="Discard", QueueLimit="3")
    until(lambda: stored_steps(site) == 2)
    stage.signal(signal.SIGSTOP)
    solver.resume()
    solver.expect("pause", times=2)
    stage.signal(signal.SIGCONT)
    until(lambda: stored_steps(site) >= 5)
    solver.resume()
    solver.finish()

    count, first = re.search(r"(\d+) of the solver's steps .*: (\d+)-19\n", stage.finish()).groups()
    assert int(first) + int(count) == 20
    assert_holds(site, [*range(int(first)), 20])


def test_without_a_solver_it_times_out_and_leaves_nothing(site):
    assert "no solver opened it within the timeout" in site.stage("--timeout", "0.2").finish(1)
    assert not site.archive.exists()


@pytest.mark.parametrize(
    ("flags", "stream", "complaint"),
    [
        (("--missing", "land"), "output", "missing='land'"),
        (("--timeout", "-1"), "output", "above 0"),
        (("--engine", "BP5"), "run.bp/", "both the solver's file and the archive"),
        ((), "output", "run.bp"),
    ],
)
def test_mistakes_are_refused_before_the_solver_is_met(site, flags, stream, complaint):
    site.archive.mkdir()
    (site.archive / "keep").touch()
    said = site.stage(*flags, stream=stream).finish(2)
    assert complaint in said
    assert "Traceback" not in said
    assert (site.archive / "keep").exists()


@pytest.mark.mpi
@pytest.mark.parametrize("mpi", MPIS)
def test_ranks_lose_nothing_when_the_solver_waits_for_only_one(site, mpi):
    stage = site.stage(launcher=mpiexec(3, mpi)).expect("waiting for the solver")
    site.play([step | {"@T/units": "K"} for step in STEPS]).finish()
    stage.finish()
    assert_holds(site, range(40))
    with ts.open(site.archive) as archive:
        assert archive["T"].attrs == {"units": "K"}
        assert len({str(segment.block) for segment in archive["T"].segments}) == 3


@pytest.mark.mpi
def test_a_signal_to_one_rank_closes_the_archive_on_all(site):
    stage = site.stage("--engine", "BP5", *EAGER, launcher=mpiexec(2, "openmpi"))
    site.play([*STEPS[:4], "pause"], "BP5")
    until(lambda: stored_steps(site) == 4)
    site.start("kill", "-TERM", children(stage.process.pid)[-1]).finish()
    assert stage.finish(143).count("stopped by SIGTERM") == 1
    assert_holds(site, range(4))


@pytest.mark.mpi
def test_its_ranks_find_each_other_under_srun_with_pmix(site):
    """Open MPI's launcher is a PMIx server too. Each rank gets Slurm's variables for its own."""
    slurm = "SLURM_NTASKS=2 SLURM_STEP_NUM_TASKS=2 SLURM_PROCID=$PMIX_RANK SLURM_STEP_ID=0"
    script = f'unset OMPI_COMM_WORLD_SIZE OMPI_COMM_WORLD_RANK; exec env {slurm} "$@"'
    stage = site.stage(launcher=[*mpiexec(2, "openmpi"), "sh", "-c", script, "sh"])
    site.play(STEPS[:4], RendezvousReaderCount="2").finish()
    assert stage.finish().count("run.bp: 4 steps") == 1
    assert_holds(site, range(4))
    with ts.open(site.archive) as archive:
        assert len({str(segment.block) for segment in archive["T"].segments}) == 2


def test_a_run_of_no_steps_gives_an_empty_archive(site):
    stage = site.stage()
    site.play([]).finish()
    stage.finish()
    with ts.open(site.archive) as archive:
        assert np.size(archive.times) == 0
