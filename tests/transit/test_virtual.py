"""`decompress --virtual`: stock ADIOS2 readers get an archive's fields as ordinary arrays."""

import os
import shutil
import signal
import sys
from pathlib import Path

import adios2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tuckerstream as ts
from support.bound import assert_within
from support.commands import command, refusal
from support.streams import until, waves
from tuckerstream.sinks import virtual

T = waves(12, (40, 50))
SEA = np.where(np.arange(10) < 3, np.nan, waves(12, (7, 9, 10), np.float32))


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch, plugin):
    """Several blocks to a step, so that ADIOS2 reads on several threads."""
    monkeypatch.setattr(virtual, "_BLOCK_BYTES", 5000)
    monkeypatch.setenv("ADIOS2_PLUGIN_PATH", str(plugin))


def write(path, steps=T, **options):
    with ts.Writer(path, tolerance=1e-3, **options) as writer:
        for step in steps:
            writer.push({"T": step})


@pytest.fixture
def pair(tmp_path):
    """An archive, and its virtual file."""
    (tmp_path / "pair").mkdir()
    archive, view = tmp_path / "pair" / "run.bp", tmp_path / "pair" / "view.bp"
    write(archive)
    command("decompress", archive, view, "--virtual")
    return archive, view


def read(view, first=0, count=None):
    """Steps of "T", through the ADIOS2 of this process, which holds the GIL meanwhile."""
    with adios2.FileReader(str(view)) as file:
        count = count or int(file.available_variables()["T"]["AvailableStepsCount"])
        return file.read("T", step_selection=[first, count]).reshape(count, *T.shape[1:])


def test_it_reads_as_the_plain_export_does(plugged):
    fields = {"sea": {"missing": "nan"}, "ψ": {"exact": True}}
    with ts.Writer(plugged.archive, tolerance=1e-3, fields=fields) as writer:
        writer.describe("T", dims=("y", "x"), attrs={"units": "K"})
        writer.set_coordinate("x", np.arange(50) / 7)
        for k in range(12):
            step = {
                "T": T[k],
                "dt": k / 3,
                "wet": T[k] > 2,
                "ids": np.arange(k + 1),
                "ψ": 1j**k * T[0],
            }
            writer.push(step | ({"sea": SEA[k]} if k % 3 else {}), time=k / 2)
    for flags in ([], ["--steps", "3::4", "--box", "y=1::3,x=5:45"]):
        for name, *kind in (["plain.bp"], ["view.bp", "--virtual"]):
            output = plugged.directory / name
            command("decompress", plugged.archive, output, "--overwrite", *kind, *flags)
        plain, seen = plugged.read("plain.bp"), plugged.read("view.bp")
        assert len(seen) == (3 if flags else 12)
        for expected, step in zip(plain, seen, strict=True):
            assert step.keys() == expected.keys()
            for name, values in expected.items():
                assert_allclose(step[name], values, rtol=1e-6, strict=True)
        with adios2.FileReader(str(output)) as file:
            assert file.read_attribute("units", "T") == "K"
            if flags:  # a bound on the norm does not hold for a box
                assert "T/tuckerstream_tolerance" not in file.available_attributes()
            else:
                assert file.read_attribute("tuckerstream_tolerance", "T") == 1e-3


def test_patches_read_as_level_0(tmp_path):
    archive, view = tmp_path / "run.bp", tmp_path / "view.bp"
    with ts.Writer(archive, tolerance=1e-3) as writer:
        writer.set_mesh(T.shape[1:])
        for step in T:
            writer.put_patch("T", step, (0, 0))
            writer.put_patch("T", -step[:8, :10], (4, 6), 1)
            writer.end_step()
    command("decompress", archive, view, "--virtual")
    assert_array_equal(read(view), ts.open(archive)["T"][:])


def test_python_and_cxx_read_any_step_and_box(plugged, pair, box_reader):
    archive, view = pair
    with ts.open(archive) as stored:
        expected = stored["T"][:]
    assert assert_within(T, read(view), 1e-3) > 0
    with adios2.FileReader(str(view)) as file:
        box = file.read("T", start=[15, 20], count=[10, 9], step_selection=[7, 1])
        blocks = sum(map(len, file.all_blocks_info("T")))
    assert_allclose(box, expected[7, 15:25, 20:29], rtol=1e-12)
    assert blocks == 4 * len(T)
    assert sum(part.stat().st_size for part in view.iterdir()) < 500 * blocks

    printed = plugged.start(box_reader, view, 7, 15, 20, 10, 9).finish().split()
    assert_allclose(np.array(printed, float), [*box.flat, *expected[:, 0, 0]], rtol=1e-12)


