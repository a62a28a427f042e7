"""`compress`, checked on what is read back from the disk."""

import json
import os
import pty
import subprocess
import sys
import termios
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tuckerstream as ts
from support.bound import assert_within
from support.commands import command, refusal
from support.samples import DAYS, waves, write_hdf5, write_netcdf, write_ocean
from tuckerstream.options import KEYS
from tuckerstream.sources import source

U = waves(6, (12, 16))
LOOSE = ("--tolerance", "1e-3")


@pytest.fixture(autouse=True)
def _in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("u.npy", U)


def test_a_cf_file_needs_only_a_tolerance():
    sst = write_ocean("a.nc")
    result = command("compress", "a.nc", "a.bp", *LOOSE)
    assert "a.bp: 6 steps" in result.out and "6x12x16" in result.out and not result.err
    with ts.open("a.bp") as archive:
        assert_within(sst, archive["sst"][:], 1e-3, missing=1e20)
        assert (archive["sst"].dtype, archive["sst"].dims) == (np.float32, ("lat", "lon"))
        assert archive["sst"].attrs["units"] == "K"
        assert archive["time_bnds"][-1].tolist() == [150, 180]
        assert archive.coords["lat"].values.dtype == np.float32
        assert archive.time_attrs["calendar"] == "360_day"
        assert archive.attrs == {"title": "Océan"}


def test_every_writer_option_is_a_flag():
    shown = command("compress", "--help").out
    assert all(f"--{key.name.replace('_', '-')} " in shown for key in KEYS)


def test_options_for_single_fields():
    species = np.stack([U, 1e-9 * waves(6, (12, 16), phase=1)], 2)
    dims = ("time", "y", "x")
    variables = {"Y": (("time", "y", "species", "x"), species), "p": (dims, U), "id": (dims, U)}
    write_netcdf("a.nc", variables)
    flags = "--tolerance 1e-2 --tolerance p=1e-6 --exact id --variable-axis species --threads 2"
    command("compress", "a.nc", "a.bp", *flags.split(), "--memory-limit", "64MB")
    with ts.open("a.bp") as archive:
        assert_within(species, archive["Y"][:], 1e-2, variable_axis=1)
        assert_within(U, archive["p"][:], 1e-6)
        assert_array_equal(archive["id"][:], U)
        assert (archive["Y"].variable_axis, archive["p"].variable_axis) == (1, None)


def test_tuckermpi_input():
    for k, step in enumerate(U):
        step.tofile(f"raw{k + 8}.mpi")
    command(
        "compress", "raw*.mpi", "a.bp", "--shape", "16x12", "--order", "F", "--var", "T", *LOOSE
    )
    with ts.open("a.bp") as archive:
        assert_within(U, archive["T"][:], 1e-3)
    command("verify", "a.bp", "--against", "raw*.mpi")


def test_nan_needs_no_flag_and_an_undeclared_fill_gets_a_warning():
    land = np.indices(U.shape)[2] < 3
    np.savez("a.npz", u=np.where(land, np.nan, U), v=np.where(land, -1e20, U))
    assert "give --missing v=-1e+20" in command("compress", "a.npz", "a.bp", *LOOSE).err
    assert "warning" not in command("compress", "a.npz", "b.bp", "--missing", "-1e20", *LOOSE).err
    assert_within(np.where(land, np.nan, U), ts.open("a.bp")["u"][:], 1e-3, missing=np.nan)
    assert_within(np.where(land, -1e20, U), ts.open("b.bp")["v"][:], 1e-3, missing=-1e20)


def test_infinity_is_located_and_the_earlier_steps_stay():
    values = U.copy()
    values[4, 2, 3] = np.inf
    np.save("u.npy", values)
    message = refusal("compress", "u.npy", "a.bp", *LOOSE)
    assert "inf at step 4 of the input, index (2, 3)" in message and "--missing u=inf" in message
    assert "a.bp is incomplete: it ends after 4 steps" in message
    assert_within(U[:4], ts.open("a.bp")["u"][:], 1e-3)
    command("compress", "u.npy", "a.bp", *LOOSE, "--overwrite", "--missing", "u=inf")
    assert_within(values, ts.open("a.bp")["u"][:], 1e-3, missing=np.inf)


def test_a_wrong_raw_type_is_noticed():
    U.astype(">f8").tofile("u.raw")
    told = command("compress", "u.raw", "a.bp", "--shape", "12,16", "--exact", "u").err
    assert "give --dtype '>f8'" in told
    described = ("--shape", "12,16", "--dtype", ">f8")
    assert not command("compress", "u.raw", "b.bp", *described, *LOOSE).err


def test_text_for_each_step_is_kept():
    def write(path, days):
        stamps = np.array([list(f"2000-01-0{day}") for day in days], "S1")
        variables = {"u": (("Time", "y", "x"), U[days]), "Times": (("Time", "chars"), stamps)}
        return write_netcdf(path, variables)

    command("compress", write("1.nc", [1, 2]), "a.bp", *LOOSE)
    command("compress", write("2.nc", [3]), "a.bp", *LOOSE, "--mode", "append")
    stamps = ts.open("a.bp").coords["Times"]
    assert stamps.dims == ("Time", "chars")
    assert [b"".join(row)[-2:] for row in stamps.values] == [b"01", b"02", b"03"]


