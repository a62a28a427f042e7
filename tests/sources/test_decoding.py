"""Every file is decoded by its own attributes: netCDF4 and xarray say what the result must be."""

import io
import tempfile
import warnings
from contextlib import chdir, redirect_stderr

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tuckerstream as ts
from support.commands import command, refusal
from support.samples import Loaded, waves, write_bp, write_hdf5, write_netcdf
from tuckerstream.cli import main
from tuckerstream.sources import Request, Source

TYX = ("time", "y", "x")
U = waves(3, (6, 8))
CELLS = np.arange(U.size).reshape(U.shape)
TIGHT = ("--max-error", "1e-6")


@pytest.fixture(autouse=True)
def _in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(k, **variables):
    """The k-th file of a series."""
    time = (("time",), 3.0 * k + np.arange(3))
    return write_netcdf(f"{k}.nc", {"a": (TYX, U + k), "time": time, **variables})


def by_netcdf4(name, *paths):
    found = []
    for path in paths:
        with netCDF4.Dataset(path) as file, warnings.catch_warnings(action="ignore"):
            found.append(file[name][:].astype(float).filled(np.nan))
    return np.concatenate(found)


@st.composite
def codings(draw, stored, is_packed):
    """Counts from 10 to 99, with some cells that are missing in any of the usual ways."""
    counts, attrs = (10 + CELLS % 90).astype(stored), {}
    if is_packed:
        attrs["scale_factor"] = draw(st.sampled_from([0.5, 0.25, -2.0]))
        attrs["add_offset"] = draw(st.sampled_from([0.0, 280.0]))
    for key, cells in (("_FillValue", 7), ("missing_value", 11)):
        if (mark := draw(st.sampled_from([None, 0, 101, 127]))) is not None:
            attrs[key] = counts.dtype.type(mark)
            counts[CELLS % cells == 0] = mark
    limits = np.array(draw(st.sampled_from([(5, 100), (20, 80), (30, 120)])), stored)
    forms = [{}, {"valid_range": limits}, {"valid_min": limits[0]}, {"valid_max": limits[1]}]
    if stored[0] != "f" and not is_packed:  # or there is no value to give the invalid cells
        attrs.setdefault("_FillValue", counts.dtype.type(126))
    return TYX, counts, attrs | draw(st.sampled_from(forms))


@settings(max_examples=40)
@given(st.data(), st.sampled_from(["i2", "u1", "f4"]), st.booleans(), st.booleans(), st.booleans())
def test_a_series_reads_as_its_files_do(data, stored, is_packed, exact, appends):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        paths = [write(k, u=data.draw(codings(stored, is_packed))) for k in range(2)]
        flags = (*TIGHT, *(["--exact", "u"] if exact else ["--max-error", "u=1e-6"]))
        if appends:
            command("compress", paths[0], "a.bp", *flags)
            with redirect_stderr(io.StringIO()) as told:
                code = main(["compress", paths[1], "a.bp", "-q", *flags, "--mode", "append"])
            if code:  # the invalid cells that an exact field has kept would become data
                assert "wider than in the archive" in told.getvalue() and ts.open("a.bp")["u"].exact
                return
        else:
            command("compress", *paths, "a.bp", *flags)
        command("verify", "a.bp", "--against", *paths)
        command("decompress", "a.bp", "o.nc")
        assert_allclose(by_netcdf4("u", "o.nc"), by_netcdf4("u", *paths), rtol=0, atol=1e-6)


@pytest.mark.parametrize("dtype", ["i4", "f4"])
def test_a_marker_that_is_another_files_data_is_refused_and_can_be_chosen(dtype):
    counts = (CELLS % 5 - 2).astype(dtype)
    for k, fill in enumerate((-2, 1)):
        write(k, u=(TYX, counts, {"_FillValue": np.array(fill, dtype)}))
    assert "has the value -2" in refusal("compress", "?.nc", "a.bp", *TIGHT)
    command("compress", "?.nc", "a.bp", *TIGHT, "--missing", "u=-99", "--overwrite")
    assert_array_equal(xr.open_dataset("a.bp").u, by_netcdf4("u", "0.nc", "1.nc"))


def test_integers_cannot_get_missing_cells_in_an_append():
    command("compress", write(0, u=(TYX, CELLS)), "a.bp", *TIGHT)
    write(1, u=(TYX, CELLS, {"_FillValue": 5}))
    assert "no value to mark them" in refusal("compress", "1.nc", "a.bp", *TIGHT, "--mode=append")


