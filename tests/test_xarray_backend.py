"""Archives in xarray, against the same data opened from NetCDF."""

import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import tuckerstream as ts
from support.bound import assert_within
from support.commands import command
from support.samples import waves, write_netcdf, write_ocean
from tuckerstream.archive import Field


@pytest.fixture(scope="module")
def ocean(tmp_path_factory):
    directory = tmp_path_factory.mktemp("ocean")
    write_ocean(directory / "a.nc")
    command("compress", directory / "a.nc", directory / "a.bp", "--tolerance", "1e-3")
    return directory / "a.bp"


@pytest.mark.parametrize(
    "options",
    [{}, {"decode_times": False}, {"decode_coords": "all"}, {"drop_variables": "lead"}],
    ids=str,
)
def test_it_is_the_original_dataset_within_the_tolerance(ocean, options):
    after = xr.open_dataset(ocean, engine="tuckerstream", **options)
    with xr.open_dataset(ocean.with_suffix(".nc"), **options) as before:
        assert_within(before.sst, after.sst, 1e-3, missing=np.nan)
        after["sst"].values = before.sst.values
        del after.sst.attrs["tuckerstream_tolerance"], after.sst.attrs["lossy_compression"]
        xr.testing.assert_identical(after, before)


def test_the_engine_is_guessed_and_decoding_can_be_off(ocean):
    assert xr.open_dataset(ocean).time.dt.calendar == "360_day"
    assert xr.open_dataset(ocean, decode_cf=False).sst[0, 0, 0] == np.float32(1e20)


@pytest.mark.parametrize("chunks", [None, {}])
def test_only_the_cells_asked_for_are_read(ocean, monkeypatch, chunks):
    sizes, read = [], Field.__getitem__

    def watch(field, key):
        values = read(field, key)
        sizes.extend([values.size] * (field.name == "sst"))
        return values

    monkeypatch.setattr(Field, "__getitem__", watch)
    dataset = xr.open_dataset(ocean, engine="tuckerstream", chunks=chunks)
    selected = dataset.sst.sel(time="2000-03")
    assert not sizes
    selected.load()
    assert sizes == [12 * 16]


@pytest.mark.parametrize(
    "index",
    [
        {"time": 2, "lat": 5, "lon": 6},
        {"time": [4, 0, 4], "lon": [9, 3]},
        {"time": 1, "lat": slice(None, None, -2), "lon": [5, 1]},
        {"lat": xr.DataArray([4, 8], dims="p"), "lon": xr.DataArray([1, 9], dims="p")},
        {"time": []},
    ],
)
def test_indexing_is_xarrays(ocean, index):
    lazy, loaded = (xr.open_dataset(ocean).sst for _ in range(2))
    xr.testing.assert_allclose(lazy.isel(index), loaded.load().isel(index))


@pytest.mark.parametrize("chunks", [{}, "auto", {"time": 4, "lon": 5}])
def test_chunks_work_after_pickling_and_closing(ocean, chunks):
    with xr.open_dataset(ocean, engine="tuckerstream", chunks=chunks) as dataset:
        mean = pickle.loads(pickle.dumps(dataset.sst.mean("time")))
    assert mean.chunks
    assert_allclose(mean, xr.open_dataset(ocean).sst.values.mean(0), rtol=1e-6)


