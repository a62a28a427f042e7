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
def plugin(cmake, tmp_path_factory):
    """The operator's directory, built and found by the documented commands."""
    directory = tmp_path_factory.mktemp("plugin")
    environment = os.environ | {"TUCKERSTREAM_PLUGIN_DIR": str(directory)}
    environment["CXXFLAGS"] = "-Werror"
    config = (sys.executable, "-m", "tuckerstream", "config")
    _run(*config, "--build-plugin", env=environment)
    return Path(_run(*config, "--plugin-dir", env=environment).strip())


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


@pytest.fixture(scope="session")
def exotic(tmp_path_factory):
    flags = [f"-isystem{WHEEL}/include", f"-L{WHEEL}", "-ladios2_cxx", f"-Wl,-rpath,{WHEEL}"]
    flags.append(f"-Wl,-rpath-link,{WHEEL}.libs")
    source = streams.PROGRAMS / "exotic.cpp"
    return compilers.build(source, tmp_path_factory.mktemp("exotic"), flags=flags, link=False)
