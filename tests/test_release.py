"""Beside the first release, which is built from this repository's history."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tuckerstream as ts
from support import archives, compilers, frozen_archive, hosts
from tuckerstream import installation

pytestmark = [pytest.mark.soak, pytest.mark.timeout(1200)]

ROOT = Path(__file__).parents[1]
RELEASE = "be069b7"


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """Its sources, with the installed package in `packages`. The dependencies are ours."""
    tree = tmp_path_factory.mktemp("release")
    packed = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if packed.returncode:
        pytest.skip(f"needs commit {RELEASE}: git fetch --unshallow")
    subprocess.run(["tar", "-x", "-C", tree], input=packed.stdout, check=True)
    install = ["-m", "pip", "install", "--no-deps", "--target", tree / "packages", tree]
    subprocess.run([sys.executable, *install], check=True)
    return tree


@pytest.fixture(autouse=True)
def _in_own_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_python(release, code, *arguments, status=0):
    command = [sys.executable, "-c", f"import sys, tuckerstream as ts; {code}", *arguments]
    return hosts.run(*command, status=status, PYTHONPATH=release / "packages")


def assert_refuses(release, path):
    for use in ("ts.open(sys.argv[1])", "ts.Writer(sys.argv[1], tolerance=0.1, mode='append')"):
        assert "has format version 3" in run_python(release, use, path, status=1).stderr


def test_it_refuses_a_new_archive_whether_open_or_closed(release):
    with ts.Writer("run.bp", tolerance=archives.TOLERANCE) as writer:
        archives.push(writer, 3)
        writer.flush()
        shutil.copytree("run.bp", "killed.bp")
    for path in ("run.bp", "killed.bp"):
        assert_refuses(release, path)
        archives.assert_holds(ts.open(path), [0] * 3)


def test_it_refuses_its_own_archive_once_that_has_been_appended_to(release):
    path = shutil.copytree(frozen_archive.PATH, "run.bp")
    run_python(release, "ts.open(sys.argv[1])['smooth'][:]", path)
    with ts.Writer(path, fields=frozen_archive.FIELDS, mode="append") as writer:
        writer.push(frozen_archive.originals(frozen_archive.STEPS), 100.0)
    assert_refuses(release, path)


@pytest.mark.parametrize(
    ("language", "source", "tasks"),
    [("c", "lifecycle.c", ["plain"]), ("fortran", "calls.f90", ["write", "read"])],
)
def test_its_binaries_run_with_this_library(release, language, source, tasks):
    """They are linked without a run path, so that the library can be swapped, as by an upgrade."""
    old = release / "packages/tuckerstream"
    module = [old / "include/tuckerstream.f90"] if language == "fortran" else []
    sources = [*module, release / "tests/abi/programs" / source]
    flags = [f"-I{old}/include", f"-L{old}/lib", "-ltuckerstream", "-lm", "-pthread"]
    subprocess.run([compilers.require(language), *sources, *flags, "-o", "host"], check=True)
    for task in tasks:
        hosts.run("./host", task, LD_LIBRARY_PATH=installation.library().parent)
    hosts.assert_stored("a.bp")
    assert_refuses(release, "a.bp")