def test_unsigned_bytes_are_read_as_such():
    attrs = {"_Unsigned": "true", "_FillValue": np.int8(-1)}
    write(0, u=(TYX, (CELLS + 112).astype("i1"), attrs))
    command("compress", "0.nc", "a.bp", *TIGHT)
    assert_array_equal(ts.open("a.bp")["u"][:], (CELLS + 112).astype("u1"), strict=True)
    assert_array_equal(xr.open_dataset("a.bp").u, by_netcdf4("u", "0.nc"))


def test_the_flag_for_missing_cells_takes_the_packed_number():
    write(0, u=(TYX, CELLS.astype("i2"), {"scale_factor": 0.5}))
    assert Loaded("0.nc", missing={"u": 100.0})["u"].ravel()[99:102].tolist() == [49.5, 100, 50.5]


def packed_x(counts, scale, offset):
    return ("x",), counts.astype("i2"), {"scale_factor": scale, "add_offset": offset}


def test_coordinates_are_compared_by_their_values_and_not_by_their_packing():
    counts = np.arange(8)
    write(0, x=packed_x(counts, 0.5, 10.0))
    write(1, x=packed_x(2 * counts + 4, 0.25, 9.0))
    write(2, x=packed_x(counts, 0.5, 60.0))
    assert_array_equal(Loaded("0.nc", "1.nc").statics["x"], 10 + counts / 2)
    command("compress", "?.nc", "all.bp", "--tolerance", "0.1")
    assert xr.open_dataset("all.bp").x[:, 0].values.tolist() == [10] * 6 + [60] * 3
    for k in range(2):
        command("compress", f"{k}.nc", "a.bp", *TIGHT, "--mode", "append")
    assert '"x" differs' in refusal("compress", "2.nc", "a.bp", *TIGHT, "--mode", "append")


def test_an_archive_whose_coordinate_is_packed_can_be_continued():
    with ts.Writer("a.bp", max_error=1e-6, missing=np.nan) as writer:
        _, counts, attrs = packed_x(np.arange(8), 0.5, 10.0)
        writer.set_coordinate("x", counts, attrs=attrs)
        writer.push({"a": U[0]})
    command("compress", write(1, x=packed_x(counts, 0.5, 10.0)), "a.bp", *TIGHT, "--mode=append")


def test_a_packed_grid_stays_exact():
    lat = (TYX, np.int32(1e5 * U), {"scale_factor": 1e-5, "units": "degrees_north"})
    command("compress", write(0, lat=lat), "a.bp", "--tolerance", "1e-2")
    assert_array_equal(ts.open("a.bp")["lat"][:], by_netcdf4("lat", "0.nc"))


@pytest.mark.parametrize(
    "name", ["VTKHDF/Points", "Base/Zone/GridCoordinates/CoordinateXi/ data", "B/CoordinateY/ data"]
)
def test_a_mesh_that_moves_stays_exact(name):
    for k, step in enumerate(waves(3, (200, 3))):
        write_hdf5(f"{k}.h5", {name: step, "Base/Solution/Density/ data": -step}, {"time": k})
    assert [n for n, field in Loaded("?.h5").fields.items() if field.exact] == [name]


