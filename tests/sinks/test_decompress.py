"""`decompress`, read back by each format's own library."""

import glob
import os
import resource
import subprocess
import sys
import tracemalloc

import adios2
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import tuckerstream as ts
from support.bound import assert_within
from support.commands import command, refusal
from support.samples import waves, write_bp, write_netcdf, write_ocean
from tuckerstream.sinks import view

ENDINGS = ("nc", "h5", "bp", "npy")
LOOSE = ("--tolerance", "1e-3")


@pytest.fixture(autouse=True)
def _in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def ocean(tmp_path_factory):
    directory = tmp_path_factory.mktemp("ocean")
    write_ocean(directory / "a.nc")
    command("compress", directory / "a.nc", directory / "a.bp", *LOOSE)
    return directory / "a.bp"


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """What a solver may write: many types, groups, gaps, and a shape that changes."""
    path = tmp_path_factory.mktemp("mixed") / "m.bp"
    own = {"swarm": {"exact": True}, "wave": {"compress_complex": True}}
    with ts.Writer(path, tolerance=1e-3, missing=-9, fields=own) as writer:
        writer.describe(
            attrs={"flag": True, "table": np.eye(2), "names": ["a", "é"], "run/dt": 0.1}
        )
        writer.set_coordinate("species", ["H2", "O₂"])
        for k, step in enumerate(waves()):
            arrays = {"gas/T": step, "hot": step > 10, "wave": step * 1j, "time": k / 2}
            arrays |= {"half": step.astype("f2"), "swarm": np.arange(k + 1.0), "n": k}
            writer.push(arrays | ({"p": step[0]} if k % 2 else {}), time=k / 2)
    return path


def read(path, name):
    """All the steps of a variable, as they are stored."""
    if path.endswith("npy"):
        return np.load(path)
    if path.endswith("h5"):
        with h5py.File(path) as file:
            return file[name][...]
    if path.endswith("nc"):
        with netCDF4.Dataset(path, auto_complex=True) as file:
            file.set_auto_mask(False)
            return file[name][...]
    with adios2.Stream(path, "r") as stream:
        return [stream.read(name) for _ in stream.steps() if name in stream.available_variables()]


@pytest.mark.parametrize("ending", ENDINGS)
def test_each_format_holds_what_the_archive_does(ocean, ending):
    command("decompress", ocean, f"o.{ending}")
    assert_array_equal(read(f"o.{ending}", "sst"), ts.open(ocean)["sst"][:], strict=True)
    assert os.listdir() == [f"o.{ending}"]


@pytest.mark.parametrize("ending", ENDINGS)
def test_steps_and_a_box_cut_the_coordinates_too(ocean, ending):
    path, archive = f"o.{ending}", ts.open(ocean)
    command("decompress", ocean, path, "--var", "sst", "--steps", "-5::2", "--box", "-1,2:12:3")
    assert_array_equal(read(path, "sst"), archive["sst"][1::2, -1:, 2:12:3])
    if ending != "npy":
        assert np.ravel(read(path, "time")).tolist() == [45, 105, 165]
        assert_array_equal(read(path, "time_bnds"), archive["time_bnds"][1::2])
        assert_array_equal(np.ravel(read(path, "lon")), archive.coords["lon"].values[2:12:3])


@pytest.mark.parametrize("ending", ["nc", "h5", "bp"])
def test_all_but_the_values_survives_two_round_trips(ocean, ending):
    command("decompress", ocean, f"o.{ending}")
    (note,) = command("compress", f"o.{ending}", "again.bp", *LOOSE).err.splitlines()
    assert "sst had been compressed before" in note
    command("decompress", "again.bp", "again.nc")
    with xr.open_dataset(ocean.with_suffix(".nc")) as before, xr.open_dataset("again.nc") as after:
        assert_within(before.sst, after.sst, 2.001e-3, missing=np.nan)
        assert after.sst.encoding["_FillValue"] == np.float32(1e20)
        after["sst"].values = before.sst.values
        del after.sst.attrs["tuckerstream_tolerance"], after.sst.attrs["lossy_compression"]
        xr.testing.assert_identical(after, before)


@pytest.mark.parametrize("ending", ["nc", "h5", "bp"])
def test_whatever_a_solver_wrote_comes_out(mixed, ending):
    path, archive = f"o.{ending}", ts.open(mixed)
    told = command("decompress", mixed, path).err
    for name in archive.keys() - {"swarm"}:
        assert_array_equal(read(path, name), archive[name][:])
    if ending == "bp":
        assert [len(step) for step in read(path, "swarm")] == list(range(1, 7))
    else:
        assert '"swarm" changes shape between steps' in told
        assert read(path, "p_time").tolist() == [0.5, 1.5, 2.5]
        assert len(read(path, "species")) == 2
    assert "attribute" not in told


