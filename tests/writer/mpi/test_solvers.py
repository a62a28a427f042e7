"""Compiled MPI solvers, with each MPI."""

import numpy as np
import pytest

import tuckerstream as ts
from support import compilers, loopback
from support.bound import assert_within

pytestmark = [pytest.mark.mpi, pytest.mark.parametrize("mpi", compilers.MPIS)]


@pytest.mark.fortran
def test_the_example_on_several_ranks_matches_its_exact_run_on_one(mpi, tmp_path):
    heat = compilers.build(compilers.EXAMPLES / "mpi" / "heat.f90", tmp_path, mpi=mpi)
    count = 4 if mpi == "openmpi" else 3
    for ranks, *arguments in (
        (1, "exact.bp", "exact"),
        (count, "a.bp", "tolerance=1d-3,writers=2"),
    ):
        command = [*compilers.mpiexec(ranks, mpi), heat, *arguments]
        done = loopback.run(command, timeout=200, check=True, cwd=tmp_path)
        assert "tuckerstream" not in done.stderr, done.stderr
    exact, field = (ts.open(tmp_path / name)["T"] for name in ("exact.bp", "a.bp"))
    assert field.shape == (40, 90, 121)
    coords = ts.open(tmp_path / "a.bp").coords
    for dim, cells in zip(field.dims, (90, 121), strict=True):
        assert np.array_equal(coords[dim].values, np.arange(cells) + 0.5)
    assert sum(segment.steps.start == 0 for segment in field.segments) == count
    assert_within(exact[:], field[:], 1e-3)


def test_a_solver_that_finalises_without_closing_keeps_its_steps(mpi, tmp_path, request):
    solver = compilers.build(request.path.with_name("forgetful.c"), tmp_path, mpi=mpi)
    loopback.run([*compilers.mpiexec(2, mpi), solver], timeout=200, check=True, cwd=tmp_path)
    steps = np.sin(0.1 * np.arange(160).reshape(16, 10) + np.arange(7)[:, None, None])
    assert_within(steps, ts.open(tmp_path / "run.bp")["T"][:], 1e-4)
