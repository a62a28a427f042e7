"""What exports and xarray say about a field: its bound, its valid limits, and nothing untrue."""

import json

import adios2
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import tuckerstream as ts
from support.commands import command
from support.samples import waves, write_netcdf

DIMS = ("time", "y", "x")


@pytest.fixture(autouse=True)
def _in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def exported(form, name, *flags):
    """A field's attributes, as that format's own library reads them."""
    if form == "xarray":
        return xr.open_dataset("a.bp")[name].attrs
    path = f"o.{form}"
    command("decompress", "a.bp", path, "--overwrite", *flags)
    if form == "nc":
        with netCDF4.Dataset(path) as file:
            return vars(file[name])
    if form == "h5":
        with h5py.File(path) as file:
            return dict(file[name].attrs)
    with adios2.FileReader(path) as file:
        keys = [key for key in file.available_attributes() if key.startswith(f"{name}/")]
        return {key.partition("/")[2]: file.read_attribute(key) for key in keys}


def bounds(attrs):
    numbers = {key: value for key, value in attrs.items() if key.startswith("tuckerstream_")}
    return {key.partition("_")[2]: np.ravel(value)[0] for key, value in numbers.items()}


def write(values, attrs, **options):
    with ts.Writer("a.bp", **options) as writer:
        writer.describe("u", attrs=attrs)
        for step in values:
            writer.push({"u": step})


@pytest.mark.parametrize("words", ["nc", "h5", "bp", "bp --factors", "xarray"])
def test_a_compressed_field_has_its_bound_and_no_claim_to_more(words):
    form, *flags = words.split()
    claims = {"_QuantizeBitGroomNumberOfSignificantDigits": 5, "least_significant_digit": 3}
    claims |= {"quantization_nsd": 5, "actual_range": [9.0, 12.0], "units": "K"}
    with ts.Writer("a.bp", tolerance=0.05, abs_tolerance=0.25, fields={"e": {"exact": True}}) as w:
        for name in "ue":
            w.describe(name, attrs=claims)
        for step in waves():
            w.push({"u": step, "e": step})
    attrs = exported(form, "u", *flags)
    assert bounds(attrs) == {"tolerance": 0.05, "abs_tolerance": 0.25}
    assert "at most 0.05 of the rms value or 0.25" in attrs["lossy_compression"]
    assert attrs.keys() & claims.keys() == {"units"}
    attrs = exported(form, "e", *flags)
    assert not bounds(attrs) and "lossy_compression" not in attrs
    assert "least_significant_digit" in attrs and "actual_range" in attrs


ROUGH = 10 + np.random.default_rng(0).normal(size=(6, 3, 20, 30))


@pytest.mark.parametrize("form", ["nc", "h5", "bp"])
def test_a_second_compression_records_both_errors(form):
    write(ROUGH, {}, tolerance=0.02)
    for count in (2, 3):
        command("decompress", "a.bp", f"first.{form}", "--overwrite")
        told = command(
            "compress", f"first.{form}", "a.bp", "--tolerance", "0.02", "--overwrite"
        ).err
        total, field = 1.02**count - 1, ts.open("a.bp")["u"]
        assert f"earlier error added, the rms error is at most {total:g} of" in told
        assert field.tolerance == pytest.approx(total) and "0.02" not in str(field.attrs)
    assert 0.02 < np.linalg.norm(field[:] - ROUGH) / np.linalg.norm(ROUGH) < total
    about = json.loads(command("info", "a.bp", "--json").out)["fields"]["u"]
    assert about["guaranteed_error"] == field.tolerance
    assert bounds(exported("nc", "u")) == {"tolerance": field.tolerance}


