"""The measures that `advise`, `verify` and `plot` share, against their definitions."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tuckerstream as ts
from support.commands import command
from support.samples import write_netcdf
from tuckerstream.archive import Coordinate
from tuckerstream.cli.grid import StepGrid, rulers_of
from tuckerstream.cli.measures import Measures, measures_of

Z = np.sinh(np.linspace(0, 3, 12))
X = np.arange(32) / 50


def grid_for(shape, coords=(), dims=None, **options):
    coords = {n: Coordinate(v, (n,), {}) for n, v in dict(coords).items()}
    return StepGrid(rulers_of("u", shape, dims, {}, coords), **options)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def norms(steps, axes=(1, 2)):
    return np.sqrt(np.nansum(np.abs(steps) ** 2, axes))


def gradient_norms(steps, z=Z, x=X):
    return np.hypot(*map(norms, np.gradient(steps, z, x, axis=(1, 2))))


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(-300, 300), st.booleans(), st.booleans(), st.sampled_from([1, 1j]))
def test_the_measures_are_their_definitions_at_any_scale(power, on_edges, descending, kind):
    values = (noise(3, 12, 32) + kind * noise(3, 12, 32, seed=2)) * (Z[:, None] + 0.01)
    error, scale = 1e-3 * noise(3, 12, 32, seed=1), 10.0**power
    edges = np.append(Z, 13)[:: -1 if descending else 1]
    z = (edges[1:] + edges[:-1]) / 2
    grid = grid_for((12, 32), {"z": edges if on_edges else z, "x": X}, ("z", "x"))
    found = measures_of(scale * values, scale * (values + error), grid)
    assert_allclose(found.cell / scale, np.abs(error).max((1, 2)))
    assert_allclose(found.layer, (norms(error, 2) / norms(values, 2))[:, 0])
    assert found.worst_layer_text(grid) == "z[0]"
    assert_allclose(np.abs(found.drift), np.abs(error.sum((1, 2))) / np.abs(values).sum((1, 2)))
    assert_allclose(found.gradient, gradient_norms(error, z) / gradient_norms(values, z))
    assert list(found.spectra) == [1]  # z is stretched


def test_each_variable_is_measured_by_its_own_size_and_without_its_missing_cells():
    values = np.stack([noise(3, 12, 32), 1e-6 * noise(3, 12, 32, seed=1)], -1)
    values[:, 3:6, 10:20] = np.nan
    error = 1e-8 * noise(3, 12, 32, 2, seed=2) + 0 * values
    grid = grid_for((12, 32, 2), {"z": Z, "x": X}, ("z", "x", "k"), variable_axis=2, missing=-9.0)
    found = measures_of(*(np.nan_to_num(a, nan=-9) for a in (values, values + error)), grid)
    assert_allclose(found.gradient, gradient_norms(error[..., 1]) / gradient_norms(values[..., 1]))
    assert_allclose(
        found.drift, np.nansum(error[..., 1], (1, 2)) / np.nansum(abs(values[..., 1]), (1, 2))
    )
    assert found.worst()["spectrum_share"] == 1


@pytest.mark.parametrize("slope", [0, 1000], ids=["periodic", "with ends that differ"])
def test_the_spectrum_holds_up_to_where_the_error_has_a_tenth_of_its_power(slope):
    k = np.arange(129)
    modes = np.fft.rfft(noise(4, 400, 256)) * 10 ** (-k / 40)
    values = np.fft.irfft(modes) + slope * 1e-5 * np.arange(256)
    error = noise(4, 400, 256, seed=1) * 0.1**0.5 * 10 ** (-80 / 40)
    grid = grid_for((400, 256))
    parts = [measures_of(values[s], values[s] + error[s], grid) for s in np.s_[:1, 1:]]
    assert Measures.joined(parts).spectra[1].shares == pytest.approx([80 / 128], abs=0.06)


def test_a_layer_of_zeros_or_of_rounding_is_counted_and_not_divided_by():
    values = 1 + 0.1 * noise(2, 12, 32)
    values[:, 0], values[:, -1] = 0, 1e-18
    found = measures_of(values, values + 1e-3, grid_for((12, 32)))
    assert found.zeros_lost.tolist() == [2, 2] and found.layer.max() < 2e-3


def test_what_a_field_does_not_have_is_shown_as_absent():
    flat = measures_of(np.ones((2, 9)), np.ones((2, 9)), grid_for((9,)))
    assert flat.texts() == ["0", "-", "0.0e+00", "-", "-"]


def test_verify_reports_the_wall_on_the_inputs_coordinates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = noise(3, 12, 32) * Z[:, None] ** 2
    write_netcdf("a.nc", {"w": (("time", "z", "x"), values), "z": (("z",), Z), "x": (("x",), X)})
    with ts.Writer("a.bp", tolerance=1e-3) as writer:  # as a solver that describes nothing
        for step in values:
            writer.push({"w": step})
    error = ts.open("a.bp")["w"][:] - values
    shown = command("verify", "a.bp", "--against", "a.nc").out
    assert "z[1] is off by" in shown and ("no longer zero" in shown) == error[:, 0].any()
    layer, gradient = re.search(r"\nw +\S+ +(\S+)% +\S+ +(\S+)% +\S+% +z\[1\]", shown).groups()
    assert float(layer) == pytest.approx(
        100 * max(norms(error, 2)[:, 1] / norms(values, 2)[:, 1]), 0.01
    )
    assert float(gradient) == pytest.approx(
        100 * max(gradient_norms(error) / gradient_norms(values)), 0.01
    )
