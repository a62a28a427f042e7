"""The Fortran module, in hosts that are built with every check that the compiler has."""

import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import tuckerstream as ts
from support.bound import assert_within
from support.hosts import assert_stored, run
from tuckerstream import installation

pytestmark = pytest.mark.fortran


@pytest.fixture(params=["gfortran", "flang"])
def host(program, request):
    if request.param == "flang":
        return program("calls.f90", flang=True)
    return program("calls.f90", "-ffpe-trap=invalid,zero,overflow", "-fcheck=all")


def test_fortran_writes_is_refused_in_its_own_terms_and_reads(host):
    run(host, "write")
    assert_stored("a.bp")
    with ts.open("a.bp") as archive:
        assert (archive["T"].attrs, archive.attrs) == ({"units": "K"}, {"title": "Essai à l'eau"})
    run(host, "read")


def test_arrays_of_any_layout_come_back_with_their_axes_reversed(host):
    run(host, "layouts")
    n, deep = np.arange(120).reshape(4, 5, 6), np.arange(256).reshape([2] * 8)
    expected = {
        "whole": n,
        "section": n[1:3, 1:4, 1:5],
        "reversed": n[::-1, :, ::-2],
        "line": n[2, :, 2],
        "thin": n[2:3, :, 2:3],
        "empty": n[:, :, :0],
        "seven": deep[::-1, ..., 1],
        "eight": deep,
        "eight reversed": deep[::-1],
        "scalar": np.array(2**40),
        "doubles": n[:, 0] / 2,
    }
    with ts.open("a.bp") as archive:
        assert set(archive) == {*expected, "Y", "saddle"} and archive.times.tolist() == [0.1]
        for name, values in expected.items():
            assert archive[name].shape == (1, *values.shape), name
            np.testing.assert_array_equal(archive[name][0], values, err_msg=name)
        i = np.arange(1800).reshape(1, 20, 30, 3)
        assert archive["Y"].dtype == np.float32 and archive["Y"].variable_axis == 2
        # The slack is for the rounding of Fortran's single-precision sine.
        assert_within(1e-3 ** (i % 3) * (2 + np.sin(i / 99)), archive["Y"][:], 1.001e-3, 0, 2)


def test_every_kind_of_actual_argument_is_found(host):
    assert run(host, "arguments").stderr.count("tuckerstream") == 0
    with ts.open("a.bp") as archive:
        stored = {name: field[0].tolist() for name, field in archive.items()}
    assert len(stored) == 16
    assert stored == dict.fromkeys(stored, np.arange(1, 13).reshape(3, 4).tolist())


@pytest.mark.parametrize("host", ["gfortran"], indirect=True)
def test_a_host_keeps_its_traps(host):
    assert run(host, "trap", status=-signal.SIGFPE).stdout == "closed\n"
    assert_stored("a.bp")


def test_the_constants_are_those_of_the_header(host):
    assert run(host, "constants").stdout.split() == list(map(str, [*range(7), *range(1, 7), 15]))


@pytest.mark.parametrize(
    ("flags", "found"),
    [("-fdefault-real-8", []), ("", ["-DTUCKERSTREAM_HAVE_REAL128=OFF"])],
    ids=["promoted", "without 128-bit reals"],
)
def test_a_cmake_project_may_insist_on_fortran_2008(tmp_path, flags, found):
    cmake = shutil.which("cmake") or pytest.skip("needs cmake: apt-get install cmake")
    source = Path(__file__).parent / "programs" / "labels.f90"
    Path("CMakeLists.txt").write_text(f"""
        cmake_minimum_required(VERSION 3.18)
        project(solver Fortran)
        add_compile_options(-std=f2008 -pedantic -Werror)
        find_package(tuckerstream REQUIRED)
        add_executable(labels "{source}")
        target_link_libraries(labels tuckerstream::fortran)
    """)
    configure = ["-B.", f"-Dtuckerstream_DIR={installation.cmake_dir()}", *found]
    for arguments in (configure, ["--build", "."]):
        run(cmake, *arguments, PATH=os.environ["PATH"], FFLAGS=flags)
    run(tmp_path / "labels")
    assert ts.open("a.bp").time_name == "t"
