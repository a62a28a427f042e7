"""Installing as a new user would: into a new environment, with the checkout gone afterwards.

These fetch the dependencies with pip, and most compile the package, so they take minutes.
"""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pytest

import tuckerstream as ts
from support import compilers, conda, hosts
from support.bound import assert_within

pytestmark = [pytest.mark.soak, pytest.mark.timeout(1200)]

ROOT = Path(__file__).parents[1]
DEBIAN_PYTHON = "/usr/bin/python3"

FORTRAN_PROJECT = """
cmake_minimum_required(VERSION 3.18)
project(solver Fortran)
find_package(tuckerstream 0.1 REQUIRED)
add_executable(heat heat.f90)
target_link_libraries(heat tuckerstream::fortran)
install(TARGETS heat)
"""


def run(*command, cwd=None, **variables):
    outer = ("PYTHON", "MAKE", "ARGS")  # settings of the `make` that runs these tests
    environment = {k: v for k, v in os.environ.items() if not k.startswith(outer)}
    environment |= {name: str(value) for name, value in variables.items()}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}:\n{done.stdout[-4000:]}\n{done.stderr[-4000:]}"
    return done.stdout.rstrip("\n")


def clone(directory):
    """A repository with the files as they are now, committed or not."""
    for name in run("git", "ls-files", "-z", "-co", "--exclude-standard", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, directory / name)
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for command in (("init",), ("add", "."), (*identity, "commit", "-m", "Snapshot")):
        run("git", *command, cwd=directory)
    return directory


def install(python, directory, requirement):
    """Returns the new environment's `tuckerstream` command."""
    run(python, "-m", "venv", directory)
    run(directory / "bin/python", "-m", "pip", "install", requirement)
    return directory / "bin/tuckerstream"


def debian_python():
    probe = [DEBIAN_PYTHON, "-c", "import ensurepip, sys; print(*sys.version_info[:2], sep='.')"]
    found = os.path.exists(DEBIAN_PYTHON) and subprocess.run(probe, capture_output=True).stdout
    if found != f"{sysconfig.get_python_version()}\n".encode():
        pytest.skip(f"needs {DEBIAN_PYTHON} of this version: apt-get install python3-{{dev,venv}}")
    return DEBIAN_PYTHON


def assert_solves(program, directory):
    hosts.run(program, directory / "heat.bp")
    assert ts.open(directory / "heat.bp")["T"].shape == (200, 128, 192)
    shutil.rmtree(directory / "heat.bp")


def assert_usable(command, directory):
    """The demo runs, and solvers build through CMake, pkg-config and `config`."""
    compilers.require("fortran")
    demo = run(command, "demo", cwd=directory)
    assert re.findall(r"(?m)^(\w+) +\d+ ", demo) == ["C", "Fortran", "Python", "Adaptive"]

    project = directory / "solver"
    project.mkdir()
    shutil.copy(compilers.EXAMPLES / "fortran/heat.f90", project)
    shutil.copy(compilers.EXAMPLES / "c/heat.c", project)
    (project / "CMakeLists.txt").write_text(FORTRAN_PROJECT)
    found = f"-Dtuckerstream_DIR={run(command, 'config', '--cmake-dir')}"
    run("cmake", "-Bbuild", found, "-DCMAKE_BUILD_TYPE=Release", cwd=project)
    run("cmake", "--build", "build", cwd=project)
    run("cmake", "--install", "build", "--prefix", "installed", cwd=project)
    assert_solves(project / "installed/bin/heat", directory)

    search = run(command, "config", "--pkgconfig-dir")
    for flags in (
        run("pkg-config", "--cflags", "--libs", "tuckerstream", PKG_CONFIG_PATH=search),
        run(command, "config", "--cflags", "--libs"),
    ):
        run("sh", "-c", f"cc -O2 heat.c {flags} -lm -o heat", cwd=project)
        assert_solves(project / "heat", directory)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    directory = tmp_path_factory.mktemp("wheel")
    checkout = clone(directory / "checkout")
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", directory, checkout)
    shutil.rmtree(checkout)
    return next(directory.glob("*.whl"))


