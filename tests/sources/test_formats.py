"""Each format, saved in each of its usual ways, gives the same steps."""

import gzip
import os
import shutil
import struct
import sys

import adios2
import h5py
import hdf5plugin
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import tuckerstream as ts
from support.samples import Loaded, waves, write_bp, write_hdf5, write_netcdf, write_ocean
from tuckerstream.sources import source
from tuckerstream.sources.bp import BpReader

U = waves()
TYX = ("time", "y", "x")


def save(path, values):
    with open(path, "wb") as file:
        np.save(file, values)


def save_each(path, steps):
    with open(path, "wb") as file:
        for step in steps:
            np.save(file, step)


def savez(path, writer=np.savez, **arrays):
    with open(path, "wb") as file:
        writer(file, **arrays)


def with_user_block(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["u"] = U


SAVERS = {
    "npy": lambda p: save(p, U),
    "npy, Fortran order": lambda p: save(p, np.asfortranarray(U)),
    "npy, big-endian": lambda p: save(p, U.astype(">f8")),
    "npy, saved step by step": lambda p: save_each(p, U),
    "npz": lambda p: savez(p, u=U),
    "npz, compressed Fortran order": lambda p: savez(
        p, np.savez_compressed, u=np.asfortranarray(U)
    ),
    "HDF5": lambda p: write_hdf5(p, {"u": U}),
    "HDF5, big-endian": lambda p: write_hdf5(p, {"u": U.astype(">f8")}),
    "HDF5, chunked along time": lambda p: write_hdf5(p, {"u": U}, chunks=(4, 2, 3), compression=4),
    "HDF5, plugin filter": lambda p: write_hdf5(p, {"u": U}, **hdf5plugin.Zstd()),
    "HDF5, user block": with_user_block,
    "NetCDF 4": lambda p: write_netcdf(p, {"u": (TYX, U)}, zlib=True),
    "NetCDF 4, big-endian": lambda p: write_netcdf(p, {"u": (TYX, U.astype(">f8"))}, endian="big"),
    "NetCDF classic": lambda p: write_netcdf(p, {"u": (TYX, U)}, (), TYX[:1], "NETCDF3_CLASSIC"),
    "NetCDF CDF5": lambda p: write_netcdf(p, {"u": (TYX, U)}, form="NETCDF3_64BIT_DATA"),
    "NetCDF, time last": lambda p: write_netcdf(p, {"u": (("y", "x", "t"), np.moveaxis(U, 0, 2))}),
    "NetCDF by xarray": lambda p: xr.Dataset({"u": (TYX, U)}).to_netcdf(p, engine="netcdf4"),
    "BP5": lambda p: write_bp(p, [{"u": step} for step in U]),
    "BP4": lambda p: write_bp(p, [{"u": step} for step in U], engine="BP4"),
    "BP5, all in one step": lambda p: write_bp(p, [{"u": U}]),
}


@pytest.mark.parametrize("how", SAVERS)
def test_the_contents_tell_the_format(tmp_path, how):
    SAVERS[how](tmp_path / "u.out")
    loaded = Loaded(tmp_path / "u.out")
    assert list(loaded.fields) == ["u"]
    assert_array_equal(loaded["u"], U, strict=True)
    assert "warning" not in loaded.told


def test_bp3_is_read(tmp_path):
    assert_array_equal(
        Loaded(write_bp(tmp_path / "a.bp", [{"u": s} for s in U], (), "BP3"))["u"], U
    )


@pytest.mark.parametrize("how", [how for how in SAVERS if "step by step" not in how])
def test_a_file_that_is_cut_short_is_refused(tmp_path, how):
    path = tmp_path / "u.out"
    SAVERS[how](path)
    victim = path / "data.0" if path.is_dir() else path
    size = victim.stat().st_size
    if how in ("NetCDF classic", "NetCDF CDF5"):  # padded, so cut off just the last value
        size = (
            (victim.read_bytes().index(U[-1].astype(">f8").tobytes()) + U[-1].nbytes - 4) * 3 // 2
        )
    os.truncate(victim, size * 2 // 3)
    with pytest.raises(ts.InputError, match=r"u\.out cannot be read .* cut short"):
        Loaded(path)


@pytest.mark.parametrize("name", ["md.0", "mmd.0", "md.idx"])
@pytest.mark.parametrize("share", [0, 0.55])
def test_bp_with_short_metadata_neither_hangs_nor_crashes(tmp_path, name, share):
    path = write_bp(tmp_path / "a.bp", [{"u": step} for step in U])
    os.truncate(path / name, int((path / name).stat().st_size * share))
    with pytest.raises(ts.InputError, match="cannot be read as BP") as error:
        Loaded(path)
    assert "\x1b" not in str(error.value)


def test_bp_on_which_adios2_crashes_is_refused_and_the_next_file_is_read(tmp_path):
    good, bad = (write_bp(tmp_path / name, [{"u": step} for step in U]) for name in "ab")
    with (bad / "mmd.0").open("r+b") as formats:
        formats.seek(40)  # within the first format's description
        formats.write(b"\x7f" * 64)
    with pytest.raises(ts.InputError, match="b cannot be read as BP: ADIOS2 crashed on it"):
        Loaded(bad)
    assert_array_equal(Loaded(good)["u"], U)


@pytest.mark.parametrize("order", "<>")
def test_bp5_records_are_measured_in_the_writers_byte_order(tmp_path, order):
    """ADIOS2 writes only its own machine's order, so the records' frames are built here."""
    header = bytes(36) + bytes([order == ">"]) + bytes(27)
    (tmp_path / "md.idx").write_bytes(header + b"w" + struct.pack(f"{order}Q", 56) + bytes(56))
    (tmp_path / "mmd.0").write_bytes(struct.pack(f"{order}QQ", 12, 300) + bytes(312))
    BpReader(tmp_path, tmp_path).close()
    os.truncate(tmp_path / "md.idx", 100)
    with pytest.raises(EOFError, match="middle of a record"):
        BpReader(tmp_path, tmp_path)


@given(
    shape=st.lists(st.integers(1, 5), min_size=2, max_size=4),
    axis=st.integers(-2, 1),
    order=st.sampled_from("CF"),
    dtype=st.sampled_from(["<f4", ">f4", ">f8", ">i2"]),
    budget=st.integers(1, 400),
)
def test_any_axis_of_any_layout_can_be_time(tmp_path_factory, shape, axis, order, dtype, budget):
    values = np.arange(np.prod(shape)).reshape(shape).astype(dtype, order=order)
    path = tmp_path_factory.mktemp("layout") / "u.npy"
    np.save(path, values)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(source, "_READ_AHEAD", budget)
        assert_array_equal(Loaded(path, time_axis={"": axis})["u"], np.moveaxis(values, axis, 0))


def record(values):
    marker = np.array(values.nbytes, values.dtype.str[0] + "i4").tobytes()
    return marker + values.tobytes() + marker


@pytest.mark.parametrize(
    ("data", "described"),
    [
        (U.tobytes(), {"shape": (5, 7)}),
        (U.tobytes(), {"shape": (6, 5, 7)}),
        (U.tobytes(), {"shape": (7, 5), "order": "F"}),
        (U.tobytes(), {"shape": (7, 5, 6), "order": "F"}),
        (np.moveaxis(U, 0, 2).tobytes(), {"shape": (5, 7, -1)}),
        (U.astype(">f8").tobytes(), {"shape": (5, 7), "dtype": np.dtype(">f8")}),
        (record(U), {"shape": (5, 7)}),
        (b"".join(map(record, U.astype(">f8"))), {"shape": (5, 7), "dtype": np.dtype(">f8")}),
    ],
    ids=range(8),
)
def test_raw_binary(tmp_path, data, described):
    (tmp_path / "u.raw").write_bytes(data)
    assert_array_equal(Loaded(tmp_path / "u.raw", **described)["u"], U, strict=True)


def test_raw_files_may_hold_one_step_or_several(tmp_path):
    for number, steps in enumerate((U[:1], U[1:5], U[5:])):
        steps.tofile(tmp_path / f"u.{number}")
    assert_array_equal(Loaded(tmp_path / "u.*", shape=(5, 7))["u"], U)


@pytest.mark.parametrize(
    ("data", "described", "message"),
    [
        (U.tobytes(), {}, "--shape 128,256 --dtype"),
        (U.tobytes(), {"shape": (4, 8)}, "1680 bytes, which is not a whole number of 4x8"),
        (b"", {}, "is empty"),
        (gzip.compress(b"CDF\x01"), {}, "gzip; unpack it first"),
        (b"\x93NUMPY", {"shape": (3,)}, "leave out --shape"),
        (b"MATLAB 5.0 MAT-file\0", {}, "save it with -v7.3"),
        (b'<?xml version="1.0"?>\n<VTKFile type="ImageData">\0', {}, "is VTK; convert"),
        (b"\xef\xbb\xbfx;u\r\n0,5;1e-3\r\n", {}, "is text; save its numbers"),
    ],
    ids=range(8),
)
def test_a_file_that_cannot_be_read_gets_the_remedy(tmp_path, data, described, message):
    (tmp_path / "u.dat").write_bytes(data)
    with pytest.raises(ts.InputError, match=message):
        Loaded(tmp_path / "u.dat", **described)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "u.npy", np.array([{}, {}]))
    with pytest.raises(ts.InputError, match="pickled"):
        Loaded(tmp_path / "u.npy")
    np.savez(tmp_path / "a.npz", u=U, settings={"dt": 1})
    loaded = Loaded(tmp_path / "a.npz")
    assert list(loaded.fields) == ["u"]
    assert '"settings" is left out' in loaded.told


def test_a_missing_library_is_named_with_its_command(tmp_path, monkeypatch):
    write_ocean(tmp_path / "a.nc")
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(ts.MissingDependencyError, match="pip install netCDF4"):
        Loaded(tmp_path / "a.nc")


def test_compound_types_give_a_field_for_each_member(tmp_path):
    both = np.rec.fromarrays([U, -U], names="u,v")
    np.save(tmp_path / "flow.npy", both)
    assert_array_equal(Loaded(tmp_path / "flow.npy")["v"], -U)
    assert_array_equal(Loaded(write_hdf5(tmp_path / "a.h5", {"flow": both}))["flow/v"], -U)


def test_old_text_is_read_as_latin_1(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", {"u": U}, {"u/units": np.bytes_(b"\xb0C"), "by": "Zoë"})
    loaded = Loaded(path)
    assert loaded.fields["u"].attrs == {"units": "°C"}
    assert loaded.source.attrs == {"by": "Zoë"}


def test_hdf5_scales_name_the_axes(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["u"], file["depth"], file["time"] = U.swapaxes(0, 1), np.arange(5.0), np.arange(6) / 4
        for axis, name in enumerate(("depth", "time")):
            file[name].make_scale()
            file["u"].dims[axis].attach_scale(file[name])
        file["u"].dims[2].label = "x"
    loaded = Loaded(tmp_path / "a.h5")
    assert_array_equal(loaded["u"], U)
    assert loaded.fields["u"].dims == ("depth", "x")
    assert_array_equal(loaded.times, np.arange(6) / 4)


@pytest.mark.parametrize("engine", ["BP4", "BP5"])
def test_bp_keeps_late_variables_text_and_attributes(tmp_path, engine):
    steps = [{"u": step, "time": k / 2, "label": f"step {k}"} for k, step in enumerate(U)]
    steps[0]["x"] = np.arange(7.0)
    steps[2]["p"], steps[5]["p"] = -U[2], -U[5]
    loaded = Loaded(write_bp(tmp_path / "a.bp", steps, {"u/units": "m/s", "dt": 0.5}, engine))
    assert_array_equal(loaded.times, np.arange(6) / 2)
    assert [k for k, step in enumerate(loaded.steps["p"]) if step is not None] == [2, 5]
    assert_array_equal(loaded["p"], -U[[2, 5]])
    assert loaded["label"][3] == "step 3"
    assert list(loaded.statics) == ["x"]
    assert (loaded.fields["u"].attrs, loaded.source.attrs) == ({"units": "m/s"}, {"dt": 0.5})


def test_bp_blocks_holes_and_local_arrays_from_a_writer_that_died(tmp_path):
    with adios2.Stream(str(tmp_path / "live.bp"), "w") as stream:
        for k, step in enumerate(U):
            stream.begin_step()
            stream.write("u", step[:2], [5, 7], [0, 0], [2, 7])
            stream.write("u", step[3:], [5, 7], [3, 0], [2, 7])
            for count in (k + 1, 2):
                stream.write("particles", np.arange(float(count)), [], [], [count])
            stream.end_step()
        shutil.copytree(tmp_path / "live.bp", tmp_path / "dead.bp")
    loaded = Loaded(tmp_path / "dead.bp")
    assert_array_equal(loaded["u"], np.where(np.arange(5)[:, None] == 2, np.nan, U))
    assert loaded.steps["particles"][2].tolist() == [0, 1, 2, 0, 1]
    assert loaded.steps["particles:shapes"][2].tolist() == [[3], [2]]
    assert loaded.fields["particles"].exact
    assert "no block covers" in loaded.told
    assert "has not closed it; its 6 finished steps" in loaded.told


@pytest.mark.parametrize("engine", ["BP3", "BP4", "BP5"])
@pytest.mark.parametrize("dtype", ["u1", "i1"])
def test_bp_byte_arrays_may_hold_any_value(tmp_path, engine, dtype):
    every = np.arange(256).astype(dtype).reshape(16, 16)
    library = adios2.Adios()
    io = library.declare_io("bytes")
    io.set_engine(engine)
    with adios2.Stream(io, str(tmp_path / "a.bp"), "w") as stream:
        for _ in stream.steps(2):
            for row in (0, 8):
                stream.write("whole", every[row : row + 8], [16, 16], [row, 0], [8, 16])
                stream.write("local", every[row : row + 8], [], [], [8, 16])
            stream.write("half", every[8:], [16, 16], [8, 0], [8, 16])
    loaded = Loaded(tmp_path / "a.bp")
    assert_array_equal(loaded["whole"], np.stack([every] * 2), strict=True)
    assert_array_equal(loaded.statics["local"], every.ravel())
    assert_array_equal(loaded["half"][1], every * (np.arange(16) >= 8)[:, None])
    assert '"half" has cells that no' in loaded.told and '"whole" has' not in loaded.told
