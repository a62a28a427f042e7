"""The host's process is left as it was found."""

import importlib.metadata
import re
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import adios2
import numpy as np
import pytest

import tuckerstream as ts
from support import compilers
from support.bound import assert_within
from support.hosts import assert_stored, field, paused, run
from tuckerstream import installation


@pytest.mark.parametrize("scenario", ["defaults", "own_settings"])
def test_signals_locale_environment_and_arithmetic_are_unchanged(program, scenario):
    run(program("state.c"), scenario, LANG="C.UTF-8")
    assert_stored("a.bp")
    with ts.open("a.bp") as archive:  # subnormal numbers, which the host would flush to zero
        assert_within([[1e-310, 3e-310, 2e-310]] * 6, archive["tiny"][:], 1e-4)


def test_our_threads_take_no_signals_and_adios2_and_mpi_stay_outside(program):
    with paused(program("state.c"), "linger") as solver:
        process = Path("/proc", str(solver.pid))
        loaded = (process / "maps").read_text()
        ours = [task for task in (process / "task").iterdir() if task.name != str(solver.pid)]
        masks = [int((t / "status").read_text().split("SigBlk:")[1].split()[0], 16) for t in ours]
    assert "libpython" in loaded and "libadios2" not in loaded and "libmpi" not in loaded
    assert masks  # a BLAS pool, which blocks nothing, would be among them
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM, signal.SIGUSR1):
        assert all(mask >> (number - 1) & 1 for mask in masks), number


def test_a_host_keeps_its_blas_and_openmp_to_itself(program):
    probe = [compilers.require("c"), "-print-file-name=libopenblas.so"]
    if not subprocess.check_output(probe).startswith(b"/"):
        pytest.skip("needs OpenBLAS: apt-get install libopenblas-dev")
    host = program("blas.c", "-fopenmp", "-lopenblas")
    run(host, LD_DEBUG="bindings", LD_DEBUG_OUTPUT="bindings")
    for name in "TUV":
        assert_stored("a.bp", name)
    log = "".join(path.read_text() for path in Path().glob("bindings.*"))  # threads share lines
    to_host_blas = re.findall(r"binding file (\S+) \[\d+\] to \S+/libopenblas", log)
    assert to_host_blas and not [file for file in to_host_blas if "numpy" in file]


@pytest.mark.parametrize("which", ["installed", "2.11"])
def test_a_host_links_and_uses_its_own_adios2(program, tmp_path, which):
    if which == "installed":
        site, version = Path(sysconfig.get_path("platlib")), importlib.metadata.version("adios2")
    else:
        site, version = Path(sys.prefix, "adios2-2.11"), which
    if not (site / "adios2").is_dir():
        pytest.skip(f"needs: pip install --no-deps --target {site} 'adios2=={version}.*'")
    library = min(site.rglob("libadios2_c.so*"))
    header = next(site.rglob("adios2_c.h"))
    flags = (
        *("-isystem", header.parent, library),
        f"-Wl,-rpath,{library.parent},-rpath-link,{site / 'adios2.libs'}",
    )
    reported = run(program("own_adios2.c", *flags), HOME=tmp_path).stdout.strip()
    assert reported.split(".") == version.split(".")[:2]
    assert_stored("a.bp")
    with adios2.FileReader("own.bp") as own:
        steps = own.read("T", step_selection=[0, 6]).reshape(6, 26, 42)
    np.testing.assert_array_equal(steps[:, 1:-1, 1:-1], field())


_PYTHON_HOST = """
import ctypes, os, signal, sys
import numpy as np, threadpoolctl
from tuckerstream import installation

def state():
    pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    return pools, dict(os.environ), signal.getsignal(2), sys.getswitchinterval(), list(sys.path)

before = state()
library = getattr(ctypes, sys.argv[1])(str(installation.library()))
w, shape = ctypes.c_void_p(), (ctypes.c_int64 * 2)(24, 40)
assert library.tks_open(ctypes.byref(w), b"a.bp", b"tolerance=1e-4") == 0
for step, values in enumerate(np.load("field.npy")):
    assert library.tks_put(w, b"T", ctypes.c_void_p(values.ctypes.data), 2, 2, shape, None) == 0
    assert library.tks_end_step(w, ctypes.c_double(step / 2)) == 0
assert state() == before
"""


@pytest.mark.parametrize("loader", ["CDLL", "PyDLL"], ids=["gil_released", "gil_held"])
def test_a_python_host_is_unchanged_and_need_not_close(loader):
    np.save("field.npy", field())
    assert run(sys.executable, "-c", _PYTHON_HOST, loader).stderr == ""
    assert_stored("a.bp")


_RACING_HOST = """
import ctypes, sys, threading
from concurrent.futures import ThreadPoolExecutor

library, together = ctypes.PyDLL(sys.argv[1]), threading.Barrier(2)

def first_call(path):
    together.wait()
    return library.tks_open(ctypes.byref(ctypes.c_void_p()), path, b"tolerance=1e-4")

print(*ThreadPoolExecutor(2).map(first_call, [b"a.bp", b"b.bp"]))
"""


def test_python_threads_may_race_to_the_first_call_while_holding_the_gil():
    assert run(sys.executable, "-c", _RACING_HOST, installation.library()).stdout == "0 0\n"
