"""An archive reads the same from a zip, a tar or a URL, for little more than the bytes it needs."""

import json
import multiprocessing
import os
import pickle
import shutil
import sys
import tarfile
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import tuckerstream as ts
from support import archives, web
from tuckerstream import cli
from tuckerstream.store import packed, remote

FROZEN = os.path.join(os.path.dirname(__file__), "..", "archive")
RUNS = [0] * 5 + [1] * 5
DATA = np.random.default_rng(0).normal(size=(24, 128, 96))
FIELD = archives.definition("u", DATA)
BLOCKS = [np.s_[y : y + 32, 0:96] for y in range(0, 128, 32)]


def pack(directory, file, method=zipfile.ZIP_STORED, prefix=None):
    prefix = f"{directory.name}/" if prefix is None else prefix
    if file.suffix == ".tar":
        with tarfile.open(file, "a") as tar:
            tar.add(directory, prefix)
    else:
        with zipfile.ZipFile(file, "a", method) as package:
            for path in sorted(directory.rglob("*")):
                package.write(path, f"{prefix}{path.relative_to(directory)}")
    return file


@pytest.fixture(scope="module")
def shelf(tmp_path_factory):
    """run.bp has a restart that was killed. large.bp has two writers, and 24 segments of 18 kB."""
    shelf, live = tmp_path_factory.mktemp("shelf"), tmp_path_factory.mktemp("live") / "run.bp"
    options = {"tolerance": archives.TOLERANCE, "mode": "append", "resume_step": 5}
    with ts.Writer(archives.write(live, 7), **options) as writer:
        archives.push(writer, 10, 1)
        writer.flush()
        shutil.copytree(live, shelf / "run.bp")
    with archives.parts(shelf / "large.bp", 2) as parts:
        parts[0].write([archives.listing("u", range(24))])
        for index, part in enumerate(parts):
            part.write([FIELD])
            for first in range(0, 24, 4):
                for block in BLOCKS[index::2]:
                    part.write(archives.segments(FIELD, DATA, range(first, first + 4), block))
            part.close(24)
    for name in ("run", "large"):
        pack(shelf / f"{name}.bp", shelf / f"{name}.tar")
        pack(shelf / f"{name}.bp", shelf / f"{name}.zip")
        pack(shelf / f"{name}.bp", shelf / f"{name}-deflated.zip", zipfile.ZIP_DEFLATED)
    shutil.copy(shelf / "run.zip", shelf / "download")
    return shelf


@pytest.fixture
def site(shelf, monkeypatch):
    monkeypatch.setattr(remote, "_PAUSES", (0, 0))
    with web.serving(shelf) as site:
        yield site


PLACES = ["{}/run.zip", "{}/run-deflated.zip", "{}/run.tar", "{}/run.tar/run.bp", "{}/download"]
URLS = ["{url}/run.bp", "{url}/run.bp/?token=1", "{url}/run.zip/run.bp?token=1", "file://{}/run.bp"]
URLS += ["zip://run.bp::{}/run.zip"]


@pytest.mark.parametrize("place", [*PLACES, *(p.replace("{}", "{url}") for p in PLACES), *URLS])
def test_it_reads_as_the_directory_does(shelf, site, place):
    archive = ts.open(place.format(shelf, url=site.url))
    archives.assert_holds(pickle.loads(pickle.dumps(archive)), RUNS)
    assert archive.check() == ()
    assert archive.nbytes == ts.open(shelf / "run.bp").nbytes
    assert all(path.endswith("?token=1") == ("?" in place) for path, _ in site.log)


@pytest.mark.parametrize("version", [1, 2])
def test_earlier_formats_are_read_from_a_server_too(tmp_path, version):
    local = ts.open(shutil.copytree(f"{FROZEN}/frozen-{version}.bp", tmp_path / "a b.bp"))
    with web.serving(tmp_path) as site:
        served = ts.open(f"{site.url}/a b.bp")
        assert list(served) == list(local)
        for name, field in local.items():
            for mine, theirs in zip(served[name], field, strict=True):
                assert mine.tobytes() == theirs.tobytes()


@pytest.mark.parametrize("name", ["run.zip", "run.tar"])
@pytest.mark.parametrize("prefix", ["", "./", "home/me/my run.bp/", "größe/" + "long/" * 30])
def test_the_archive_may_lie_anywhere_in_the_file(shelf, tmp_path, name, prefix):
    file = pack(shelf / "run.bp", tmp_path / name, prefix=prefix)
    (junk := tmp_path / "__MACOSX").mkdir()
    (junk / "._tks.0.0.commit").write_text("as macOS adds")
    archives.assert_holds(ts.open(pack(junk, file)), RUNS)


