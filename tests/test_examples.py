"""The serial example solvers, built against the installed package and run with no environment."""

import re
import runpy
import sys

import numpy as np
import pytest

import tuckerstream as ts
from support import compilers
from support.bound import assert_within
from support.compilers import EXAMPLES
from support.hosts import run

SOURCES = ["c/heat.c", "fortran/heat.f90", "python/heat.py", "cpp/vortex.cpp"]


@pytest.fixture(scope="module")
def heat():
    """The times and temperatures, computed by NumPy without the library."""
    solve = runpy.run_path(EXAMPLES / "python/heat.py")["solve"]
    times, steps = zip(*((time, T.copy()) for time, T in solve()), strict=True)
    return times, np.stack(steps)


@pytest.mark.parametrize("name", [name for name in SOURCES if "heat" in name])
def test_the_heat_solver_stores_numpys_solution(heat, tmp_path, name):
    times, original = heat
    source = EXAMPLES / name
    command = [sys.executable, source] if "python" in name else [compilers.build(source, tmp_path)]
    assert run(*command, tmp_path / "a.bp").stderr == ""
    with ts.open(tmp_path / "a.bp") as archive:
        np.testing.assert_allclose(archive.times, times)
        assert_within(original, archive["T"][:], 1e-3)
        assert archive["T"].attrs == {"long_name": "temperature"}
        assert (archive["T"].dims, archive.time_attrs) == (("y", "x"), {"units": "s"})
        for axis, cells in (("x", 192), ("y", 128)):
            assert np.array_equal(archive.coords[axis].values, (np.arange(cells) + 0.5) / 128)
        assert archive.nbytes < original.nbytes / 100


@pytest.mark.parametrize("name", ["c/heat.c", "fortran/heat.f90"])
def test_a_job_script_can_add_bounds_on_each_cell(tmp_path, name):
    solver = compilers.build(EXAMPLES / name, tmp_path)
    run(solver, tmp_path / "a.bp", TUCKERSTREAM_OPTIONS="max_error_of_range=1d-4, T.keep_range")
    run(solver, tmp_path / "exact.bp", TUCKERSTREAM_OPTIONS="exact")
    exact, read = (ts.open(tmp_path / archive)["T"][:] for archive in ("exact.bp", "a.bp"))
    assert assert_within(exact, read, 1e-3, max_error_of_range=1e-4, keep_range=True) > 0.5


def test_the_vortex_decays_at_the_known_rate_and_is_stored_in_bound(tmp_path):
    solver = compilers.build(EXAMPLES / "cpp/vortex.cpp", tmp_path)
    run(solver, tmp_path / "a.bp", "12", "24", "2")
    run(solver, tmp_path / "exact.bp", "12", "24", "2", TUCKERSTREAM_OPTIONS="exact=true")
    with ts.open(tmp_path / "a.bp") as archive, ts.open(tmp_path / "exact.bp") as exact:
        tolerances = {"rho": 1e-5, "u": 1e-3, "v": 1e-3, "w": 1e-3, "T": 1e-5}
        assert set(archive) == set(tolerances)
        for name, tolerance in tolerances.items():
            assert archive[name].shape == (6, 24, 24, 24)
            assert [len(archive.coords[dim].values) for dim in archive[name].dims] == [24] * 3
            assert assert_within(exact[name][:], archive[name][:], tolerance) > 0
        energy = np.mean(exact["rho"][-1] * sum(exact[name][-1] ** 2 for name in "uvw")) / 2
        # At first the kinetic energy falls from 1/8 at the rate 3ν/4.
        assert (1 / 8 - energy) / exact.times[-1] == pytest.approx(0.75 / 200, rel=0.1)


@pytest.mark.parametrize("name", SOURCES)
def test_an_example_needs_under_ten_lines_of_our_calls(name):
    ours = re.compile(r"tks_\w+\(|Writer\(|\bw->|\bw\.")
    lines = (EXAMPLES / name).read_text().splitlines()
    assert 2 < len(list(filter(ours.search, lines))) < 10
