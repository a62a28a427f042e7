"""What is not a physical field stays exact, and what is one does not."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from support.samples import DAYS, Loaded, waves, write_hdf5, write_netcdf

U = waves(6, (12, 16))
TYX = ("time", "y", "x")


@pytest.fixture(autouse=True)
def _in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def roles(*paths, **request):
    fields = Loaded(*paths, **request).fields
    assert all(field.exact for field in fields.values() if field.role)
    return {name: field.role.name for name, field in fields.items() if field.role}


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        *((name, {}) for name in ("XLONG_U", "nav_lat", "latCell", "TLAT", "lon_rho", "x2f")),
        *((name, {}) for name in ("CoordinateX", "coordinates", "z_edges", "bounding box")),
        *((name, {}) for name in ("z_rho", "PixelLatitude", "longitude_of_target")),
        ("a", {"standard_name": "altitude"}),
        ("a", {"long_name": "x-coordinate of the cell centres"}),
        ("a", {"units": "degree_E"}),
        ("a", {"units": "degrees latitude"}),
        ("a", {"standard_name": "projection_x_coordinate"}),
        ("a", {"long_name": "Latitude of the pixel"}),
        ("a", {"_CoordinateAxisType": "Height"}),
        ("a", DAYS),
    ],
)
def test_a_grid_is_known_even_if_it_moves(name, attrs):
    write_netcdf("a.nc", {"u": (TYX, U), name: (TYX, -U, attrs)})
    assert roles("a.nc") == {name: "COORDINATE"}


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        *((name, {}) for name in ("z", "Y", "theta", "phi", "r", "t", "depth", "x_velocity")),
        *((name, {}) for name in ("lat_heat", "long_wave", "u_lon", "Y_w")),
        ("flux", {"positive": "up"}),
        ("wind", {"units": "degrees", "axis": "TYX", "long_name": "longitudinal wind"}),
    ],
)
def test_a_field_with_a_grids_letter_is_still_a_field(name, attrs):
    dims = ("time", "j", "i")
    write_netcdf("a.nc", {"u": (dims, U), name: (dims, -U, attrs)})
    assert roles("a.nc") == {}


def test_letters_are_a_grid_in_company_but_not_as_components():
    names = ["x", "y", "mesh/z", "E/x", "E/y", "u"]
    write_hdf5("a.h5", {name: U + k for k, name in enumerate(names)})
    assert roles("a.h5") == dict.fromkeys(["mesh/z", "x", "y"], "COORDINATE")
    np.savez("b.npz", X=U, Y=-U)
    assert roles("b.npz") == {}


def test_values_are_judged_over_all_steps_and_files():
    ice = np.where(U > 10.5, 1.0, 0.0)
    ice[:, 0, 0] = np.nan
    rain, late = np.zeros_like(U), U[[0, 0, 0, 0, 0, 1]]
    rain[5] = U[5]
    arrays = {"u": U, "ice": ice, "height": U[[0] * 6], "rain": rain, "late": late}
    arrays |= {"density": np.where(ice == 1, 1e20 * U, 0).astype("f4"), "ids": np.rint(1e9 * U)}
    arrays["classes"] = np.where(ice == 1, 1e20, np.rint(U))
    for k in range(6):
        write_hdf5(f"{k}.h5", {name: values[k] for name, values in arrays.items()})
    whole = dict.fromkeys(["ice", "ids", "classes"], "WHOLE_NUMBERS")
    assert roles("*.h5") == whole | {"height": "UNCHANGING"}
    assert_array_equal(Loaded("*.h5")["ice"], ice)
    assert roles("*.h5", compressed=frozenset(whole)) == {"height": "UNCHANGING"}


def test_tables_of_scalars_stay_exact():
    for k in range(3):
        rows = [(f"parameter {n}", n + k / 3) for n in range(300)]
        table = np.array(rows, [("name", "S20"), ("value", "f8")])
        arrays = {"u": U[k], "table": table, "budget": U[k, 0], "line": U[k].ravel()}
        write_hdf5(f"{k}.h5", arrays)
    assert roles("*.h5") == {"table/value": "TABLE", "budget": "TABLE"}


def test_a_number_for_each_level_stays_exact_however_many_levels_there_are():
    volume = waves(1, (200, 12, 16))
    variables = {"u": (("time", "k", "y", "x"), volume), "eta": (("time", "k"), volume[..., 0, 0])}
    assert roles(write_netcdf("a.nc", variables | {"top": (TYX, volume[:, 0])})) == {"eta": "TABLE"}


@pytest.mark.parametrize(
    ("stored", "attrs"),
    [
        ("f4", {"valid_range": np.float32([20, 100])}),
        ("f4", {"valid_min": np.float32(20), "valid_max": np.float32(100)}),
        ("i2", {"valid_range": np.int16([20, 100]), "scale_factor": np.float32(0.1)}),
        ("i2", {"valid_min": np.int16(20), "valid_max": np.int16(100), "scale_factor": -0.1}),
    ],
)
def test_cells_outside_the_valid_range_are_missing(stored, attrs):
    values = (np.arange(U.size).reshape(U.shape) % 120 + 0.5).astype(stored)
    loaded = Loaded(write_netcdf("a.nc", {"u": (TYX, values, attrs)}))
    assert_array_equal(np.isnan(loaded["u"]), (values < 20) | (values > 100))
    assert not np.isnan(Loaded("a.nc", exact=frozenset("u"))["u"]).any()