def test_it_can_be_saved_by_xarray(ocean, tmp_path):
    dataset = xr.open_dataset(ocean)
    dataset.to_netcdf(tmp_path / "o.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "o.nc"), dataset)


def test_a_solvers_archive_needs_no_description(tmp_path):
    values = waves()
    values[:, 0] = -9
    with ts.Writer(tmp_path / "a.bp", tolerance=1e-3, missing=-9) as writer:
        for k, step in enumerate(values):
            arrays = {"T": step, "edge": step[1:], "ids": np.arange(k), "time": 10.0 + k}
            writer.push(arrays | ({"p": step} if k > 3 else {}), time=k / 2)
    with pytest.warns(UserWarning, match='"ids" changes shape'):
        dataset = xr.open_dataset(tmp_path / "a.bp")
    assert dataset["T"].dims == ("time_axis", "dim_0", "dim_1")
    assert dataset["edge"].dims == ("time_axis", "dim_2", "dim_1")
    assert_array_equal(dataset["T"].isnull(), values == -9)
    assert dataset["p"].p_time.values.tolist() == [2, 2.5]
    assert (dataset["time"][1], dataset["time_axis"][1]) == (11, 0.5)


def test_names_within_groups_find_their_coordinates(tmp_path):
    variables = {
        "sea/u": (("time", "y", "x"), waves(), {"coordinates": "height"}),
        "sea/height": (("time", "y"), waves(6, (5,))),
    }
    write_netcdf(tmp_path / "a.nc", variables)
    command("compress", tmp_path / "a.nc", tmp_path / "a.bp", "--tolerance", "1e-3")
    assert_array_equal(xr.open_dataset(tmp_path / "a.bp")["sea/u"]["sea/height"], waves(6, (5,)))


def test_steps_may_be_labelled_by_text(tmp_path):
    variables = {"u": (("time", "y", "x"), waves()), "time": (("time",), list("abcdef"))}
    write_netcdf(tmp_path / "a.nc", variables)
    command("compress", tmp_path / "a.nc", tmp_path / "a.bp", "--tolerance", "1e-3")
    assert_allclose(xr.open_dataset(tmp_path / "a.bp").u.sel(time="c"), waves()[2], rtol=1e-2)


@pytest.mark.parametrize("options", [{}, {"chunks": {}}, {"group": "sea"}], ids=str)
def test_a_tree_has_the_groups_of_the_original(tmp_path, options):
    variables = {
        "time": (("time",), np.arange(6.0), {"units": "days since 2000-01-01"}),
        "y": (("y",), np.arange(5.0)),
        "sea/x": (("sea/x",), np.arange(7.0)),
        "sea/height": (("y", "sea/x"), waves()[0]),
        "sea/v": (("time", "y", "sea/x"), waves(), {"coordinates": "height"}),
        "sea/deep/u": (("time", "y", "sea/x"), waves()),
        "air/u": (("time", "y", "air/x"), waves(6, (5, 3))),
    }
    write_netcdf(tmp_path / "a.nc", variables, {"title": "coupled"})
    command("compress", tmp_path / "a.nc", tmp_path / "a.bp", "--tolerance", "1e-12")
    after = xr.open_datatree(tmp_path / "a.bp", **options)
    with xr.open_datatree(tmp_path / "a.nc") as before:
        expected = before[options.get("group", ".")].copy()
        assert (after.groups, after.attrs) == (expected.groups, expected.attrs)
        for node in expected.subtree:
            xr.testing.assert_allclose(after[node.path].to_dataset(), node.to_dataset())


def test_a_tree_without_groups_is_the_dataset(ocean):
    tree = xr.open_datatree(ocean, engine="tuckerstream")
    xr.testing.assert_identical(tree.to_dataset(), xr.open_dataset(ocean))


def test_an_inherited_coordinate_hides_no_field_and_no_group(tmp_path):
    places = {"particles/x": "particles/x_", "mesh/x/v": "mesh/x_/v", "stats/time": "stats/time_"}
    with ts.Writer(tmp_path / "a.bp", exact=True) as writer:
        writer.set_coordinate("x", np.arange(3.0))
        writer.push({name: np.full(5, number) for number, name in enumerate(places)})
    tree = xr.open_datatree(tmp_path / "a.bp")
    for number, path in enumerate(places.values()):
        assert_array_equal(tree[path], np.full((1, 5), number), strict=True)


def test_a_group_opens_as_a_dataset_with_the_coordinates_above_it(tmp_path):
    with ts.Writer(tmp_path / "a.bp", exact=True) as writer:
        writer.push({"sea/u": waves()[0], "sea/deep/v": waves()[1], "air": 1.0}, time=7)
    sea = xr.open_dataset(tmp_path / "a.bp", group="/sea")
    assert list(sea) == ["u"]
    assert_array_equal(sea.u.sel(time=7), waves()[0])
    with pytest.raises(OSError, match='no group "land"'):
        xr.open_dataset(tmp_path / "a.bp", group="land")


def test_an_exact_field_has_a_chunk_for_each_step_unless_it_is_a_few_numbers(tmp_path):
    with ts.Writer(tmp_path / "a.bp", exact=True) as writer:
        for step in waves():
            writer.push({"u": step, "energy": step.sum()})
    dataset = xr.open_dataset(tmp_path / "a.bp", chunks={})
    assert (dataset.u.chunks, dataset.energy.chunks) == (((1,) * 6, (5,), (7,)), ((6,),))
