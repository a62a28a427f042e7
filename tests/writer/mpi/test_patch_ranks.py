"""Real MPI ranks put patches, as patch_ranks.py has them, and this process reads."""

import os
import sys
from pathlib import Path

import pytest

import tuckerstream as ts
from support import compilers, loopback
from support.meshes import assert_holds_run, assert_keeps_groups
from writer.mpi import patch_ranks
from writer.mpi.patch_ranks import OPTIONS, RUN

pytestmark = pytest.mark.mpi


def launch(directory, count, *scenes, check=True):
    command = [*compilers.mpiexec(count), sys.executable, patch_ranks.__file__, *scenes]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    done = loopback.run(command, timeout=240, cwd=directory, env=environment)
    assert (done.returncode == 0) == check, done.stderr


def assert_holds(path, steps):
    archive = ts.open(path)
    assert archive["step"][:].tolist() == list(range(steps)) and not archive.damage
    for name, options in OPTIONS.items():
        check = assert_keeps_groups if "layer_axis" in options else assert_holds_run
        check(archive[name], RUN[:steps], **options)


def test_a_killed_run_goes_on_with_fewer_ranks_and_refusals_reach_all(tmp_path):
    launch(tmp_path, 3, "killed", check=False)
    assert_holds(tmp_path / "run.bp", 9)
    launch(tmp_path, 2, "resumed", "refusals")
    assert_holds(tmp_path / "run.bp", len(RUN))
    field = ts.open(tmp_path / "refusals.bp")["rho"]
    assert field.missing == -9 and field[:].tolist() == [[1, 1, 1, -9] * 2]


@pytest.mark.soak
def test_coordinate_blocks_may_pass_2_gib_in_all(tmp_path):
    launch(tmp_path, 2, "large_coordinate")
    values = ts.open(tmp_path / "large.bp").coords["x"].values
    assert values.size == 2200 << 20 and values.sum(dtype="i8") == values.size // 2 and values[-1]