@pytest.mark.parametrize(
    ("first", "box", "second", "expected"),
    [
        ({"max_error": 0.1}, ":,:5,:", "--max-error 0.2", {"max_error": 0.3}),
        ({"max_error": 0.1}, ":,:,:", "--abs-tolerance 0.2", {"abs_tolerance": 0.3}),
        ({"tolerance": 0.1}, ":,:5,:", "--tolerance 0.1", {}),
        ({"max_error_of_range": 0.1}, ":,:,:", "--tolerance 0.1", {}),
        ({"tolerance": 0.1}, ":,:,:", "--tolerance 0.1 --variable-axis 0", {}),
        ({"tolerance": 0.1, "variable_axis": 0}, "1:,:,:", "--tolerance 0.1", {"tolerance": 0.21}),
    ],
)
def test_only_a_bound_that_still_holds_is_recorded(first, box, second, expected):
    write(ROUGH, {}, **first)
    command("decompress", "a.bp", "first.nc", "--box", box)
    told = command("compress", "first.nc", "a.bp", *second.split(), "--overwrite").err
    attrs = exported("nc", "u")
    attrs.pop("tuckerstream_variable_axis", None)
    assert bounds(attrs) == pytest.approx(expected)
    assert (
        ("none is recorded" in told) == (not expected) == ("No bound" in attrs["lossy_compression"])
    )
    command("verify", "a.bp", "--against", "first.nc")


def test_an_export_that_a_script_has_written_again_claims_both_errors():
    write(ROUGH, {}, max_error=0.25)
    first = xr.load_dataset("a.bp").u
    write(first.values, first.attrs, max_error=0.5, mode="overwrite")
    assert bounds(exported("nc", "u")) == pytest.approx({"max_error": 0.75})


def test_of_several_exports_the_loosest_counts_and_an_exact_copy_keeps_it():
    for k, tolerance in enumerate((1e-3, 1e-1)):
        with ts.Writer(f"{k}.bp", tolerance=tolerance) as writer:
            writer.push({"u": ROUGH[k]}, time=k)
        command("decompress", f"{k}.bp", f"{k}.nc")
    command("compress", "0.nc", "1.nc", "a.bp", "--tolerance", "0.1")
    assert ts.open("a.bp")["u"].tolerance == pytest.approx(0.21)
    command("compress", "0.nc", "1.nc", "a.bp", "--exact", "--overwrite")
    assert bounds(exported("nc", "u")) == {"tolerance": 0.1}
    assert not bounds(exported("nc", "u", "--box", ":,:5,:"))


def test_a_box_keeps_only_the_bounds_that_concern_a_cell_alone():
    write(ROUGH, {}, tolerance=1e-2, max_error=0.5, keep_range=True)
    attrs = exported("nc", "u", "--box", ":,:5,:")
    assert bounds(attrs) == {"max_error": 0.5} and "only a part" in attrs["lossy_compression"]
    assert len(bounds(exported("nc", "u", "--steps", "1:3"))) == 3


@pytest.mark.parametrize("form", ["nc", "h5", "bp", "xarray"])
def test_bounds_on_each_cell_are_recorded_too(form):
    options = {"tolerance": 1e-3, "max_error": 0.5, "max_error_of_range": 0.1, "keep_zeros": True}
    write(waves(), {}, **options)
    attrs = exported(form, "u")
    assert bounds(attrs) == options
    assert "each cell's error is at most 0.5 or 0.1 of the range" in attrs["lossy_compression"]


def test_an_append_under_another_kind_of_bound_claims_neither_for_all_steps():
    rain = waves()
    rain[:, 0, 0] = 30
    write(rain, {"valid_max": 20.0}, tolerance=1e-3)
    write(rain, {"valid_max": 20.0}, max_error=0.5, mode="append")
    attrs = exported("nc", "u")
    assert not bounds(attrs)
    assert "0.001 of the rms value. Or else, each cell's error" in attrs["lossy_compression"]
    assert attrs["valid_max"] == 20
    assert " varies " in command("info", "a.bp").out


def test_an_append_under_a_looser_bound_gives_the_looser_one():
    write(waves(), {}, tolerance=1e-2)
    write(waves(), {}, tolerance=1e-4, mode="append")
    assert bounds(exported("nc", "u")) == {"tolerance": 1e-2}


