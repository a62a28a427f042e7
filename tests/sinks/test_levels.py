"""Patches in exports and in xarray, on the grid of one level."""

import adios2
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import tuckerstream as ts
from support.commands import command, refusal
from support.samples import waves

COARSE, FINE = waves(3, (8, 12)), waves(3, (4, 6), phase=2)


@pytest.fixture(autouse=True)
def archive(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ts.Writer("a.bp", max_error=1e-3) as writer:
        writer.set_mesh((8, 12), lower=(-4, 10), upper=(4, 34))
        for step in range(3):
            for name in ("rho", "plain"):
                writer.put_patch(name, COARSE[step], (0, 0))
            writer.put_patch("rho", FINE[step], (2, 4), 1)
            writer.push({"energy": step / 2})
    return ts.open("a.bp")


def on_level_1():
    values = COARSE.repeat(2, 1).repeat(2, 2)
    values[:, 2:6, 4:10] = FINE
    return values


def test_xarray_takes_a_level():
    dataset = xr.open_dataset("a.bp", level=1, chunks={})
    assert np.abs(dataset.rho - on_level_1()).max() <= 1e-3
    assert dataset.rho.dims == ("time", "y", "x") and dataset.energy.shape == (3,)
    assert_array_equal(dataset.x, 10.5 + np.arange(24))
    assert_array_equal(xr.open_datatree("a.bp")["y"], np.arange(8) - 3.5)


def test_decompress_takes_a_level_and_a_box_of_it(archive):
    command("decompress", "a.bp", "o.nc", "--level", "1", "--box", "x=3:9", "--steps", "1:")
    with xr.open_dataset("o.nc") as dataset:
        assert_array_equal(dataset.rho, archive["rho"].at_level(1)[1:, :, 3:9])
        assert_array_equal(dataset.x, 13.5 + np.arange(6))
        assert dataset.plain.attrs["tuckerstream_max_error"] == 1e-3
        assert "tuckerstream_max_error" not in dataset.rho.attrs
        assert "true of the patches" in dataset.rho.attrs["lossy_compression"]


def test_the_values_stand_in_for_factors(archive):
    command("decompress", "a.bp", "o.bp", "--factors", "--level", "1")
    with adios2.FileReader("o.bp") as file:
        assert_array_equal(file.read("rho/segment_0/values"), archive["rho"].at_level(1)[:])


def test_a_level_that_there_cannot_be_is_refused():
    assert "has no level -1" in refusal("decompress", "a.bp", "o.nc", "--level", "-1")
    assert "level 0 only" in refusal("decompress", "a.bp", "o.bp", "--virtual", "--level", "1")
    with ts.Writer("b.bp", exact=True) as writer:
        writer.push({"u": COARSE[0]})
    assert "no patches" in refusal("decompress", "b.bp", "o.nc", "--level", "1")
