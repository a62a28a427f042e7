"""The process in which ADIOS2 runs: how it is found, what ends it, and what it holds."""

import os
import signal
import sys
import zlib
from pathlib import Path

import numpy as np
import psutil
import pytest

import tuckerstream as ts
from support import archives
from tuckerstream import store
from tuckerstream.store import worker


def worker_of(path):
    [child] = [c for c in psutil.Process().children() if str(path) in " ".join(c.cmdline())]
    return child


def test_no_catchable_signal_ends_the_worker(tmp_path):
    path = tmp_path / "run.bp"
    with ts.Writer(path, tolerance=archives.TOLERANCE) as writer:
        child = worker_of(path)
        for number in signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}:
            child.send_signal(number)
        archives.push(writer, 8)
        writer.flush()
    archives.assert_holds(ts.open(path), [0] * 8)
    assert not child.is_running()


def test_the_worker_keeps_none_of_the_solvers_files_open(tmp_path):
    with open(tmp_path / "solver.log", "w") as log:
        os.set_inheritable(log.fileno(), True)
        with archives.parts(tmp_path / "run.bp"):
            held = [file.path for file in worker_of(tmp_path / "run.bp").open_files()]
    assert held and log.name not in held


@pytest.mark.parametrize("packages", ["lib", "lib64"])
def test_a_modules_adios2_is_found_in_lib64(tmp_path, monkeypatch, packages):
    library = Path(worker.find_library())
    prefix = tmp_path / "adios2"
    package = prefix / packages / "python3.11" / "site-packages" / "adios2"
    package.mkdir(parents=True)
    (package / "__init__.py").touch()
    (prefix / "lib64").mkdir(exist_ok=True)
    for file in library.parent.glob("libadios2*"):
        (prefix / "lib64" / file.name).symlink_to(file)
    (prefix / "adios2.libs").symlink_to(library.parents[1] / "adios2.libs")
    monkeypatch.delitem(sys.modules, "adios2", raising=False)
    monkeypatch.syspath_prepend(package.parent)
    assert worker.find_library() == str(prefix / "lib64" / library.name)
    archives.assert_holds(ts.open(archives.write(tmp_path / "run.bp", 2)), [0, 0])


@pytest.mark.parametrize("size", [50_000_001, pytest.param(2**31 + 1001, marks=pytest.mark.soak)])
def test_a_large_payload_passes_through_a_small_worker(tmp_path, size):
    path = tmp_path / "run.bp"
    payload = (bytes(range(251)) * (size // 251 + 1))[:size]
    checksum = zlib.crc32(payload)
    with archives.parts(path) as [part]:
        part.write([archives.definition("u", np.zeros((1, 3))), archives.listing("u", [0])])
        part.write([store.SegmentRecord("u", (0,), (3,), (0,), (3,), (), 0, payload, None)])
        status = Path(f"/proc/{worker_of(path).pid}/status").read_text()
        part.close(1)
    del payload
    assert int(status.partition("VmHWM:")[2].split()[0]) < 30_000  # kB
    catalog = store.read_catalog(str(path))
    assert zlib.crc32(catalog.fields["u"].segments[0].payload.read()) == checksum
    assert worker.check_container(*catalog.containers.popitem()) is None
