"""Time is found where it is, and not where it is not."""

import adios2
import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tuckerstream as ts
from support.samples import DAYS, Loaded, waves, write_hdf5, write_netcdf
from tuckerstream.conventions import typed_times

U = waves()
TIMES = np.array([0, 0.25, 0.5, 1, 1.125, 10])


@pytest.fixture(autouse=True)
def _in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_found(loaded, name="u"):
    assert_array_equal(loaded[name], U)
    assert_array_equal(loaded.times, TIMES)
    assert "warning" not in loaded.told


@pytest.mark.parametrize(
    ("dim", "attrs"),
    [
        *(("a", {"units": units}) for units in ("degrees_north", "hPa")),
        *(("a", {"standard_name": name}) for name in ("air_pressure", "model_level_number")),
        ("a", {"long_name": "depth below the surface"}),
        ("a", {"axis": "Z"}),
        ("lev", {}),
    ],
)
def test_an_unlimited_axis_in_space_is_not_time(dim, attrs):
    variables = {"u": ((dim, "x"), U[0]), dim: ((dim,), np.arange(5.0), attrs)}
    loaded = Loaded(write_netcdf("a.nc", variables, unlimited=(dim,)))
    assert_array_equal(loaded["u"], U[:1])
    assert "is taken as one step" in loaded.told


@pytest.mark.parametrize(("name", "attrs"), [("time", {}), ("when", {"axis": "T"})])
def test_a_scalar_time_beats_an_unlimited_axis_and_keeps_its_type(name, attrs):
    for k, step in enumerate(U):
        variables = {"u": (("a", "b"), step), name: ((), np.float32(TIMES[k]), attrs)}
        write_netcdf(f"{k}.nc", variables, unlimited=("a",))
    loaded = Loaded("*.nc", variables=("u",))
    assert_found(loaded)
    assert typed_times(loaded.times, loaded.source.time_attrs).dtype == np.float32
    assert typed_times(loaded.times + 0.1, loaded.source.time_attrs).dtype == np.float64


@pytest.mark.parametrize(
    "dims",
    ["lat lon", "scan pixel", "a b", "bottom_top south_north west_east", "band y x", "k j i"],
)
def test_a_snapshot_is_one_step(dims):
    values = U if len(dims.split()) == 3 else U[0]
    loaded = Loaded(write_netcdf("a.nc", {"u": (dims.split(), values)}))
    assert_array_equal(loaded["u"], [values])
    assert "a.nc is taken as one step" in loaded.told


@pytest.mark.parametrize("dims", ["case y x", "y x month"])
def test_a_dimension_that_might_be_time_gets_a_question(dims):
    with pytest.raises(ts.InputError, match="Choose one of"):
        Loaded(write_netcdf("a.nc", {"u": (dims.split(), U)}))


def test_a_grid_or_one_time_shows_a_snapshot_without_named_axes():
    np.savez("a.npz", u=U, x=np.arange(7.0), y=np.arange(5.0), z=np.arange(6.0))
    write_hdf5("b.h5", {"u": U}, {"Time": 2.5})
    assert_array_equal([Loaded("a.npz")["u"], Loaded("b.h5")["u"]], [[U], [U]])
    assert Loaded("b.h5").times.tolist() == [2.5]


@pytest.mark.parametrize("place", ["table", "record", "record attribute", "own attribute"])
def test_times_beside_the_field(place):
    for k, (time, step) in enumerate(zip(TIMES, U, strict=True)):
        rows = np.array([("dt", 0.1), ("time    ", time)], [("name", "S8"), ("value", "f8")])
        record = np.array((k, time), [("cycle", "i4"), ("time", "f8")])
        arrays, attrs = {
            "table": ({"real scalars": rows}, {}),
            "record": ({"header": record}, {}),
            "record attribute": ({}, {"header": record}),
            "own attribute": ({}, {"time": 7.0, "u/sim_time": time}),
        }[place]
        write_hdf5(f"{k}.h5", arrays | {"u": step}, attrs)
    assert_found(Loaded("*.h5"))
    assert_found(Loaded("*.h5", variables=("u",)))
    assert_array_equal(Loaded("3.h5")["u"], U[3:4])


