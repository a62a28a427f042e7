"""Finding the steps: which axis is time, how files join, and what is static."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tuckerstream as ts
from support.samples import DAYS, Loaded, waves, write_hdf5, write_netcdf, write_ocean

U = waves()
TIMES = np.arange(6) / 4
X, Y = np.linspace(0, 1, 7), np.linspace(2, 3, 5)
TYX = ("time", "y", "x")


@pytest.fixture(autouse=True)
def _in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_cf_file_splits_into_fields_times_and_statics():
    sst = write_ocean("a.nc")
    loaded = Loaded("a.nc")
    assert {name: f.exact for name, f in loaded.fields.items()} == {
        "sst": False,
        "time_bnds": True,
        "lead": True,
    }
    assert_array_equal(loaded["sst"], sst)
    assert loaded.fields["sst"].dims == ("lat", "lon")
    assert list(loaded.statics) == ["lat", "lon", "depth", "crs"]
    assert loaded.times.tolist() == [15, 45, 75, 105, 135, 165]
    assert loaded.source.time_attrs == DAYS | {"bounds": "time_bnds"}
    assert not loaded.told


@pytest.mark.parametrize(
    "names",
    [
        [f"out_{k}.npy" for k in (1, 2, 9, 10, 11, 100)],
        [f"out_t{t}.npy" for t in ("0.0", "0.25", "0.5", "1.0", "1.125", "1.5")],
        [f"out_{a}_{b}.npy" for a in (9, 10) for b in (2, 10, 11)],
    ],
)
def test_files_are_taken_in_natural_order(names):
    for name, step in zip(names, U, strict=True):
        np.save(name, step)
    loaded = Loaded(*sorted(names), variables=("u",))
    assert_array_equal(loaded["u"], U)
    assert "each file is taken as one step" in loaded.told


def test_files_named_by_month_are_ordered_by_their_times():
    parts = [write_ocean(f"{m}.nc", 2, 2 * k) for k, m in enumerate(("jan", "mar", "apr"))]
    loaded = Loaded("*.nc")
    assert_array_equal(loaded["sst"], np.concatenate(parts))
    assert "order of their times" in loaded.told


def test_a_restart_that_overlaps_keeps_every_step_and_warns():
    write_ocean("1.nc", 4)
    write_ocean("2.nc", 3, first=3)
    loaded = Loaded("*.nc")
    assert len(loaded.times) == 7
    assert "time goes from 105 to 105 at step 4, in 2.nc" in loaded.told


def test_a_file_without_records_adds_no_step():
    write_ocean("1.nc", 4)
    write_ocean("2.nc", 0)
    assert len(Loaded("*.nc").times) == 4
    with pytest.raises(ts.InputError, match="no steps"):
        Loaded("2.nc")


def test_runs_of_steps_in_bare_arrays_need_the_flag():
    np.save("u_1.npy", U[:4])
    np.save("u_2.npy", U[4:])
    with pytest.raises(ts.InputError, match=r"2x5x7, 4x5x7\. If each holds a run .* --time-axis 0"):
        Loaded("*.npy")
    assert_array_equal(Loaded("*.npy", time_axis={"": 0})["u"], U)


def test_one_family_of_files_for_each_variable():
    for k, step in enumerate(U):
        np.save(f"u_{k:03}.npy", step)
        np.save(f"v_{k:03}.npy", -step)
    np.save("x.npy", X)
    loaded = Loaded("*.npy")
    assert_array_equal([loaded["u"], loaded["v"]], [U, -U])
    assert_array_equal(loaded.statics["x"], X)
    np.save("v_006.npy", U[0])
    with pytest.raises(ts.InputError, match="different numbers of steps"):
        Loaded("*.npy")


def test_variables_in_separate_files_are_aligned_by_time():
    def write(path, name, rows):
        write_netcdf(path, {name: (TYX, U[rows]), "time": (("time",), TIMES[rows]), "x": ("x", X)})

    write("tas_1.nc", "tas", slice(3))
    write("tas_2.nc", "tas", slice(3, 6))
    write("pr.nc", "pr", slice(1, 6, 2))
    write_netcdf("grid.nc", {"area": (("y", "x"), U[0])})
    loaded = Loaded("*.nc")
    assert_array_equal(loaded.times, TIMES)
    assert_array_equal(loaded["tas"], U)
    assert [step is not None for step in loaded.steps["pr"]] == [False, True] * 3
    assert loaded.statics.keys() == {"x", "area"}


def test_loose_arrays_belong_together():
    for name, values in {"u": U, "v": -U, "t": TIMES, "x": X}.items():
        np.save(name, values)
    loaded = Loaded("*.npy")
    assert_array_equal([loaded["u"], loaded["v"]], [U, -U])
    assert_array_equal(loaded.times, TIMES)
    assert list(loaded.statics) == ["x"]


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize(
    "times", [TIMES, TIMES[:, None], TIMES[None]], ids=["flat", "column", "row"]
)
def test_the_list_of_times_shows_the_axis(axis, times):
    np.savez("a.npz", u=np.moveaxis(U, 0, axis), t=times, x=X, y=Y, mask=U[0] > 10, nu=0.1, e=TIMES)
    loaded = Loaded("a.npz")
    assert_array_equal(loaded["u"], U)
    assert_array_equal(loaded.times, TIMES)
    assert list(loaded.fields) == ["u", "e"]
    assert loaded.fields["u"].dims == loaded.source.statics["mask"].dims == ("y", "x")
    assert not loaded.told


def test_a_cube_gets_a_note_and_its_grid_stays_static():
    cube = waves(6, (6, 6))
    np.savez("a.npz", u=cube, time=TIMES, x=TIMES + 1, h=cube[0])
    loaded = Loaded("a.npz")
    assert list(loaded.fields) == ["u"]
    assert "several axes" in loaded.told and "--time-axis" in loaded.told


@pytest.mark.parametrize("kept_as", ["dataset", "attribute"])
def test_one_file_for_each_step_with_its_grid_and_time(kept_as):
    for k, step in enumerate(U):
        arrays = {"fields/T": step, "fields/Y": -step, "x": X, "energy": 1.0 + k, "gamma": 1.4}
        clock = {"time": TIMES[k]}
        is_dataset = kept_as == "dataset"
        write_hdf5(f"{k}.h5", arrays | clock if is_dataset else arrays, {} if is_dataset else clock)
    loaded = Loaded("*.h5")
    assert_array_equal([loaded["fields/T"], loaded["fields/Y"]], [U, -U])
    assert not loaded.fields["fields/Y"].exact
    assert_array_equal(loaded.times, TIMES)
    assert loaded["energy"].tolist() == [1, 2, 3, 4, 5, 6]
    assert loaded.statics.keys() == {"x", "gamma"}
    assert not loaded.source.attrs


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("step_{}/u", "u"),
        ("Step#{}/u", "u"),
        ("data/{}/meshes/u", "data/meshes/u"),
        ("u/{}", "u"),
        ("u_{:05}", "u"),
        ("u_t{}", "u"),
        ("t={}.0/u", "u"),
    ],
)
def test_numbered_groups_and_arrays_are_steps(pattern, name):
    numbers = [0, 5, 10, 50, 100, 500]
    steps = {pattern.format(k): step for k, step in zip(numbers, U, strict=True)}
    loaded = Loaded(write_hdf5("a.h5", steps | {"x": X}))
    assert_array_equal(loaded[name], U)
    assert loaded.times.tolist() == numbers
    assert list(loaded.statics) == ["x"]


def test_numbered_groups_take_their_times_from_attributes_or_a_list():
    steps = {f"step{k}/u": step for k, step in enumerate(U)}
    write_hdf5("a.h5", steps, {f"step{k}/time": time for k, time in enumerate(TIMES)})
    write_hdf5("b.h5", steps | {"times": TIMES})
    for loaded in (Loaded("a.h5"), Loaded("b.h5")):
        assert_array_equal(loaded.times, TIMES)
        assert not loaded.statics and not loaded.source.attrs


def test_numbers_that_are_not_steps_are_left_alone_unless_asked():
    np.savez("a.npz", u1=U, u2=-U, CO2=U, u_850=U, u_1000=U)
    assert list(Loaded("a.npz").fields) == ["u1", "u2", "CO2", "u_850", "u_1000"]
    np.savez("b.npz", u1=U[0], u2=U[1])
    assert_array_equal(Loaded("b.npz", time_axis={"": "names"})["u"], U[:2])
    np.savez("c.npz", *U)
    assert_array_equal(Loaded("c.npz")["data"], U)


@pytest.mark.parametrize(
    ("dim", "attrs", "unlimited"),
    [("Time", None, ()), ("n", DAYS, ()), ("n", {"axis": "T"}, ("y",)), ("n", None, ("n",))],
)
def test_what_marks_a_dimension_as_time(dim, attrs, unlimited):
    variables = {"u": (("y", dim, "x"), U.swapaxes(0, 1))}
    variables |= {dim: ((dim,), TIMES, attrs)} if attrs else {}
    loaded = Loaded(write_netcdf("a.nc", variables, unlimited=unlimited))
    assert_array_equal(loaded["u"], U)
    assert loaded.source.time_name == dim


def test_an_unmarked_dimension_must_be_named():
    write_netcdf("a.nc", {"u": (("n", "y", "x"), U)})
    with pytest.raises(ts.InputError, match="Choose one of n, y, x with --time-axis"):
        Loaded("a.nc")
    for axis in ("n", 0, -3):
        assert_array_equal(Loaded("a.nc", time_axis={"": axis})["u"], U)
    assert_array_equal(Loaded("a.nc", time_axis={"": None})["u"], [U])
    for axis, message in (("z", "has no dimension"), (3, "has no such axis")):
        with pytest.raises(ts.InputError, match=message):
            Loaded("a.nc", time_axis={"": axis})


def test_two_time_dimensions_need_a_choice():
    variables = {"u": (TYX, U), "time": (("time",), TIMES, DAYS)}
    variables |= {"v": (("day", "y", "x"), U[:2]), "day": (("day",), [0, 1], DAYS)}
    write_netcdf("a.nc", variables)
    with pytest.raises(ts.InputError, match=r"several time dimensions: time, day\. .*--var"):
        Loaded("a.nc")
    assert Loaded("a.nc", variables=("v",)).times.tolist() == [0, 1]


def test_each_variable_may_have_its_own_time_axis():
    np.savez("a.npz", u=U, v=np.moveaxis(U, 0, 2))
    assert_array_equal(Loaded("a.npz", time_axis={"u": 0, "v": -1})["v"], U)
    with pytest.raises(ts.InputError, match="differ in length: u has 6, v has 5"):
        Loaded("a.npz", time_axis={"u": 0, "v": 0})


def test_groups_and_selection():
    variables = {
        "time": (("time",), TIMES),
        "sea/x": (("sea/x",), X),
        "sea/cell": (("y", "sea/x"), U[0]),
        "sea/deep/u": (("time", "y", "sea/x"), U, {"coordinates": "cell"}),
        "air/u": (("time", "y", "air/x"), U[..., :3]),
        "air/q": (("time", "y", "air/x"), U[..., :3]),
    }
    write_netcdf("a.nc", variables)
    loaded = Loaded("a.nc", variables=("/sea/deep/u",))
    assert loaded.fields["sea/deep/u"].dims == ("y", "sea/x")
    assert list(loaded.statics) == ["sea/x", "sea/cell"]
    for given, names in (("air", "air/u air/q"), ("q", "air/q"), ("*/u", "sea/deep/u air/u")):
        assert list(Loaded("a.nc", variables=(given,)).fields) == names.split()
    for given, message in (("u", "in several groups"), ("air/Q", 'Did you mean "air/q"')):
        with pytest.raises(ts.InputError, match=message):
            Loaded("a.nc", variables=(given,))


def test_groups_with_their_own_times_must_agree():
    def write(shift):
        variables = {}
        for group, times in (("sea", TIMES), ("air", TIMES + shift)):
            variables[f"{group}/time"] = ((f"{group}/time",), times)
            variables[f"{group}/u"] = ((f"{group}/time", "y", "x"), U)
        return write_netcdf("a.nc", variables)

    assert_array_equal(Loaded(write(0))["air/u"], U)
    shifted = Loaded(write(1))
    assert_array_equal(shifted["air/time"], TIMES + 1)
    assert '"air/time" differs from "sea/time"' in shifted.told


def test_a_grid_that_changes_is_refused_unless_exact():
    np.save("u_1.npy", U[0])
    np.save("u_2.npy", U[1, :, :4])
    with pytest.raises(ts.InputError, match=r"5x7 in u_1.npy, but 5x4 in u_2.npy.*--exact u"):
        Loaded("*.npy")
    assert Loaded("*.npy", exact=frozenset("u")).steps["u"][1].shape == (5, 4)


def test_paths_that_are_missing_or_repeated():
    np.save("u.npy", U)
    with pytest.raises(ts.PathNotFoundError, match="no file matches"):
        Loaded("v*.npy")
    with pytest.raises(ts.InputError, match="given twice"):
        Loaded("u.npy", "./u.npy")


def test_times_in_a_group_or_under_a_longer_name():
    for clock, name in (("scales/sim_time", "sim_time"), ("t-coordinate", "t-coordinate")):
        loaded = Loaded(write_hdf5("a.h5", {"u": U.swapaxes(0, 1), clock: TIMES}))
        assert_array_equal(loaded["u"], U)
        assert (list(loaded.fields), loaded.source.time_name) == (["u"], name)


def test_a_series_of_another_length_is_kept_whole_with_a_warning():
    np.savez("a.npz", u=waves(20, (16, 16)), v=waves(5, (16, 16)))
    loaded = Loaded("a.npz")
    assert_array_equal(loaded.statics["v"], waves(5, (16, 16)))
    assert '"v" (5x16x16) does not lie along the time axis' in loaded.told