def test_append_goes_on_and_never_repeats_a_time():
    parts = [write_ocean(f"{k}.nc", 3, 3 * k) for k in range(2)]
    command("compress", "0.nc", "a.bp", *LOOSE)
    command("compress", "1.nc", "a.bp", *LOOSE, "--mode", "append")
    assert "--resume-step 3" in refusal("compress", "1.nc", "a.bp", *LOOSE, "--mode", "append")
    command("compress", "1.nc", "a.bp", *LOOSE, "--mode", "append", "--resume-step", "3")
    assert_within(np.concatenate(parts), ts.open("a.bp")["sst"][:], 1e-3, missing=1e20)
    command("verify", "a.bp", "--against", "0.nc", "1.nc")


def test_input_that_cannot_continue_the_archive_drops_no_step():
    np.savez("1.npz", u=U, x=np.arange(16.0))
    np.savez("2.npz", u=U, x=-np.arange(16.0))
    np.savez("3.npz", u=U[:, 1:])
    command("compress", "1.npz", "a.bp", *LOOSE)
    for path, message in (("2.npz", '"x" differs'), ("3.npz", "is 11x16 of float64, but in the")):
        assert message in refusal(
            "compress", path, "a.bp", *LOOSE, "--mode=append", "--resume-step=1"
        )
    assert len(ts.open("a.bp")["u"]) == 6


def test_append_converts_times_and_takes_one_more_file():
    for k, units in enumerate((DAYS["units"], "hours since 2000-02-01")):
        clock = (("time",), [12.0], DAYS | {"units": units})
        write_netcdf(f"{k}.nc", {"u": (("time", "y", "x"), U[k : k + 1]), "time": clock})
        command("compress", f"{k}.nc", "a.bp", *LOOSE, "--mode", "append")
    assert ts.open("a.bp").times.tolist() == [12, 30.5]
    np.save("u_6.npy", U[0])
    command("compress", "u.npy", "b.bp", *LOOSE)
    command("compress", "u_6.npy", "b.bp", *LOOSE, "--mode", "append")
    assert_within([*U, U[0]], ts.open("b.bp")["u"][:], 1e-3)


def test_nothing_is_overwritten_unasked():
    command("compress", "u.npy", "a.bp", *LOOSE)
    assert "--overwrite" in refusal("compress", "u.npy", "a.bp", "--tolerance", "0.1")
    assert ts.open("a.bp")["u"].tolerance == 1e-3
    command("compress", "u.npy", "a.bp", "--tolerance", "0.1", "--overwrite")
    assert ts.open("a.bp")["u"].tolerance == 0.1
    np.save("v.npy", U)
    assert "the last path is the archive" in refusal(
        "compress", "u.npy", "v.npy", *LOOSE, "--overwrite"
    )
    assert_array_equal(np.load("v.npy"), U)
    assert "use decompress" in refusal("compress", "a.bp", "b.bp", *LOOSE)


def test_a_mistake_does_not_cost_the_archive_that_it_would_replace():
    np.save("single.npy", U.astype("f4"))
    command("compress", "u.npy", "a.bp", *LOOSE)
    for flags in ("--tolerance 1e-9", "--tolerance 1e-3 --variable-axis 5"):
        refusal("compress", "single.npy", "a.bp", "--overwrite", *flags.split())
        assert_within(U, ts.open("a.bp")["u"][:], 1e-3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "give --tolerance"),
        ("--tolerance 2", "--tolerance '2': expected a relative error below 1"),
        ("--tolerance 1e-3 --tolerance w=1e-2", 'names "w", but the fields are: u, v'),
        ("--tolerance u=1e-3", '"v" has no tolerance'),
        ("--tolerance 1e-3 --tolerance 1e-2", "both 1e-3 and 1e-2"),
        ("--tolerance 1e-3 --var U", 'Did you mean "u"?'),
        ("--tolerance 1e-3 --variable-axis species", 'no dimension "species"'),
        ("--tolerance 1e-3 --variable-axis 7", "--variable-axis"),
        ("--tolerance 1e-3 --dtype float32", "needs --shape"),
        ("--tolerance 1e-3 --shape 0,3", "expected lengths"),
        ("--tolerance 1e-3 --shape 3 --dtype text", "expected a type of number"),
        ("--tolerance 1e-3 --time-axis w=0", '--time-axis names "w"'),
        ("--tolerence 1e-3", "unrecognized arguments"),
    ],
)
def test_a_mistake_is_explained_and_leaves_nothing(flags, message):
    np.savez("a.npz", u=U, v=U)
    assert message in refusal("compress", "a.npz", "a.bp", *flags.split())
    assert not os.path.exists("a.bp")


@pytest.mark.parametrize("time_axis", [0, 2])
def test_the_input_is_never_held_whole(monkeypatch, time_axis):
    values = waves(400, (64, 64))
    write_hdf5("a.h5", {"u": np.moveaxis(values, 0, time_axis)})
    monkeypatch.setattr(source, "_READ_AHEAD", 1 << 20)
    tracemalloc.start()
    try:
        flags = ("--time-axis", time_axis, "--memory-limit", "1MB")
        command("compress", "a.h5", "a.bp", *LOOSE, *flags)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < values.nbytes / 2
    assert json.loads(command("info", "a.bp", "--json").out)["steps"] == 400


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    words = [sys.executable, "-m", "tuckerstream", "compress", "u.npy", "a.bp", *LOOSE]
    subprocess.run(words, stderr=theirs, stdout=subprocess.DEVNULL, check=True)
    shown = os.read(ours, 1 << 16)
    os.close(ours)
    os.close(theirs)
    assert b"0/6" in shown