def test_one_of_several_archives_is_named_in_the_path(shelf, tmp_path):
    file = pack(shelf / "large.bp", pack(shelf / "run.bp", tmp_path / "both.zip"))
    for path in (file, file / "other.bp"):
        with pytest.raises(ts.StorageError, match=r"both\.zip/run\.bp: large\.bp, run\.bp"):
            ts.open(path)
    archives.assert_holds(ts.open(file / "run.bp"), RUNS)


def test_what_cannot_be_read_in_place_says_why(shelf, tmp_path, capsys):
    (tmp_path / "notes").mkdir()
    for file, message in [
        (shutil.make_archive(tmp_path / "a", "gztar", shelf, "run.bp"), "gzip -d"),
        (pack(shelf / "run.bp", tmp_path / "b.zip", zipfile.ZIP_BZIP2), "zip -0"),
        (pack(tmp_path / "notes", tmp_path / "c.zip"), "holds no tuckerstream archive"),
    ]:
        with pytest.raises(ts.StorageError, match=message):
            ts.open(file)
        assert cli.main(["info", str(file)]) == 2
        assert message in capsys.readouterr().err


@pytest.mark.parametrize("name", ["run.zip", "run.tar"])
def test_a_file_that_was_cut_short_is_refused(shelf, tmp_path, name):
    data = (shelf / name).read_bytes().rstrip(b"\0")
    for size in range(512, len(data) - 22, 256):
        (tmp_path / name).write_bytes(data[:size])
        with pytest.raises(ts.DamagedError, match="cut short or damaged"):
            ts.open(tmp_path / name)


@pytest.mark.parametrize("name", ["run.zip", "run-deflated.zip", "run.tar"])
def test_a_flipped_byte_gives_right_numbers_or_one_of_our_errors(shelf, tmp_path, name):
    data, right = (shelf / name).read_bytes(), ts.open(shelf / "run.bp")["T"][:]
    refused = 0
    for at in range(0, len(data), len(data) // 60):
        (tmp_path / name).write_bytes(data[:at] + bytes([data[at] ^ 0xFF]) + data[at + 1 :])
        try:
            with warnings.catch_warnings(action="error"):
                assert (ts.open(tmp_path / name)["T"][:] == right).all()
        except (ts.StorageError, RuntimeWarning):
            refused += 1
    assert refused


def test_a_deflated_member_is_not_inflated_from_its_start_for_each_read(shelf, site, monkeypatch):
    monkeypatch.setattr(packed, "_CHUNK", 4096)
    monkeypatch.setattr(remote, "_KEPT_BYTES", 0)
    monkeypatch.setattr(remote, "_MOST_AHEAD", 4096)
    field = ts.open(f"{site.url}/large-deflated.zip")["u"]
    site.traffic()
    np.testing.assert_array_equal(field[17, 40:50], ts.open(shelf / "large.bp")["u"][17, 40:50])
    assert site.traffic()[1] < 2 * field.nbytes / 24


@pytest.mark.parametrize("name", ["large.bp", "large.zip", "large.tar"])
def test_a_box_of_one_step_fetches_the_index_and_its_own_segments(shelf, site, name):
    local = ts.open(shelf / "large.bp")["u"]
    touched = [s for s in local.segments if 13 in s.steps and s.block[0].start in (32, 64)]
    field = ts.open(f"{site.url}/{name}")["u"]
    requests, opening = site.traffic()
    assert requests <= 12 and opening < (1 << 16 if "tar" in name else 1 << 15)
    np.testing.assert_array_equal(field[13, 60:70, 5:9], local[13, 60:70, 5:9])
    requests, reading = site.traffic()
    assert len(touched) == 2 and requests <= 4
    assert reading <= 1.05 * sum(segment.nbytes for segment in touched)
    field[14, 60:70]
    assert site.traffic() == (0, 0)


def test_a_server_without_ranges_sends_each_file_once(shelf, site, monkeypatch):
    site.ranges = False
    np.testing.assert_allclose(ts.open(f"{site.url}/large.bp")["u"][:], DATA, atol=0.01)
    assert site.traffic()[1] < ts.open(shelf / "large.bp").nbytes
    monkeypatch.setattr(remote, "_WHOLE_BYTES", 10_000)
    with pytest.raises(ts.StorageError, match="sends only whole files"):
        ts.open(f"{site.url}/large.zip")


def test_a_store_that_forbids_the_files_that_it_lacks_is_read(site):
    site.absent = 403
    archives.assert_holds(ts.open(f"{site.url}/run.bp"), RUNS)


FAULTS = {
    500: "answers 500",
    401: "answers 401",
    403: "answers 403",
    "cut": "cut short",
    "short": "were asked for",
    "shifted": "were asked for",
    "hang up": "disconnected",
    "silent": "does not answer",
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failing_server_is_an_error_and_never_a_shorter_archive(site, fault, monkeypatch):
    field = ts.open(f"{site.url}/large.bp")["u"]
    monkeypatch.setattr(remote, "_SILENCE", 0.3 if fault == "silent" else 30)
    site.fault = lambda path: fault if "tks.1." in path or "large" in path else None
    for use in (lambda: field[13], lambda: ts.open(f"{site.url}/run.bp")):
        with pytest.raises(ts.StorageError, match=f"cannot read {site.url}.*{FAULTS[fault]}") as e:
            use()
        assert not isinstance(e.value, ts.DamagedError)
    site.fault = lambda path: None
    monkeypatch.setattr(remote, "_SILENCE", 30)
    np.testing.assert_allclose(field[13], DATA[13], atol=0.01)


def test_a_passing_failure_is_overcome(site):
    faults = iter([503, "cut", None] * 100)
    site.fault = lambda path: next(faults)
    archives.assert_holds(ts.open(f"{site.url}/run.bp"), RUNS)


def test_wrong_bytes_fail_their_checksum(site):
    field = ts.open(f"{site.url}/large.bp")["u"]
    site.fault = lambda path: "zeros"
    with pytest.raises(ts.DamagedError, match="checksum"):
        field[13]
    site.fault = lambda path: None
    np.testing.assert_allclose(field[13], DATA[13], atol=0.01)


@pytest.mark.parametrize(("name", "fault"), [("no.bp", None), ("no.zip", None), ("run.bp", "page")])
def test_a_url_without_an_archive_says_so(site, name, fault):
    site.fault = lambda path: fault
    with pytest.raises(ts.PathNotFoundError, match=f"no archive at {site.url}/{name}"):
        ts.open(f"{site.url}/{name}")


def test_a_server_that_is_gone_is_an_error(site):
    site.shutdown()
    site.server_close()
    with pytest.raises(ts.StorageError, match=f"cannot read {site.url}"):
        ts.open(f"{site.url}/run.bp")


def test_a_part_that_the_server_lacks_is_named(site):
    site.fault = lambda path: 404 if "tks.0.1." in path or "tks.1.0." in path else None
    with pytest.warns(RuntimeWarning, match=r"tks\.0\.1\.commit and .* are missing"):
        ts.open(f"{site.url}/large.bp")
    with pytest.raises(ts.DamagedError, match=r"tks\.1\.0\.commit .* are lost"):
        ts.open(f"{site.url}/run.bp")


def test_a_served_archive_may_be_running(tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "_LEAST_BYTES", 16)  # so that opening does not fetch the journal
    with web.serving(tmp_path) as site:
        with ts.Writer(tmp_path / "run.bp", tolerance=archives.TOLERANCE) as writer:
            archives.push(writer, 3)
            writer.flush()
            archive = pickle.loads(pickle.dumps(ts.open(f"{site.url}/run.bp")))
            archives.push(writer, 6)
        archives.assert_holds(archive, [0] * 3)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("place", ["{url}/large.bp", "{}/large-deflated.zip"])
def test_threads_and_forked_workers_share_an_archive(shelf, site, place):
    field = ts.open(place.format(shelf, url=site.url), cache_bytes=0)["u"]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(field.__getitem__, range(24))), DATA, atol=0.01)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        read = pool.apply_async(field.__getitem__, [13]).get(60)
    np.testing.assert_array_equal(read, field[13])


