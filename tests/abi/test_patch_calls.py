"""Patches from the compiled languages and from the mock solver."""

import numpy as np
import pytest

import tuckerstream as ts
from support.hosts import run
from support.meshes import assert_holds_run, random_run, write_run


def test_cpp_threads_put_patches_and_read_them_back(program):
    run(program("patches.cpp", "-std=c++11"))
    j, i = np.ogrid[:8, :12]
    np.testing.assert_allclose(ts.open("a.bp")["rho"][1], j + 0.25 * i + 1, atol=1e-3, rtol=0)


@pytest.mark.fortran
@pytest.mark.parametrize("flang", [False, True])
def test_fortran_patches_count_from_one_in_declaration_order(program, flang):
    flags = () if flang else ("-ffpe-trap=invalid,zero,overflow", "-fcheck=all")
    done = run(program("patches.f90", *flags, flang=flang))
    assert 'tks_read_patch: field "u": start must have one entry' in done.stderr
    field = ts.open("a.bp")["u"]
    assert (field.shape, field.mesh.lower, field.mesh.upper) == ((1, 2, 4, 12), (0, -1), (1, 2))
    [patch] = field.patches(0, levels=1)
    assert patch.start == (6, 3)
    given = np.arange(1, 97).reshape(2, 6, 8)[:, 1:4, 1:7]
    np.testing.assert_allclose(patch.values, -given, atol=1e-3, rtol=0)


def test_the_mock_solver_puts_patches():
    patches = random_run((6, 8, 10), 4, levels=2, dtype="f4")
    with ts.testing.MockSolver("a.bp", "max_error_of_range=1e-3") as solver:
        solver.set_mesh((6, 8, 10), upper=(1, 1, 1))
        write_run(solver, patches)
    assert_holds_run(ts.open("a.bp")["rho"], patches, max_error_of_range=1e-3)
