"""A solver that links the standard binary interface of MPI 5, with a real MPICH 5."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tuckerstream as ts
from support import compilers, conda, loopback
from support.bound import assert_within

pytestmark = [pytest.mark.soak, pytest.mark.timeout(1200)]

SOLVER = Path(__file__).parents[1] / "writer/mpi/forgetful.c"


@pytest.fixture(scope="module")
def mpich(tmp_path_factory):
    return conda.create(tmp_path_factory.mktemp("mpi") / "mpich", "mpich>=5")


@pytest.fixture(scope="module")
def rebuilt_mpi4py(mpich):
    """As our message says to build it, but without optimisation, which takes minutes."""
    target = mpich.with_name("packages")
    pip = [sys.executable, "-m", "pip", "install", "--no-cache-dir", "--target", target]
    compiler = {"MPICC": f"{mpich}/bin/mpicc_abi", "MPICH_CC": "cc", "CFLAGS": "-O0 -g0"}
    subprocess.run([*pip, "--no-binary", "mpi4py", "mpi4py"], env=os.environ | compiler, check=True)
    return target


def launch(mpich, directory, *command, **variables):
    environment = os.environ | {"LD_LIBRARY_PATH": str(mpich / "lib")} | variables
    argv = [mpich / "bin/mpiexec", "-n", "2", *command]
    return loopback.run(argv, cwd=directory, env=environment)


def build_solver(mpich, directory):
    flags = ["-DMPI_ABI", f"-I{mpich}/include", mpich / "lib/libmpi_abi.so"]
    return compilers.build(SOLVER, directory, flags=[*flags, f"-Wl,-rpath-link,{mpich}/lib"])


def interpreter_with(packages, directory):
    """An environment in which `packages` come before our own."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", directory], check=True)
    site = next(directory.glob("lib/*/site-packages"))
    (site / "packages.pth").write_text("\n".join([str(packages), *filter(None, sys.path)]))
    return str(directory / "bin/python")


@pytest.mark.parametrize("variables", [{}, {"MPI4PY_MPIABI": "mpich"}], ids=["none", "another"])
def test_an_mpi4py_without_that_interface_is_refused_with_the_remedy(mpich, tmp_path, variables):
    # To a file, since MPICH's launcher may drop what the ranks print just before an MPI_Abort.
    command = "sh", "-c", 'exec "$0" 2>>stderr', build_solver(mpich, tmp_path)
    done = launch(mpich, tmp_path, *command, **variables)
    printed = (tmp_path / "stderr").read_text()
    assert "MPI 5 ABI" in printed and "MPICC=mpicc_abi" in printed
    assert done.returncode == 1  # the solver's own MPI_Abort, and no crash


def test_a_solver_writes_once_mpi4py_is_rebuilt(mpich, rebuilt_mpi4py, tmp_path):
    python = interpreter_with(rebuilt_mpi4py, tmp_path / "env")
    done = launch(mpich, tmp_path, build_solver(mpich, tmp_path), TUCKERSTREAM_PYTHON=python)
    assert done.returncode == 0, done.stderr
    step, cell = np.ogrid[:7, :160]
    original = np.sin(0.1 * cell + step).reshape(7, 16, 10)
    assert_within(original, ts.open(tmp_path / "run.bp")["T"][:], 1e-4)


def test_our_commands_load_no_other_mpi_beside_it(mpich, rebuilt_mpi4py, tmp_path):
    program = "from tuckerstream.writer.mpi import world; assert world().allreduce(1) == 2"
    python = interpreter_with(rebuilt_mpi4py, tmp_path / "env")
    done = launch(mpich, tmp_path, python, "-c", program)
    assert done.returncode == 0, done.stderr