def test_a_wheel_works_from_a_path_with_a_space(wheel, tmp_path):
    assert_usable(install(sys.executable, tmp_path / "my env", wheel), tmp_path)


def test_a_wheel_works_with_another_python_than_built_it(wheel, tmp_path):
    assert_usable(install(debian_python(), tmp_path / "env", wheel), tmp_path)


def test_a_wheel_works_outside_any_environment(wheel, tmp_path):
    run(sys.executable, "-m", "pip", "install", "--target", tmp_path / "packages", wheel)
    package = tmp_path / "packages/tuckerstream"
    link = [f"-L{package}/lib", f"-Wl,-rpath,{package}/lib", "-ltuckerstream", "-lm"]
    source = compilers.EXAMPLES / "c/heat.c"
    run("cc", "-O2", f"-I{package}/include", source, *link, "-o", tmp_path / "heat")
    assert_solves(tmp_path / "heat", tmp_path)


def test_the_sdist_builds_with_debians_python(tmp_path):
    checkout = clone(tmp_path / "checkout")
    run(sys.executable, "-m", "build", "--sdist", "--outdir", tmp_path, checkout)
    shutil.rmtree(checkout)
    command = install(debian_python(), tmp_path / "env", next(tmp_path.glob("*.tar.gz")))
    assert_usable(command, tmp_path)


def test_a_c_solver_runs_on_the_newest_python_that_the_dependencies_allow(tmp_path):
    """That is the newest for which all of them have wheels."""
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    download = [sys.executable, "-m", "pip", "download", "--only-binary=:all:", "-d", tmp_path]
    newest = next(
        version
        for version in conda.python_versions()
        if not subprocess.run([*download, "--python-version", version, *wanted]).returncode
    )
    print(f"Python {newest}")
    assert int(newest.split(".")[1]) >= sys.version_info.minor
    prefix = conda.create(tmp_path / "conda", f"python={newest}", f"libpython={newest}")
    command = install(prefix / "bin/python", tmp_path / "env", clone(tmp_path / "checkout"))
    flags = run(command, "config", "--cflags", "--libs")
    run("sh", "-c", f"cc -O2 '{compilers.EXAMPLES}/c/heat.c' {flags} -lm -o heat", cwd=tmp_path)

    solver = tmp_path / "heat"
    assert hosts.run(solver, tmp_path / "a.bp").stderr == ""
    exact = {"TUCKERSTREAM_OPTIONS": "exact", "TUCKERSTREAM_DEBUG": 1}
    assert f"libpython{newest}" in hosts.run(solver, tmp_path / "exact.bp", **exact).stderr
    assert_within(ts.open(tmp_path / "exact.bp")["T"][:], ts.open(tmp_path / "a.bp")["T"][:], 1e-3)
    run(command, "verify", tmp_path / "a.bp")


def test_a_git_url_installs(tmp_path):
    checkout = clone(tmp_path / "checkout")
    command = install(sys.executable, tmp_path / "env", f"git+{checkout.as_uri()}")
    shutil.rmtree(checkout)
    assert_usable(command, tmp_path)


def test_the_readmes_commands_work_without_fortran_mpi_or_cmake(tmp_path):
    tools = tmp_path / "tools"
    tools.mkdir()
    for tool in Path("/usr/bin").iterdir():
        if not re.search(r"fortran|f95|^mpi|^orte|hydra|^cmake|^ninja", tool.name):
            (tools / tool.name).symlink_to(tool)
    checkout = clone(tmp_path / "my checkout")
    make = ("make", f"PYTHON={sys.executable}")

    demo = run(*make, "demo", cwd=checkout, PATH=tools)
    assert re.findall(r"(?m)^(\w+) +\d+ ", demo) == ["C", "Python", "Adaptive"]
    assert "apt-get install gfortran" in demo

    some = "ARGS=tests/abi/test_cpp.py tests/abi/test_fortran.py tests/abi/test_mpi.py"
    tests = run(*make, "test", some, cwd=checkout, PATH=tools)
    assert "apt-get install gfortran" in tests and "apt-get install openmpi-bin" in tests
