"""Coordinates with one more entry than the field, which are the edges of its cells."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import tuckerstream as ts
from support.commands import command
from support.samples import Loaded, waves

P = waves(3, (5, 8))
X, Y = np.arange(9.0) ** 2, 10 + np.arange(6.0)


@pytest.fixture(autouse=True)
def _in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["solver", "staggered", "bare arrays"])
def archive(request):
    if request.param == "bare arrays":
        np.savez("a.npz", p=P, x=X, y=Y, t=np.arange(3.0))
        command("compress", "a.npz", "a.bp", "--tolerance", "1e-3")
        return ts.open("a.bp")
    fields = {"u": waves(3, (5, 9))} if request.param == "staggered" else {}
    with ts.Writer("a.bp", tolerance=1e-3) as writer:
        writer.set_coordinate("x", X)
        writer.set_coordinate("y", Y)
        for name in (*fields, "p"):
            writer.describe(name, dims=("y", "x"))
        for step in range(3):
            writer.push({name: values[step] for name, values in (fields | {"p": P}).items()})
    return ts.open("a.bp")


@pytest.mark.parametrize(("ending", "opened"), [("nc", netCDF4.Dataset), ("h5", h5py.File)])
def test_a_box_keeps_the_edges_of_its_cells(archive, ending, opened):
    command("decompress", "a.bp", f"o.{ending}", "--var", "p", "--box", "-2:,1:6:2")
    with opened(f"o.{ending}") as file:
        assert_array_equal(file["p"][:], archive["p"][:, 3:, 1:6:2])
        assert_array_equal(file["x"][:], X[[1, 3, 5, 6]])
        assert_array_equal(file["y"][:], Y[3:])


@pytest.mark.parametrize("ending", ["nc", "h5", "bp"])
def test_a_box_by_name_and_its_edges_can_be_compressed_and_cut_again(archive, ending):
    command("decompress", "a.bp", f"o.{ending}", "--box", "x=2:7")
    command("compress", f"o.{ending}", "b.bp", "--exact")
    command("decompress", "b.bp", "again.h5", "--box", "x=1:3")
    with h5py.File("again.h5") as file:
        assert_array_equal(file["p"], archive["p"][..., 3:5])
        assert_array_equal(file["x"], X[3:6])
        if "u" in archive:
            assert_array_equal(file["u"], archive["u"][..., 3:6])


def test_xarray_has_the_edges_and_selects_by_the_centres(archive):
    dataset = xr.open_dataset("a.bp")
    assert_array_equal(dataset["x"], X)
    assert_array_equal(dataset.p.sel(x_centre=6.5, y_centre=10.5), archive["p"][:, 0, 2])


def test_edges_that_span_every_axis_show_that_a_file_is_one_step():
    np.savez("a.npz", p=P[0], x=X, y=Y)
    loaded = Loaded("a.npz")
    assert (loaded["p"].shape, loaded.fields["p"].dims) == ((1, 5, 8), ("y", "x"))
