"""Packing, fill values and time units, against what netCDF4 itself makes of them."""

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tuckerstream as ts
from support.samples import DAYS, Loaded, waves, write_netcdf

TYX = ("time", "y", "x")
LAND = np.arange(6 * 5 * 7).reshape(6, 5, 7) % 11 == 0


def as_netcdf4_reads(path):
    with netCDF4.Dataset(path) as file:
        return file["u"][:]


@pytest.mark.parametrize(
    ("stored", "attrs", "unpacked"),
    [
        ("i2", {"scale_factor": np.float32(0.01), "add_offset": np.float32(273)}, "f4"),
        ("i2", {"scale_factor": 0.01, "add_offset": 273.0}, "f8"),
        ("i4", {"scale_factor": np.float32(0.5)}, "f8"),
        ("i1", {"scale_factor": np.float32(0.5), "_Unsigned": "true"}, "f4"),
        ("u1", {"add_offset": np.float32(-3)}, "f4"),
        ("f4", {"scale_factor": np.float32(100)}, "f4"),
    ],
)
def test_packed_values_are_unpacked(tmp_path, stored, attrs, unpacked):
    packed = np.where(LAND, 127, np.arange(210).reshape(6, 5, 7)).astype(stored)
    fill = {"_FillValue": np.array(127, stored), "units": "K"}
    path = write_netcdf(tmp_path / "a.nc", {"u": (TYX, packed, attrs | fill)})
    loaded = Loaded(path)
    assert loaded["u"].dtype == unpacked
    assert_allclose(loaded["u"], as_netcdf4_reads(path).filled(np.nan), rtol=1e-7)
    assert loaded.fields["u"].attrs.keys() == {"_FillValue", "units"}
    assert not loaded.fields["u"].exact


def test_each_file_has_its_own_packing_and_the_valid_range_follows(tmp_path):
    for k, scale in enumerate((0.5, 2.0)):
        attrs = {"scale_factor": scale, "add_offset": 1.0, "valid_range": np.int16([0, 100])}
        write_netcdf(tmp_path / f"{k}.nc", {"u": (TYX, np.full((1, 2, 2), 8, "i2"), attrs)})
    loaded = Loaded(tmp_path / "*.nc")
    assert loaded["u"][:, 0, 0].tolist() == [5, 17]
    assert loaded.fields["u"].attrs["valid_range"].tolist() == [1, 201]


@pytest.mark.parametrize(
    ("marks", "attrs", "missing"),
    [
        ([1e20], {"_FillValue": np.float32(1e20)}, np.float32(1e20)),
        ([1e20], {"missing_value": 1e20}, np.float32(1e20)),
        ([-999], {"missing_value": "-999.f"}, -999),
        ([-999, -888, np.nan], {"_FillValue": np.float32(-999), "missing_value": -888}, -999),
        ([-1, -2], {"missing_value": np.float32([-1, -2])}, -1),
        ([np.nan], {}, np.nan),
        ([netCDF4.default_fillvals["f4"]], {}, np.nan),
    ],
)
@pytest.mark.filterwarnings("ignore:WARNING. missing_value")
def test_every_kind_of_missing_cell_gets_one_value(tmp_path, marks, attrs, missing):
    u = waves(dtype="f4")
    u[LAND] = np.resize(marks, LAND.sum())
    loaded = Loaded(write_netcdf(tmp_path / "a.nc", {"u": (TYX, u, attrs)}))
    assert_array_equal(loaded.fields["u"].missing, missing)
    assert_array_equal(loaded["u"], np.where(LAND, np.float32(missing), u), strict=True)
    assert_array_equal(list(loaded.fields["u"].attrs.values()), [missing] * len(attrs))


def test_plain_integers_stay_as_they_are(tmp_path):
    flags = np.where(LAND, -1, 3).astype("i1")
    loaded = Loaded(write_netcdf(tmp_path / "a.nc", {"u": (TYX, flags, {"_FillValue": -1})}))
    assert_array_equal(loaded["u"], flags, strict=True)
    assert loaded.fields["u"].exact
    assert loaded.fields["u"].attrs == {"_FillValue": -1}


def month(path, attrs, times, units="K"):
    variables = {
        "u": (TYX, waves(len(times)), {"units": units}),
        "time": (("time",), times, attrs | {"bounds": "edges"}),
        "edges": (("time", "nv"), np.stack([times, np.add(times, 12)], 1)),
    }
    return write_netcdf(path, variables)


def test_times_and_bounds_from_each_files_own_epoch_are_converted(tmp_path):
    month(tmp_path / "1.nc", DAYS, [0, 12])
    month(tmp_path / "2.nc", DAYS | {"units": "hours since 2000-03-01"}, [0, 12])
    loaded = Loaded(tmp_path / "*.nc")
    assert loaded.times.tolist() == [0, 12, 60, 60.5]  # two months of 30 days
    assert loaded["edges"].tolist() == [[0, 12], [12, 24], [60, 60.5], [60.5, 61]]
    assert loaded.source.time_attrs["units"] == DAYS["units"]


@pytest.mark.parametrize(
    ("attrs", "units", "message"),
    [
        (DAYS | {"calendar": "noleap"}, "K", "calendar noleap, and elsewhere 360_day"),
        (DAYS, "degC", '"u" in .*2.nc is in "degC", and elsewhere in "K"'),
        (DAYS | {"units": "days since the start"}, "K", "cannot be converted"),
    ],
)
def test_files_that_disagree_are_refused(tmp_path, attrs, units, message):
    month(tmp_path / "1.nc", DAYS, [0, 12])
    month(tmp_path / "2.nc", attrs, [24, 36], units)
    with pytest.raises(ts.InputError, match=message):
        Loaded(tmp_path / "*.nc")


def test_times_that_float64_cannot_hold_are_also_kept_as_a_field(tmp_path):
    ticks = np.datetime64("2024-01-01", "ns") + np.arange(6) * 1_000_000_001
    np.savez(tmp_path / "a.npz", u=waves(), time=ticks)
    loaded = Loaded(tmp_path / "a.npz")
    assert_array_equal(loaded["time"], ticks.astype(np.int64), strict=True)
    assert loaded.source.time_attrs["units"] == "nanoseconds since 1970-01-01"
