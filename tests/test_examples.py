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

SOURCES = ["c/heat.c", "fortran/heat.f90", "python/heat.py"]
SOURCES += ["cpp/vortex.cpp", "cpp/channel.cpp", "cpp/blast.cpp"]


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


def test_the_channel_is_incompressible_and_turbulent_and_is_stored_in_bound(tmp_path):
    solver = compilers.build(EXAMPLES / "cpp/channel.cpp", tmp_path, flags=["-O2"])
    run(solver, tmp_path / "a.bp", "8", "20")
    run(solver, tmp_path / "exact.bp", "8", "20", TUCKERSTREAM_OPTIONS="exact")
    with ts.open(tmp_path / "a.bp") as archive, ts.open(tmp_path / "exact.bp") as exact:
        for name in "uvwp":
            assert assert_within(exact[name][:], archive[name][:], 1e-3) > 0
        u, v, w = (exact[name][:] for name in "uvw")
        dx, dy, dz = (np.diff(exact.coords[f"{a}_face"].values, prepend=0) for a in "xyz")
    divergence = (u - np.roll(u, 1, 3)) / dx + (v - np.roll(v, 1, 2)) / dy[:, None]
    assert abs(divergence + np.diff(w, axis=1, prepend=0) / dz[:, None, None]).max() < 1e-11
    assert u.mean((2, 3)) @ dz == pytest.approx(1)
    # Laminar flow would have a friction Reynolds number of 92.
    shear = u[:, [0, -1]].mean() / (dz[0] / 2)
    assert np.sqrt(shear * 5600) / 2 == pytest.approx(180, rel=0.15)


def test_the_adaptive_blast_follows_the_uniform_one_and_is_stored_in_bound(tmp_path):
    solver = compilers.build(EXAMPLES / "cpp/blast.cpp", tmp_path, flags=["-O2"])
    run(solver, tmp_path / "a.bp", "6", "16", "3")
    run(solver, tmp_path / "exact.bp", "6", "16", "3", TUCKERSTREAM_OPTIONS="exact")
    run(solver, tmp_path / "uniform.bp", "6", "64", "1", TUCKERSTREAM_OPTIONS="exact")
    archive, exact, uniform = (ts.open(tmp_path / f"{n}.bp") for n in ("a", "exact", "uniform"))
    assert set(archive) == {"rho", "u", "v", "w", "p"}
    for name in archive:
        for step in range(6):
            given, read = (each[name].patches(step) for each in (exact, archive))
            assert [(p.level, p.start) for p in read] == [(p.level, p.start) for p in given]
            assert_within(*([np.stack([p.values for p in each])] for each in (given, read)), 1e-3)
    blocks = [len(archive["rho"].layout(step)) for step in range(6)]
    assert blocks[0] < blocks[-1] < len(uniform["rho"].layout(-1)) / 2
    assert exact.times == pytest.approx(uniform.times, rel=1e-3)
    assert abs(exact["rho"].at_level(2)[-1] - uniform["rho"][-1]).mean() < 1e-3
    assert uniform["rho"][-1].mean() == pytest.approx(uniform["rho"][0].mean(), rel=1e-9)


@pytest.mark.parametrize("name", SOURCES)
def test_an_example_needs_under_ten_lines_of_our_calls(name):
    ours = re.compile(r"tks_\w+\(|Writer\(|\bw->|\bw\.")
    lines = (EXAMPLES / name).read_text().splitlines()
    assert 2 < len(list(filter(ours.search, lines))) < 10