@pytest.mark.parametrize("version", [2, 3])
def test_zarrs_fill_value_may_be_zero(version):
    holed = xr.Dataset({"sst": (TYX, np.where(U > 11, np.nan, U)), "count": (TYX, CELLS)})
    packing = {"dtype": "u2", "scale_factor": 0.01, "add_offset": 1.0, "_FillValue": 0}
    holed.to_zarr("a.zarr", zarr_format=version, consolidated=False, encoding={"sst": packing})
    command("compress", "a.zarr", "a.bp", *TIGHT)
    expected = xr.open_zarr("a.zarr", consolidated=False)
    for name in holed:
        assert_allclose(xr.open_dataset("a.bp")[name], expected[name], rtol=0, atol=1e-6)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_a_long_header_before_little_data(tmp_path, form):
    variables = {"a": (TYX, U[:1].astype("f4"), {"history": "step; " * 660})}
    write_netcdf("a.nc", variables, {f"k{i}": "some text here" for i in range(40)}, form=form)
    assert_array_equal(Loaded("a.nc")["a"], U[:1].astype("f4"))
    (tmp_path / "b.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:-8])
    with pytest.raises(ts.InputError, match='ends before the last value of "a"'):
        Loaded("b.nc")


@pytest.mark.parametrize("shift", [0, 1])
def test_files_that_share_a_variable_lie_side_by_side(shift):
    for k in range(2):
        time = (("time",), 3.0 * k + np.arange(3))
        for name, ps in (("pr", U + k), ("tas", U + k + shift * (CELLS == 60))):
            write_netcdf(f"{name}_{k}.nc", {name: (TYX, -U), "ps": (TYX, ps), "time": time})
    loaded = Loaded("*.nc")
    assert loaded.times.tolist() == [0, 1, 2, 3, 4, 5]
    assert_array_equal(loaded["ps"], [*U, *(U + 1)])
    assert loaded["pr"].shape == loaded["tas"].shape == (6, 6, 8)
    assert bool(loaded.told) == bool(shift) == ('"ps" at step 1 in tas_0.nc differs' in loaded.told)


def test_an_openpmd_window_that_moves_keeps_its_place():
    with h5py.File("a.h5", "w") as file:
        for k, step in enumerate(U):
            meshes = file.create_group(f"data/{100 * k}/fields")
            meshes["rho"], meshes["E/x"] = step, -step
            grid = {"axisLabels": [b"x", b"z"], "gridSpacing": [2, 0.5]}
            for name in ("rho", "E"):
                meshes[name].attrs.update(grid, gridGlobalOffset=[-30, 7.0 * k])
            meshes["E/x"].attrs["position"] = [0.5, 0]
    assert "warning" not in command("compress", "a.h5", "a.bp", "--tolerance", "0.1").err
    dataset = xr.open_dataset("a.bp")
    for name, first in (("rho", -30), ("E/x", -29)):
        field = dataset[f"data/fields/{name}"]
        assert_array_equal(field[field.dims[1]], first + 2 * np.arange(6))
        assert_array_equal(field.z, 7 * np.arange(3)[:, None] + np.arange(8) / 2)
        offsets = dataset[f"{field.name}:gridGlobalOffset"]
        assert offsets.values.tolist() == [[-30, 0], [-30, 7], [-30, 14]]
        assert "gridGlobalOffset" not in field.attrs


def test_an_openpmd_vector_in_a_bp_file_has_its_grid_at_every_step():
    grid = {"axisLabels": ["x", "z"], "gridSpacing": np.array([2, 0.5])}
    grid["gridGlobalOffset"] = np.array([-30.0, 7])
    steps = [{"/data/fields/E/x": step} for step in U]
    loaded = Loaded(write_bp("a.bp", steps, {f"/data/fields/E/{k}": v for k, v in grid.items()}))
    assert loaded.fields["data/fields/E/x"].dims == ("x", "z")
    assert_array_equal(loaded.statics["z"], 7 + np.arange(8) / 2)


def test_a_lone_spike_is_no_fill_value_and_nanoseconds_do_not_repeat():
    snow = 1e-7 * U
    snow[1, 2, 2] = 1.58
    ticks = 1700000000123456789 + 100 * np.arange(3)
    write(0, snow=(TYX, snow), time=(("time",), ticks, {"units": "nanoseconds since 1970-01-01"}))
    assert not command("compress", "0.nc", "a.bp", "--tolerance", "1e-3").err
    assert_array_equal(xr.open_dataset("a.bp").time.values.astype(np.int64), ticks)


def test_an_attribute_that_is_only_named_like_the_time_is_kept():
    variables = {"a": (TYX, U, {"time": "mean"}), "time": (("time",), np.arange(3.0))}
    loaded = Loaded(write_netcdf("a.nc", variables, {"time": "monthly means"}))
    assert (loaded.source.attrs["time"], loaded.fields["a"].attrs["time"]) == (
        "monthly means",
        "mean",
    )
    steps = {f"step_{k}/u": step for k, step in enumerate(U)}
    assert Loaded(write_hdf5("a.h5", steps, {"time": "UTC"})).source.attrs == {"time": "UTC"}


@pytest.mark.parametrize("path", ["a.npy", "f.npy", "a.npz", "a.h5", "s_*.npy"])
@pytest.mark.parametrize("shape", [(5, 6, 7), (3, 4, 9000)])
def test_a_box_is_the_same_as_a_cut_of_the_steps(path, shape):
    values = waves(6, shape)
    np.save("a.npy", values)
    np.save("f.npy", np.asfortranarray(values))
    np.savez("a.npz", u=values)
    write_hdf5("a.h5", {"u": values})
    for k, step in enumerate(values):
        np.save(f"s_{k}.npy", step)
    request = Request(variables=("u",), time_axis={"": None if "*" in path else 0})
    box = slice(1, 3), slice(None), slice(2, 5)
    with Source([path], request, print) as source:
        assert_array_equal(
            source.read_box("u", range(1, 6, 2), box), values[(slice(1, 6, 2), *box)]
        )


def test_a_survey_that_is_cut_short_takes_the_field_as_physical():
    for k in range(3):
        np.save(f"u_{k}.npy", np.rint(U[k]))
    assert Loaded("u_*.npy", survey_bytes=10 * U.nbytes).fields["u"].exact
    assert not Loaded("u_*.npy", survey_bytes=U[:2].nbytes).fields["u"].exact
