"""`decompress --keep-compressed` reads in any HDF5 program as `ts.open` does, or else fails."""

import itertools
import pickle
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuckerstream as ts
from support import compilers, samples
from support.commands import command, refusal
from tuckerstream.sharing import chunks, hdf5
from tuckerstream.store import wire


def export(archive, path, *flags):
    command("decompress", archive, path, "--keep-compressed", *flags)
    return path


def assert_same_bits(first, second):
    assert (first.dtype, first.shape) == (second.dtype, second.shape)
    assert first.tobytes() == second.tobytes()


@pytest.fixture(scope="module")
def elsewhere(tmp_path_factory):
    """An environment with nothing but a copy of the plugin."""
    directory = tmp_path_factory.mktemp("plugin")
    [plugin] = Path(command("config", "--hdf5-plugin-dir").out.strip()).iterdir()
    shutil.copy(plugin, directory)
    return {"HDF5_PLUGIN_PATH": str(directory)}


def run(words, environment):
    done = subprocess.run(words, env=environment, capture_output=True, timeout=100)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("chunk_bytes", [1, 3000, 100_000, hdf5._CHUNK_BYTES])
def test_every_field_has_the_bits_of_the_archive(any_archive, tmp_path, monkeypatch, chunk_bytes):
    monkeypatch.setattr(hdf5, "_CHUNK_BYTES", chunk_bytes)
    archive = ts.open(any_archive)
    with h5py.File(export(any_archive, tmp_path / "run.h5"), rdcc_nbytes=0) as file:
        for name, field in archive.items():
            if None not in field.shape:
                assert file[name].is_virtual == (field.levels == 1)
                assert_same_bits(file[name][:], field[:])
                for step in [*range(len(field)), 2 % len(field), 0]:
                    assert_same_bits(file[name][step], field[step])


@pytest.mark.parametrize(("dtype", "missing"), [("c16", np.nan), ("c8", -9.0), ("i4", -9)])
def test_holes_between_patches_read_as_missing_in_any_type(tmp_path, dtype, missing):
    with ts.Writer(tmp_path / "run.bp", exact=True, missing=missing) as writer:
        writer.set_mesh((8, 8))
        writer.put_patch("u", np.arange(32).reshape(4, 8).astype(dtype), (2, 0))
        writer.end_step()
    with h5py.File(export(tmp_path / "run.bp", tmp_path / "run.h5")) as file:
        assert_same_bits(file["u"][:], ts.open(tmp_path / "run.bp")["u"][:])


def test_steps_and_a_box_can_be_chosen_and_a_copied_box_exported(varied, tmp_path):
    flags = "--steps", "1::2", "--box", "1:17,::2,:9", "--var", "smooth,front,sea,tide,psi,ids"
    command("copy", varied, tmp_path / "box.bp", *flags)
    box = ts.open(tmp_path / "box.bp")
    for path in (
        export(varied, tmp_path / "a.h5", *flags),
        export(box._catalog.path, tmp_path / "b.h5"),
    ):
        with h5py.File(path) as file:
            for name, field in box.items():
                assert_same_bits(file[name][:], field[:])
            assert "tuckerstream_tolerance" not in file["smooth"].attrs


@pytest.mark.parametrize(("steps", "dataset_bytes"), [(1024, 1 << 20), (2100, 1 << 20), (90, 200)])
def test_long_runs_fill_pages_of_the_index_and_several_datasets(
    tmp_path, monkeypatch, steps, dataset_bytes
):
    monkeypatch.setattr(hdf5, "_CHUNK_BYTES", 1)
    monkeypatch.setattr(hdf5, "_DATASET_BYTES", dataset_bytes)
    values = np.arange(steps * 80).reshape(steps, 80) // 160
    for part in np.array_split(values, 3):
        with ts.Writer(tmp_path / "run.bp", exact=True, mode="append") as writer:
            for step in part:
                writer.push({"n": step})
    with h5py.File(export(tmp_path / "run.bp", tmp_path / "run.h5")) as file:
        assert (len(file["_tuckerstream"]) > 1) == (dataset_bytes == 200)
        assert_same_bits(file["n"][:], values)