def masked():
    with netCDF4.Dataset("o.nc") as file:
        return np.ma.getmaskarray(file["u"][:])


def test_a_value_moved_past_the_valid_range_is_not_masked():
    rain = np.maximum(waves(6, (20, 30)) - 10.5, 0)
    write_netcdf("a.nc", {"u": (DIMS, rain, {"valid_range": [0.0, 500.0]})})
    command("compress", "a.nc", "a.bp", "--tolerance", "0.05")
    lowest = ts.open("a.bp")["u"][:].min()
    assert lowest < 0
    for form in ("h5", "bp", "nc"):
        assert_allclose(exported(form, "u")["valid_range"], [lowest, 500], rtol=1e-12)
    assert not masked().any()


def test_a_files_flagged_cells_stay_invalid_however_close_to_the_limit():
    rain = np.clip(400 * (waves(6, (20, 30)) - 9.8), 0, 500).astype("f4")
    rain[:, 5:8, 5:8], rain[3:, 9] = 1300, 500.01
    write_netcdf("a.nc", {"u": (DIMS, rain, {"valid_range": np.float32([0, 500])})})
    command("compress", "a.nc", "a.bp", "--tolerance", "1e-2")
    command("decompress", "a.bp", "o.nc")
    assert_array_equal(masked(), rain > 500)


@pytest.mark.parametrize("limits", [{"valid_range": [0, 500]}, {"valid_min": 0, "valid_max": 5e2}])
@pytest.mark.parametrize("flag", [1300, -999])
def test_a_solvers_flagged_cells_stay_invalid_beside_valid_ones_that_moved(limits, flag):
    rain = np.clip(400 * (waves(6, (20, 30)) - 9.8), 0, 500)
    rain[:, 5:8, 5:8] = flag
    write(rain, limits, tolerance=1e-3)
    read = ts.open("a.bp")["u"][:][rain != flag]
    assert read.min() < 0 and read.max() > 500
    assert not command("decompress", "a.bp", "o.nc").err
    assert_array_equal(masked(), rain == flag)
    exported("nc", "u", "--box", "2:9,:")
    assert_array_equal(masked(), rain[:, 2:9] == flag)


@pytest.mark.parametrize("key", ["max_error", "max_error_of_range", "max_error_of_value"])
def test_a_bound_on_each_cell_tells_flags_just_beyond_it_from_valid_cells(key):
    humidity = np.random.default_rng(0).uniform(50, 150, (6, 20, 30)).clip(max=100)
    humidity[:, :5] = 100.5
    write(humidity, {"valid_max": 100.0}, **{key: 0.1 if key == "max_error" else 1e-3})
    assert (ts.open("a.bp")["u"][:][humidity <= 100] > 100).any()
    assert not command("decompress", "a.bp", "o.nc").err
    assert_array_equal(masked(), humidity > 100)


def test_flags_close_to_the_limit_stay_invalid_with_a_warning():
    ice = 0.5 + 0.3 * (waves(6, (20, 30)) - 10.2)
    ice[:, :5] = 1.02
    write(ice, {"valid_max": 1.0}, tolerance=1e-3)
    assert "too close to its limit of 1" in command("decompress", "a.bp", "o.nc").err
    assert_array_equal(masked(), ice > 1)


def test_each_steps_own_bound_tells_its_flags_from_its_valid_cells():
    ice = 0.5 + 0.3 * (waves(12, (20, 30)) - 10.2)
    ice[6:, 0, :2] = 1.02
    write(ice[:6], {"valid_max": 1.0}, tolerance=1e-2)
    write(ice[6:], {"valid_max": 1.0}, tolerance=1e-5, mode="append")
    command("decompress", "a.bp", "o.nc")
    assert_array_equal(masked(), ice > 1)


def test_cells_that_are_missing_as_nan_stay_masked():
    values = waves()
    values[:, 0] = np.nan
    write(values, {"valid_min": 0.0}, tolerance=1e-3, missing=np.nan)
    command("decompress", "a.bp", "o.nc")
    assert_array_equal(masked(), np.isnan(values))
