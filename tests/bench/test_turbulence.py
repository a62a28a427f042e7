"""The benchmark's turbulence solves the Navier-Stokes equations."""

import numpy as np
import pytest
from benchmarks import turbulence
from benchmarks.turbulence import Turbulence


def test_the_slope_is_that_of_the_equations_in_their_rotational_form():
    flow = Turbulence(24)
    vorticity = flow._to_cells(1j * np.cross(flow.k, flow.modes, axis=0))
    lamb = flow._to_modes(np.cross(flow.velocity(), vorticity, axis=0))
    free = (flow.wavenumber > 2.5) & (flow.wavenumber <= 8)
    expected = flow._without_divergence(lamb)[:, free]
    assert np.abs(flow._slope()[:, free] - expected).max() < 1e-4 * np.abs(expected).max()


def test_energy_changes_by_the_power_fed_in_less_the_dissipation():
    flow = Turbulence(24)
    flow.advance(20)
    before, dissipated = (flow.velocity() ** 2).sum(0).mean() / 2, 0.0
    for _ in range(60):
        dissipated += flow.viscosity * flow.enstrophy().mean() * flow.dt
        flow.advance(1)
    gained = (flow.velocity() ** 2).sum(0).mean() / 2 - before
    assert gained + dissipated == pytest.approx(0.1 * 60 * flow.dt, rel=0.05)
    assert np.abs((flow.k * flow.modes).sum(0)).max() < 1e-5


def test_sparse_steps_are_further_apart_than_dense_ones(tmp_path):
    turbulence.generate(tmp_path / "flow", 16)
    dense, sparse = (np.load(tmp_path / "flow" / f"{name}.npy") for name in ("dense", "sparse"))
    assert np.array_equal(dense[0], sparse[0])
    assert np.diff(sparse, axis=0).std() > 2 * np.diff(dense, axis=0).std() > 0
    assert np.load(tmp_path / "flow" / "enstrophy.npy").min() > 0