def test_xarray_sees_the_same_labelled_arrays_as_in_a_plain_file(tmp_path, elsewhere):
    samples.write_ocean(tmp_path / "in.nc")
    command("compress", tmp_path / "in.nc", tmp_path / "run.bp", "--tolerance", "1e-3")
    command("decompress", tmp_path / "run.bp", tmp_path / "plain.nc")
    export(tmp_path / "run.bp", tmp_path / "kept.h5")
    shutil.rmtree(tmp_path / "run.bp")
    script = """if True:
        import pickle, sys, xarray
        read = [xarray.load_dataset(path, engine="netcdf4") for path in sys.argv[1:]]
        pickle.dump(read, sys.stdout.buffer)"""
    paths = tmp_path / "plain.nc", tmp_path / "kept.h5"
    plain, kept = pickle.loads(run([sys.executable, "-c", script, *paths], elsewhere))
    assert kept.equals(plain) and kept.attrs == plain.attrs
    assert kept["sst"].attrs.items() >= plain["sst"].attrs.items()
    assert kept["sst"].dims == ("time", "lat", "lon") and kept["sst"].isnull().sum() == 6 * 12


def test_netcdf_reads_fields_whose_axes_have_no_coordinates(varied, tmp_path, elsewhere):
    script = """if True:
        import netCDF4, pickle, sys
        file = netCDF4.Dataset(sys.argv[1])
        file.set_auto_mask(False)
        read = {name: (file[name].dimensions, file[name][:]) for name in sys.argv[2:]}
        pickle.dump(read, sys.stdout.buffer)"""
    path, names = export(varied, tmp_path / "run.h5"), ("smooth", "sea", "ids", "energy")
    read = pickle.loads(run([sys.executable, "-c", script, path, *names], elsewhere))
    assert read["smooth"][0] == ("time", "z", "y", "x")
    for name in names:
        assert_same_bits(read[name][1], ts.open(varied)[name][:])