def test_groups_and_their_dimensions_come_back():
    variables = {
        "sea/x": (("sea/x",), np.arange(7.0)),
        "sea/deep/u": (("time", "y", "sea/x"), waves()),
        "air/u": (("time", "y", "air/x"), waves(6, (5, 3))),
    }
    write_netcdf("a.nc", variables)
    with netCDF4.Dataset("a.nc", "a") as file:
        file["sea"].model = "tides"
    command("compress", "a.nc", "a.bp", *LOOSE)
    command("decompress", "a.bp", "o.nc", "--box", "x=1:3")
    with netCDF4.Dataset("o.nc") as file:
        assert file["sea/deep/u"].dimensions == file["air/u"].dimensions == ("time", "y", "x")
        assert (file["sea/x"][:].tolist(), file["sea"].model) == ([1, 2], "tides")
        assert file["air/u"].shape == (6, 5, 2)


def test_bp_is_not_padded():
    with ts.Writer("a.bp", exact=True) as writer:
        for step in waves(50, (4, 4)):
            writer.push({"u": step})
    command("decompress", "a.bp", "o.bp")
    assert os.path.getsize("o.bp/data.0") < 2 * 50 * 16 * 8


@pytest.mark.parametrize("ending", ENDINGS)
def test_nothing_is_overwritten_unasked(ocean, ending):
    path = f"o.{ending}"
    command("decompress", ocean, path, "--steps", "0")
    assert "--overwrite" in refusal("decompress", ocean, path)
    assert len(read(path, "sst")) == 1
    command("decompress", ocean, path, "--overwrite")
    assert len(read(path, "sst")) == 6


def test_an_archive_or_another_directory_is_never_replaced(ocean):
    assert "is a compressed archive" in refusal("decompress", ocean, ocean, "--overwrite")
    notes = write_bp("o.bp", [{"u": np.ones(3)}]) + "/notes.txt"
    os.makedirs("work.bp/results")
    open(notes, "w").close()
    for path in ("work.bp", "o.bp"):
        assert "other files" in refusal("decompress", ocean, path, "--overwrite")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("o.txt", "--format"),
        ("o.nc --factors", "--factors writes BP"),
        ("o.nc --var sts", 'Did you mean "sst"'),
        ("o.nc --steps 6", "has steps 0 to 5"),
        ("o.nc --steps 1-3", "START:STOP"),
        ("o.nc --box 0:2,0:2,0:2", '"sst" has lat, lon'),
        ("o.nc --box lat=12:20", "indices run from 0 to 11"),
        ("o.nc --box time=1", "use --steps"),
        ("o.nc --box lat=1,2", "every range or of none"),
        ("nowhere/o.nc", "no directory nowhere"),
    ],
)
def test_a_mistake_is_explained_and_leaves_nothing(ocean, flags, message):
    assert message in refusal("decompress", ocean, *flags.split())
    assert not os.listdir()


@pytest.fixture(scope="module")
def long(tmp_path_factory):
    path = tmp_path_factory.mktemp("long") / "a.bp"
    with ts.Writer(path, tolerance=1e-3, memory_limit="1MB") as writer:
        for step in waves(400, (64, 64)):
            writer.push({"u": step})
    return path


@pytest.mark.parametrize("ending", ENDINGS)
def test_the_output_is_never_held_whole(long, ending, monkeypatch):
    monkeypatch.setattr(view, "_BATCH_BYTES", 1 << 19)
    tracemalloc.start()
    try:
        command("decompress", long, f"o.{ending}")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 400 * 64 * 64 * 8 / 2
    assert_allclose(read(f"o.{ending}", "u"), ts.open(long)["u"][:], rtol=1e-14)


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_write_that_fails_is_one_line_and_leaves_nothing(long, ending):
    result = subprocess.run(
        [sys.executable, "-m", "tuckerstream", "decompress", long, f"o.{ending}"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20)),
        capture_output=True,
        text=True,
    )
    assert (result.returncode, len(result.stderr.splitlines())) == (3, 1), result.stderr
    assert f"o.{ending}" in result.stderr
    assert not os.listdir()


def test_the_intact_steps_of_a_damaged_archive_come_out():
    for mode, steps in (("create", waves()[:4]), ("append", waves()[4:])):
        with ts.Writer("a.bp", tolerance=1e-3, mode=mode) as writer:
            for step in steps:
                writer.push({"u": step})
    (later,) = glob.glob("a.bp/*/data.0")
    os.truncate(later, 0)
    assert "steps 4-5 lost" in command("decompress", "a.bp", "o.npy", code=1).err
    assert not os.path.exists("o.npy")
    command("decompress", "a.bp", "o.npy", "--steps", ":4", code=1)
    assert_within(waves()[:4], np.load("o.npy"), 1e-3)