def test_the_two_may_be_moved_together_or_the_virtual_file_alone(pair, tmp_path):
    archive, view = pair
    expected = read(view)
    assert_array_equal(read(shutil.copytree(view, tmp_path / "alone.bp")), expected)
    moved = archive.parent.rename(tmp_path / "a new name, é")
    archive.parent.mkdir()
    write(archive, 2 * T)  # another run, in the old place
    assert_array_equal(read(moved / "view.bp"), expected)


def test_appended_steps_leave_it_valid_and_steps_written_again_do_not(pair):
    archive, view = pair
    expected = read(view)
    write(archive, 2 * T[:3], mode="append", resume_step=9)
    assert_array_equal(read(view, 0, 9), expected[:9])
    with pytest.raises(RuntimeError, match='step 9 of "T" is not the one'):
        read(view, 9, 1)


def flip(path, at):
    data = bytearray(path.read_bytes())
    data[at(data)] ^= 1
    path.write_bytes(data)


def damage_archive(archive, view):
    with ts.open(archive) as stored:
        payload = stored["T"].segments[0]._stored.payload
    flip(Path(payload.path), lambda data: payload.offset + payload.size // 2)


@pytest.mark.parametrize(
    ("mishap", "complaint"),
    [
        (lambda archive, view: shutil.rmtree(archive), "run.bp, which is missing"),
        (lambda archive, view: write(archive, T + 0.1, mode="overwrite"), "been replaced"),
        (lambda archive, view: write(archive, T[:, :9], mode="overwrite"), "been replaced"),
        (damage_archive, "checksum|damaged"),
        (lambda archive, view: (view / "tuckerstream.json").unlink(), "tuckerstream.json"),
        (lambda archive, view: flip(view / "data.0", lambda d: d.index(b'"T",0') + 4), "checksum"),
        (lambda archive, view: flip(view / "data.0", lambda d: d.index(b"TKV")), "damaged"),
    ],
)
def test_a_missing_replaced_or_damaged_part_is_an_error(pair, mishap, complaint):
    read(pair[1])  # what has been read before must not hide it
    mishap(*pair)
    with pytest.raises(RuntimeError, match=complaint):
        read(pair[1])


READER = """
import os, signal, sys, adios2

def total():
    with adios2.FileReader(sys.argv[1]) as file:
        return file.read("T", step_selection=[3, 2]).sum()

signal.signal(signal.SIGUSR1, lambda *_: None)
first = total()
forked = os.fork()
assert all(total() == first for _ in range(5))
if not forked:
    os._exit(0)
assert os.waitpid(forked, 0)[1] == 0
while print("pause", flush=True) or sys.stdin.readline():
    assert total() == first
"""


def test_the_child_serves_forks_outlasts_signals_and_ends_with_its_reader(plugged, pair):
    def fetcher():
        tasks = Path(f"/proc/{reader.process.pid}/task").glob("*/children")
        (child,) = (int(pid) for task in tasks for pid in task.read_text().split())
        return child

    def has_ended(pid):
        try:
            return ") Z " in Path(f"/proc/{pid}/stat").read_text()
        except OSError:
            return True

    reader = plugged.start(sys.executable, "-c", READER, pair[1]).expect("pause")
    first = fetcher()
    reader.signal(signal.SIGUSR1)
    reader.resume()
    reader.expect("pause", times=2)
    assert fetcher() == first
    os.kill(first, signal.SIGKILL)
    reader.resume()
    reader.expect("pause", times=3)
    second = fetcher()
    reader.process.kill()
    until(lambda: has_ended(second))


@pytest.mark.parametrize("python", ["/no/such/python", "/bin/false"])
def test_a_broken_python_is_named(plugged, pair, python):
    plugged.environment["TUCKERSTREAM_PYTHON"] = python
    said = plugged.reader(pair[1]).finish(1)
    assert python in said
    assert "set TUCKERSTREAM_PYTHON" in said


def test_mistakes_are_refused(pair):
    archive, view = pair
    assert "not netcdf" in refusal("decompress", archive, view.with_suffix(".nc"), "--virtual")
    assert "inside the archive" in refusal("decompress", archive, archive / "v.bp", "--virtual")
    assert "not allowed with" in refusal("decompress", archive, view, "--virtual", "--factors")
