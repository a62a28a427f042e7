import fcntl
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support import compilers, streams
from support.plugin import WHEEL


def _run(*command, **keywords):
    done = subprocess.run(command, capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def site(tmp_path):
    site = streams.Site(tmp_path)
    yield site
    site.close()


@pytest.fixture(scope="session")
def cmake():
    compilers.require("c++")
    return shutil.which("cmake") or pytest.skip("needs CMake: pip install cmake")


@pytest.fixture(scope="session")
def build_plugin(cmake, tmp_path_factory):
    """Runs the documented command, once for each ADIOS2 among all of pytest's workers."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    settings = {"TUCKERSTREAM_PLUGIN_DIR": str(shared / "plugin"), "CXXFLAGS": "-Werror"}

    def build(*prefix):
        with open(shared / "plugin.lock", "a+") as record:
            fcntl.flock(record, fcntl.LOCK_EX)
            record.seek(0)
            if f"{prefix}\n" not in record.readlines():
                command = (sys.executable, "-m", "tuckerstream", "config", "--build-plugin")
                printed = _run(*command, *prefix, env=os.environ | settings)
                assert Path(printed.strip()) == shared / "plugin"
                record.write(f"{prefix}\n")
        return shared / "plugin"

    return build


@pytest.fixture(scope="session")
def plugin(build_plugin):
    """The operator's directory."""
    return build_plugin()


@pytest.fixture
def plugged(site, plugin):
    """A site whose jobs find the operator."""
    site.environment["ADIOS2_PLUGIN_PATH"] = str(plugin)
    return site


@pytest.fixture(scope="session")
def solver(cmake, tmp_path_factory):
    """The example, built by its own CMake project."""
    build = tmp_path_factory.mktemp("solver")
    flags = "-DCMAKE_CXX_FLAGS=-O1 -Wall -Wextra -Werror"
    _run(cmake, "-S", streams.EXAMPLE, "-B", build, f"-DADIOS2_DIR={WHEEL}/cmake/adios2", flags)
    _run(cmake, "--build", build)
    return build / "solver"


def _adios2_program(name, tmp_path_factory):
    flags = [f"-isystem{WHEEL}/include", f"-L{WHEEL}", "-ladios2_cxx", f"-Wl,-rpath,{WHEEL}"]
    flags.append(f"-Wl,-rpath-link,{WHEEL}.libs")
    source = streams.PROGRAMS / f"{name}.cpp"
    return compilers.build(source, tmp_path_factory.mktemp(name), flags=flags, link=False)


@pytest.fixture(scope="session")
def exotic(tmp_path_factory):
    return _adios2_program("exotic", tmp_path_factory)


@pytest.fixture(scope="session")
def box_reader(tmp_path_factory):
    return _adios2_program("box_reader", tmp_path_factory)
