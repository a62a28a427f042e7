"""How the library finds its Python, and what it says when it cannot."""

import shutil
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from support.hosts import assert_stored, run
from tuckerstream import installation

ERR_ENVIRONMENT = "5 "
VERSION = sysconfig.get_python_version()


@pytest.fixture
def attempt(program):
    """The status and message of `tks_open`, in a solver that then ignores them."""

    def attempt(**variables):
        done = run(program("lifecycle.c"), "carry_on_regardless", **variables)
        assert done.stdout.partition(" ")[2].strip() in done.stderr
        return done.stdout

    return attempt


def test_stray_settings_and_files_do_no_harm(attempt, tmp_path):
    for name in ("numpy.py", "tuckerstream.py", "os.py", "sitecustomize.py"):
        Path(name).write_text("raise SystemExit(3)")
    stray = {"PYTHONHOME": "/nowhere", "PYTHONPATH": f":.:{tmp_path}", "PYTHONWARNINGS": "error"}
    assert attempt(**stray, PYTHONIOENCODING="nonsense", LC_ALL="nonsense") == "0 \n"
    assert_stored("a.bp")


def test_debug_traces_the_choice(program):
    trace = run(program("lifecycle.c"), "plain", TUCKERSTREAM_DEBUG=1).stderr
    assert f"running in {sys.prefix}/bin/python" in trace and f"libpython{VERSION}" in trace


def test_the_override_may_be_a_name_on_the_path(attempt):
    python = Path(sys.executable)
    assert attempt(TUCKERSTREAM_PYTHON=python.name, PATH=f"/nowhere:{python.parent}") == "0 \n"
    assert_stored("a.bp")


def test_a_python_that_the_host_links_but_has_not_started_is_used(program):
    libpython = Path(*sysconfig.get_config_vars("LIBDIR", "INSTSONAME"))
    done = run(program("lifecycle.c"), "plain", LD_PRELOAD=libpython, TUCKERSTREAM_DEBUG=1)
    assert "the host has Python" in done.stderr
    assert_stored("a.bp")


def test_a_missing_interpreter_is_named(attempt):
    said = attempt(TUCKERSTREAM_PYTHON="/nowhere/python")
    assert said.startswith(ERR_ENVIRONMENT + "TUCKERSTREAM_PYTHON is /nowhere/python")


def test_an_environment_without_the_package_is_named(attempt, tmp_path):
    venv.create("empty env", symlinks=False)
    said = attempt(TUCKERSTREAM_PYTHON="empty env/bin/python")
    assert said.startswith(f"{ERR_ENVIRONMENT}the Python interpreter {tmp_path}/empty env/bin/")
    assert "No module named 'tuckerstream'" in said and "pip" in said
    assert not Path("a.bp").exists()


def test_a_broken_numpy_is_named(attempt):
    venv.create("env", symlinks=True)
    site = Path("env/lib", f"python{VERSION}", "site-packages")
    (site / "numpy.py").write_text("raise ImportError('built for another machine')")
    (site / "real.pth").write_text(
        f"import site; site.addsitedir({sysconfig.get_path('platlib')!r})"
    )
    said = attempt(TUCKERSTREAM_PYTHON="env/bin/python")
    assert said.startswith(ERR_ENVIRONMENT) and "built for another machine" in said


def test_an_interpreter_without_a_shared_library_is_named(attempt, tmp_path):
    (tmp_path / "bin").mkdir()
    python = shutil.copy(sys.executable, tmp_path / "bin")
    said = attempt(TUCKERSTREAM_PYTHON=python)
    assert said.startswith(ERR_ENVIRONMENT) and python in said
    assert f"apt-get install libpython{VERSION}" in said and "--enable-shared" in said
    assert f"conda install libpython={VERSION}" in said


def test_an_interpreter_that_cannot_start_is_an_error_and_no_abort(attempt, tmp_path):
    venv.create("env", symlinks=True)
    Path("env/bin/python._pth").write_text("nowhere\n")  # replaces the standard library's path
    said = attempt(TUCKERSTREAM_PYTHON="env/bin/python")
    assert said.startswith(
        f"{ERR_ENVIRONMENT}the Python interpreter {tmp_path}/env/bin/python does"
    )


@pytest.mark.parametrize(
    ("is_environment", "words"), [(True, "bin/python is missing"), (False, "where pip put it")]
)
def test_a_library_cut_off_from_its_environment_says_so(attempt, tmp_path, is_environment, words):
    directory = tmp_path / f"env/lib/python{VERSION}/site-packages/tuckerstream/lib"
    directory.mkdir(parents=True)
    copy = shutil.copy(installation.library(), directory)
    if is_environment:
        Path("env/pyvenv.cfg").touch()
    said = attempt(LD_PRELOAD=copy)
    assert said.startswith(ERR_ENVIRONMENT) and words in said