@pytest.fixture(scope="module")
def overlapping(varied, tmp_path_factory):
    """A file with a chunk for each step, as large fields have."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hdf5, "_CHUNK_BYTES", 1)
        path = tmp_path_factory.mktemp("overlapping") / "run.h5"
        return export(varied, path, "--var", "tide,sea,ids")


def test_h5dump_reads_it_with_the_plugin_and_fails_without(
    varied, overlapping, elsewhere, tmp_path
):
    h5dump = shutil.which("h5dump") or pytest.skip("needs h5dump: apt-get install hdf5-tools")
    for name in ("sea", "ids"):
        words = [h5dump, "-d", name, "-b", "LE", "-o", tmp_path / "raw", overlapping]
        run(words, elsewhere)
        assert (tmp_path / "raw").read_bytes() == ts.open(varied)[name][:].tobytes()
    assert subprocess.run(words, env={}, capture_output=True).returncode != 0


def test_a_c_program_reads_it(varied, overlapping, elsewhere, tmp_path):
    asked = subprocess.run(
        ["pkg-config", "--cflags", "--libs", "hdf5"], capture_output=True, text=True
    )
    if asked.returncode:
        pytest.skip("needs HDF5's headers: apt-get install libhdf5-dev")
    program, source = tmp_path / "read", Path(__file__).with_name("read_hdf5.c")
    subprocess.run(
        [compilers.require("c"), source, "-o", program, *asked.stdout.split()], check=True
    )
    printed = run([program, overlapping, "tide", "9"], elsewhere).split()
    np.testing.assert_array_equal(list(map(float, printed)), ts.open(varied)["tide"][9].ravel())


def test_the_plugin_needs_neither_python_nor_hdf5(elsewhere):
    [plugin] = Path(elsewhere["HDF5_PLUGIN_PATH"]).iterdir()
    needed = run([shutil.which("ldd"), plugin], {"PATH": "/usr/bin:/bin"}).decode().lower()
    assert "libc.so" in needed and "python" not in needed and "libhdf5" not in needed


def test_a_damaged_byte_is_an_error_even_after_a_good_read(overlapping, tmp_path, capfd):
    content = overlapping.read_bytes()
    with h5py.File(overlapping) as file:
        good = {name: file[name][:] for name in ("tide", "sea", "ids")}
        firsts = [dataset.id.get_chunk_info(0) for dataset in file["_tuckerstream"].values()]
    for chunk in firsts:
        rest = np.linspace(0, chunk.size - 1, 12).astype(int)
        for at in chunk.byte_offset + np.concatenate([np.arange(0, 130, 5), rest]):
            damaged = bytearray(content)
            damaged[at] ^= 4
            (tmp_path / "damaged.h5").write_bytes(damaged)
            with h5py.File(tmp_path / "damaged.h5") as file, pytest.raises(OSError):
                for name, values in good.items():
                    assert_same_bits(file[name][:], values)
    assert "a chunk is damaged: it fails its checksum" in capfd.readouterr().err


def test_no_program_can_write_over_the_shared_bytes(varied, overlapping, tmp_path):
    path = shutil.copy(overlapping, tmp_path)
    script = """if True:
        import h5py, sys
        with h5py.File(sys.argv[1], "r+", rdcc_nbytes=0) as file:
            del file["sea"]
            file["new"] = range(100_000)
            file["tide"][3] *= 2"""
    environment = {"HDF5_PLUGIN_PATH": command("config", "--hdf5-plugin-dir").out.strip()}
    done = subprocess.run(
        [sys.executable, "-c", script, path], env=environment, capture_output=True
    )
    assert b"this filter only reads" in done.stderr
    with h5py.File(path) as file:
        assert_same_bits(file["tide"][:], ts.open(varied)["tide"][:])
        assert file["new"][:].tolist() == list(range(100_000))


def test_compress_says_how_to_read_it_and_then_does(tmp_path):
    with ts.Writer(tmp_path / "run.bp", tolerance=1e-3) as writer:
        for step in np.sin(np.arange(6 * 30 * 40).reshape(6, 30, 40) / 50):
            writer.push({"T": step})
    command("decompress", tmp_path / "run.bp", tmp_path / "run.h5", "--keep-compressed")
    words = [sys.executable, "-m", "tuckerstream", "compress", "run.h5", "back.bp", "--exact"]
    refused = subprocess.run(words, env={}, cwd=tmp_path, capture_output=True, text=True)
    assert refused.returncode == 2
    plugins = refused.stderr.partition("set HDF5_PLUGIN_PATH=")[2].strip()
    subprocess.run(words, env={"HDF5_PLUGIN_PATH": plugins}, cwd=tmp_path, check=True)
    assert_same_bits(ts.open(tmp_path / "back.bp")["T"][:], ts.open(tmp_path / "run.bp")["T"][:])


def test_the_file_is_hardly_larger_than_the_archive(tmp_path):
    steps = np.random.default_rng(0).normal(size=(20, 64, 64, 40)).astype(np.float32)
    with ts.Writer(tmp_path / "run.bp", tolerance=0.3) as writer:
        for step in steps:
            writer.push({"u": step})
    path = export(tmp_path / "run.bp", tmp_path / "run.h5")
    assert path.stat().st_size < 1.02 * ts.open(tmp_path / "run.bp").nbytes


@given(st.lists(st.integers(1, 9), min_size=1, max_size=6), st.integers(1, 12))
def test_chunks_name_each_step_once_and_in_order(lengths, steps_per_chunk):
    segments = [bytes([number]) * (50 * length) for number, length in enumerate(lengths)]
    data, places = chunks.lay_out(segments, lengths, steps_per_chunk)
    named = []
    for offset, size in places:
        chunk = wire.Cursor(data[offset : offset + size])
        entries = chunk.block()
        assert zlib.crc32(wire.block(entries)).to_bytes(4, "little") == chunk.take(4)
        cursor = wire.Cursor(entries)
        while cursor.position < len(entries):
            chunk.take(cursor.number())
            segment, first = chunk.take(cursor.number()), cursor.number()
            named += [(segment, first + k) for k in range(cursor.number())]
        assert chunk.rest() == b""
    pairs = zip(segments, lengths, strict=True)
    assert named == [*itertools.chain(*(itertools.product([s], range(n)) for s, n in pairs))]


def test_it_is_only_for_hdf5(varied, tmp_path):
    assert "run.h5" in refusal("decompress", varied, tmp_path / "run.npy", "--keep-compressed")
