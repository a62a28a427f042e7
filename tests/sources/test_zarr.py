"""Zarr, as xarray and as zarr itself write it."""

import shutil
import sys

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import tuckerstream as ts
from support.samples import Loaded, waves

U = waves()


@pytest.mark.parametrize("version", [2, 3])
def test_a_dataset_from_xarray(tmp_path, version):
    holed = np.where(U > 11, np.nan, U)
    dims = ("y", "time", "x")
    dataset = xr.Dataset(
        {name: (dims, holed.swapaxes(0, 1), {"units": "K"}) for name in ("u", "packed")},
        {"time": np.datetime64("2001-01-01") + 2 * np.arange(6), "x": np.arange(7.0)},
        {"setup": {"nu": 0.1}},
    )
    packing = {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -1}
    encoding = {"u": {"_FillValue": -999.0, "chunks": (5, 4, 3)}, "packed": packing}
    dataset.to_zarr(tmp_path / "a", zarr_format=version, encoding=encoding, consolidated=False)
    for path in (tmp_path / "a", shutil.make_archive(tmp_path / "a", "zip", tmp_path / "a")):
        loaded = Loaded(path)
        assert_array_equal(loaded["u"], np.nan_to_num(holed, nan=-999))
        assert_allclose(loaded["packed"], holed, atol=0.001)
        assert (loaded.fields["u"].missing, loaded.fields["u"].dims) == (-999, ("y", "x"))
        assert loaded.times.tolist() == [0, 2, 4, 6, 8, 10]
        assert list(loaded.statics) == ["x"]
        assert loaded.source.attrs == {"setup": '{"nu": 0.1}'}


@pytest.mark.parametrize("version", [2, 3])
def test_plain_arrays_and_groups(tmp_path, version):
    zarr.create_array(tmp_path / "u.zarr", data=U, zarr_format=version)
    assert_array_equal(Loaded(tmp_path / "u.zarr")["u"], U)
    root = zarr.open_group(tmp_path / "steps.zarr", mode="w", zarr_format=version)
    for k, step in enumerate(U):
        root.create_group(f"step_{k}", attributes={"time": k / 4}).create_array("u", data=step)
    loaded = Loaded(tmp_path / "steps.zarr")
    assert_array_equal(loaded["u"], U)
    assert_array_equal(loaded.times, np.arange(6) / 4)
    assert np.isnan(loaded.fields["u"].missing)


def test_a_library_that_fails_to_import_is_not_taken_for_damage(tmp_path, monkeypatch):
    zarr.create_array(tmp_path / "u.zarr", data=U)
    (tmp_path / "zarr.py").write_text("raise ValueError('numpy.dtype size changed')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "zarr")
    with pytest.raises(ts.MissingDependencyError, match="zarr, which fails to import"):
        Loaded(tmp_path / "u.zarr")


def test_a_codec_that_is_not_installed_is_not_taken_for_damage(tmp_path):
    zarr.create_array(tmp_path / "u.zarr", data=U, zarr_format=2, compressors={"id": "zlib"})
    header = tmp_path / "u.zarr/.zarray"
    header.write_text(header.read_text().replace("zlib", "exotic"))
    with pytest.raises(ts.InputError, match="Install the package that provides this codec"):
        Loaded(tmp_path / "u.zarr")