@pytest.mark.parametrize("place", ["{}/large.zip", "{url}/large.bp"])
def test_xarray_and_the_commands_read_it(shelf, site, tmp_path, place, capsys):
    place, right = place.format(shelf, url=site.url), ts.open(shelf / "large.bp")["u"]
    np.testing.assert_array_equal(xr.open_dataset(place, engine="tuckerstream")["u"][3], right[3])
    assert cli.main(["info", "--json", place]) == 0
    assert json.loads(capsys.readouterr().out)["steps"] == 24
    assert cli.main(["verify", place]) == 0
    assert cli.main(["decompress", place, str(tmp_path / "u.npy"), "--steps", "2:4"]) == 0
    np.testing.assert_array_equal(np.load(tmp_path / "u.npy"), right[2:4])
    assert cli.main(["copy", place, str(tmp_path / "copy.bp"), "--steps", "2:4"]) == 0
    np.testing.assert_array_equal(ts.open(tmp_path / "copy.bp")["u"][:], right[2:4])


def test_only_a_url_needs_fsspec(shelf, site, monkeypatch):
    monkeypatch.setitem(sys.modules, "fsspec", None)
    archives.assert_holds(ts.open(shelf / "run.zip"), RUNS)
    with pytest.raises(ts.MissingDependencyError, match=r"tuckerstream\[remote\]"):
        ts.open(f"{site.url}/run.bp")


def test_neither_a_url_nor_a_zip_is_written_to(shelf, site, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ts.InputError, match="is a URL"):
        archives.write(f"{site.url}/run.bp", 1, mode="append")
    with pytest.raises(ts.PathExistsError, match="leaves it alone"):
        archives.write(shelf / "run.zip", 1, mode="append")
    assert not os.listdir(tmp_path) and not site.log
