"""Other clusters' launchers and MPI libraries, emulated by their variables and their names."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import tuckerstream as ts
from support import compilers, loopback
from tuckerstream.writer.mpi import loading

CRAY = "libmpi_gnu_123.so.12"


@pytest.mark.parametrize(
    ("variables", "ranks"),
    [
        ("PMIX_RANK=3 SLURM_NTASKS=8", 8),
        ("PMIX_RANK=3 SLURM_NTASKS=8 SLURM_STEP_NUM_TASKS=4", 4),
        ("SLURM_NTASKS=8", 1),  # in the job script itself
        ("PMIX_RANK=0 SLURM_NTASKS=8 OMPI_COMM_WORLD_SIZE=1", 1),
        ("PMI_SIZE=2 SLURM_NTASKS=8", 2),
    ],
)
def test_the_launchers_count_is_found(monkeypatch, variables, ranks):
    monkeypatch.setattr(os, "environ", dict(each.split("=") for each in variables.split()))
    assert loading.launched_ranks() == ranks


@pytest.fixture
def cray(tmp_path):
    """A directory that holds MPICH under Cray's name, which the library calls itself by too."""
    compilers.require_mpi("mpich")
    probe = [compilers.require("c"), "-print-file-name=libmpich.so.12"]
    library = Path(subprocess.check_output(probe, text=True).strip()).read_bytes()
    (tmp_path / CRAY).write_bytes(library.replace(b"libmpich.so.12\0", b"libmpi_x.so.12\0"))
    (tmp_path / "libmpi_x.so.12").symlink_to(CRAY)
    return tmp_path


@pytest.mark.mpi
def test_a_solver_may_link_crays_mpich(cray, request):
    shown = subprocess.check_output([compilers.wrapper("c", "mpich"), "-show"], text=True)
    flags = [*re.findall(r"-I\S+", shown), str(cray / CRAY), f"-Wl,-rpath,{cray}"]
    solver = compilers.build(request.path.with_name("forgetful.c"), cray, flags=flags)
    loopback.run([*compilers.mpiexec(2, "mpich"), solver], check=True, cwd=cray)
    assert ts.open(cray / "run.bp")["T"].shape == (7, 16, 10)


@pytest.mark.mpi
def test_our_commands_find_crays_mpich_on_the_library_path(cray):
    program = (
        "from tuckerstream.writer.mpi import world\n"
        f"assert world().size == 2 and {CRAY!r} in open('/proc/self/maps').read()"
    )
    environment = os.environ | {"LD_LIBRARY_PATH": str(cray)}
    command = [*compilers.mpiexec(2, "mpich"), sys.executable, "-c", program]
    loopback.run(command, check=True, env=environment)


@pytest.mark.mpi
def test_our_commands_join_up_under_pmix_alone():
    program = "from tuckerstream.writer.mpi import world; assert world().size == 2"
    srun = ["env", "-u", "OMPI_COMM_WORLD_SIZE", "SLURM_NTASKS=2"]
    command = [*compilers.mpiexec(2, "openmpi"), *srun, sys.executable, "-c", program]
    loopback.run(command, check=True)
