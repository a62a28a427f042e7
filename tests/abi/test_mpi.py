"""The MPI entry points of each compiled language, under both MPIs."""

import pytest

import tuckerstream as ts
from support import compilers, loopback
from support.hosts import assert_stored

pytestmark = [pytest.mark.mpi, pytest.mark.parametrize("mpi", compilers.MPIS)]


def _segments():
    return len(ts.open("a.bp")["T"].segments)


def test_c_writes_from_a_split_communicator(program, mpi):
    done = loopback.run([*compilers.mpiexec(3, mpi), program("ranks.c", mpi=mpi)], check=True)
    assert done.stderr.count("the path must be text") == 1
    assert_stored("a.bp")
    assert _segments() == 2


def test_a_cpp_writer_may_have_no_cells_and_outlive_mpi(program, mpi):
    done = loopback.run([*compilers.mpiexec(2, mpi), program("ranks.cpp", mpi=mpi)], check=True)
    assert "tuckerstream" not in done.stderr
    assert_stored("a.bp")


@pytest.mark.fortran
def test_fortran_blocks_count_from_one_in_declaration_order(program, mpi):
    host = program("ranks.f90", "-ffpe-trap=invalid,zero,overflow", mpi=mpi)
    done = loopback.run([*compilers.mpiexec(2, mpi), host], check=True)
    assert done.stderr.count("tuckerstream") == done.stderr.count("overlap") == 1
    assert ts.open("a.bp").coords["x"].values.tolist() == [0.5 * i for i in range(1, 41)]
    assert_stored("a.bp")
    assert _segments() == 2
