"""The writer reads the solver's own memory."""

import ctypes

import numpy as np
import pytest

import tuckerstream as ts
from support.bound import assert_within
from support.hosts import run
from tuckerstream.testing import MockSolver


@pytest.fixture
def arrivals(monkeypatch):
    """The address, strides and writability of each array that reaches `Writer.put`."""
    seen, put = [], ts.Writer.put

    def spy(self, name, array):
        seen.append((array.ctypes.data, array.strides, array.flags.writeable))
        put(self, name, array)

    monkeypatch.setattr(ts.Writer, "put", spy)
    return seen


@pytest.fixture
def padded():
    return np.sqrt(np.arange(9.0 * 10 * 11)).reshape(9, 10, 11)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_c_passes_a_view_where_it_lies(arrivals, padded, dtype):
    inside = padded.astype(dtype)[2:-2, -3:1:-1, 2:-2].transpose(1, 0, 2)
    with MockSolver("a.bp", "tolerance=1e-4") as solver:
        solver.put("T", inside)
        solver.end_step(0)
    assert arrivals == [(inside.ctypes.data, inside.strides, False)]
    assert_within([inside], ts.open("a.bp")["T"][:], 1e-4)


@pytest.mark.fortran
def test_a_fortran_section_makes_no_temporary(program, arrivals, padded):
    inside = padded[2:-2, 2:-2, 2:-2]
    routine = ctypes.CDLL(str(program("section.f90", "-shared", "-fPIC"))).put_section
    routine(ctypes.c_void_p(padded.ctypes.data), *inside.shape[::-1])
    assert arrivals == [(inside.ctypes.data, inside.strides, False)]
    assert_within([inside], ts.open("a.bp")["T"][:], 1e-4)


@pytest.mark.fortran
def test_no_layer_copies_a_steady_step(program):
    # Without the threshold, malloc could serve a copy from memory that it has kept.
    growth = float(run(program("large.f90"), MALLOC_MMAP_THRESHOLD_=1 << 17).stdout)
    assert growth < 0.25  # a copy of the float32 field alone would be 0.5
    with ts.open("a.bp") as archive:
        assert archive["double"].shape == archive["single"].shape == (6, 160, 160, 160)