@pytest.mark.parametrize("group", ["/data/{}", "/data"], ids=["groups", "variables"])
def test_openpmd_in_one_bp_file(group):
    with adios2.Stream("a.bp", "w") as stream:
        for k, step in enumerate(U):
            stream.begin_step()
            home = group.format(100 * k)
            stream.write(f"{home}/meshes/E/x", step, [5, 7], [0, 0], [5, 7])
            for name, value in (("time", TIMES[k]), ("dt", 1.0 + k), ("meshes/E/x/gain", 2.0 + k)):
                stream.io.remove_attribute(f"{home}/{name}")
                stream.write_attribute(f"{home}/{name}", value)
            stream.end_step()
    loaded = Loaded("a.bp")
    assert_found(loaded, "data/meshes/E/x")
    assert list(loaded.source.attrs.values()) == [1]
    assert loaded.fields["data/meshes/E/x"].attrs == {"gain": 2}
    assert "first value is kept: data/meshes/E/x/gain" in loaded.told and "data/dt" in loaded.told


@pytest.mark.parametrize(
    "pattern", ["u/{}", "u_{}", "run_{}/u", "t_{}/u", "time_{}.npy", "u_{}.npy"]
)
def test_an_underscore_may_be_a_decimal_point(pattern):
    steps = {pattern.format(f"{t:g}".replace(".", "_")): u for t, u in zip(TIMES, U, strict=True)}
    if pattern.endswith(".npy"):
        for name, step in steps.items():
            np.save(name, step)
    else:
        write_hdf5("a.h5", steps)
    assert_found(Loaded("*", variables=("u",)))


def test_indices_of_a_tensor_are_no_decimals():
    arrays = {f"s_{i}_{j}": U + i + j for i in range(2) for j in range(3)}
    assert Loaded(write_hdf5("a.h5", arrays | {"time": TIMES})).fields.keys() == arrays.keys()


def test_each_file_may_hold_one_numbered_group_beside_its_grid():
    for k, step in enumerate(U):
        arrays = {f"Timestep_{k}/u": step, "cell_coords/X": U[0]}
        write_hdf5(f"{k}.h5", arrays, {f"Timestep_{k}/Time": TIMES[k]})
    loaded = Loaded("*.h5")
    assert_found(loaded)
    assert list(loaded.statics) == ["cell_coords/X"] and loaded.told.count("count steps") == 1


@pytest.mark.parametrize("key", ["Time (s)", "TIME_SECONDS", "outputTime", "time_coverage_start"])
def test_an_attribute_that_mentions_time_and_rises(key):
    for k, (time, step) in enumerate(zip(TIMES, U, strict=True)):
        value = f"1970-01-01T01:00:{time:06.3f}+01:00" if "coverage" in key else time
        others = {"wall time": k + 0.5, "time_step": k, "date_created": f"2020-01-0{k + 1}"}
        write_hdf5(f"{k}.h5", {"u": step}, others | {key: value})
    loaded = Loaded("*.h5")
    assert_found(loaded)
    assert f'"{key}" is taken as the time' in loaded.told
    assert ("units" in loaded.source.time_attrs) == ("coverage" in key)


def test_the_one_list_along_the_steps_that_mentions_time():
    variables = {
        "u": (("n", "y", "x"), U),
        "time_whole": ("n", TIMES),
        "cpu_time": ("n", 2 * TIMES),
    }
    assert_found(Loaded(write_netcdf("a.nc", variables, unlimited="n")))
    variables["time_whole"] = ("n", TIMES % 1)
    assert Loaded(write_netcdf("b.nc", variables, unlimited="n")).times is None


def test_names_that_would_share_a_step_are_refused():
    with pytest.raises(ts.InputError, match=r"would both be step 0\.1"):
        Loaded(write_hdf5("a.h5", {"u/0_1": U[0], "u/0_10": U[1], "u/0_2": U[2]}))


@pytest.mark.parametrize("split", [3, 4, 5])
@pytest.mark.parametrize("attached", [True, False])
def test_arrays_along_time_are_joined_across_files(split, attached):
    for number, rows in enumerate(np.split(np.arange(6), [split])):
        with h5py.File(f"{number}.h5", "w") as file:
            file["u"], file["weights"], file["energy"] = U[rows], np.arange(4.0), rows / 3
            for name, values in (("iteration", 2 * rows), ("sim_time", TIMES[rows])):
                file[name] = values
                file[name].make_scale()
                if attached or name == "sim_time":
                    file["u"].dims[0].attach_scale(file[name])
    loaded = Loaded("*.h5")
    assert_found(loaded)
    assert_array_equal([loaded["iteration"], loaded["energy"]], np.arange(6) * [[6], [1]] / 3)
    assert list(loaded.statics) == ["weights"]


def test_dates_along_a_dimension_are_its_times_and_otherwise_steps_are_numbered():
    variables = {"u": (("n", "y", "x"), U)}
    assert "the steps are numbered" in Loaded(write_netcdf("a.nc", variables, unlimited="n")).told
    assert_found(Loaded(write_netcdf("b.nc", variables | {"when": ("n", TIMES, DAYS)})))
