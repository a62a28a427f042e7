"""32 compiled ranks on simulated nodes, each a network namespace with its own host name."""

import os
import signal
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from benchmarks import cluster, ranks
from benchmarks.section import TOLERANCE, Unavailable

import tuckerstream as ts
from support.bound import assert_within

pytestmark = [pytest.mark.soak, pytest.mark.mpi, pytest.mark.timeout(1800)]

FLUSH_EVERY, KILLED_AFTER = 8, 20


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    try:
        return ranks.build_host(tmp_path_factory.mktemp("host"))
    except Unavailable as lack:
        pytest.skip(str(lack))


@pytest.fixture(scope="module")
def eddies():
    """40 steps of 64³ random waves, so that every block is about as hard as any other."""
    rng = np.random.default_rng(0)
    k = np.linalg.norm(np.meshgrid(*[np.fft.fftfreq(64, 1 / 64)] * 3), axis=0)
    modes = np.fft.fftn(rng.standard_normal(k.shape)) * k * np.exp(-((k / 8) ** 2))
    return np.array([np.fft.ifftn(modes * np.exp(0.02j * k * t)).real for t in range(40)], "f4")


def kill_job(process):
    """When the first process of a PID namespace dies, the kernel kills all the others in it."""
    (first,) = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    os.kill(int(first), signal.SIGKILL)
    process.wait()


def test_a_killed_job_keeps_its_flushed_steps_and_restarts_on_other_nodes(host, eddies, tmp_path):
    job = replace(cluster.job_on(host, eddies, (2, 4, 4), tmp_path / "run.bp"), nodes=2, fields=2)
    doomed = replace(job, x=np.concatenate([job.x] * 5))  # too long to end before the kill
    command = doomed.command(f"flush_every={FLUSH_EVERY}")
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as process:
        try:
            assert f"ended {KILLED_AFTER}\n".encode() in process.stdout
            kill_job(process)
        finally:
            process.kill()

    checkpoint = KILLED_AFTER // FLUSH_EVERY * FLUSH_EVERY
    with ts.open(job.archive) as archive:
        assert set(archive) == {"u0", "u1"}
        for field in archive.values():
            assert checkpoint <= len(field) < len(doomed.x)
            assert_within(doomed.x[: len(field)], field[...], TOLERANCE)

    # Steps that differ from the killed job's show that none of its later ones survive.
    restart = replace(job, x=np.concatenate([job.x[:checkpoint], -job.x[checkpoint:]]), nodes=4)
    reports = restart.run(f"mode=append,resume_step={checkpoint}", first=checkpoint)
    assert [report["host"] for report in reports] == [f"node{rank // 8}" for rank in range(32)]
    with ts.open(job.archive) as archive:
        for field in archive.values():
            assert np.array_equal(field.times, np.arange(len(job.x)))
            assert_within(restart.x, field[...], TOLERANCE)
            assert sum(segment.steps.start == checkpoint for segment in field.segments) == 32


def test_the_model_fitted_to_8_and_16_ranks_predicts_32(host, eddies, tmp_path):
    jobs = (cluster.job_on(host, eddies[:24], grid, tmp_path / "run.bp") for grid in cluster.GRIDS)
    *smaller, largest = map(cluster.observe, jobs)
    assert (largest["ranks"], largest["nodes"]) == (32, 4)
    margins = {"files": 1e-9, "bytes": 0.1, "messages": 0.1, "sent": 0.2, "memory": 0.2}
    for quantity, margin in margins.items():
        predicted = cluster.predict(quantity, smaller, largest)
        assert largest[quantity] == pytest.approx(predicted, rel=margin), quantity
