"""Reading through the C calls."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import tuckerstream as ts
from support.hosts import field
from tuckerstream.testing.solver import c_interface

ffi, lib = c_interface()
NAME = "sea ice/θ"


def _open(path):
    out = ffi.new("tks_reader **")
    assert lib.tks_reader_open(out, str(path).encode()) == lib.TKS_OK
    return out[0]


def _read(reader, name, step, out, start=ffi.NULL):
    data, kind = ffi.cast("void *", out.ctypes.data), getattr(lib, f"TKS_{out.dtype}".upper())
    return lib.tks_read(
        reader, name.encode(), step, data, kind, out.ndim, out.shape, out.strides, start
    )


def _error():
    return ffi.string(lib.tks_last_error()).decode()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("reader") / "a.bp"
    with ts.Writer(path, tolerance=1e-3) as w:
        for step, values in enumerate(field()):
            arrays = {"T": values, "ids": np.arange(step, dtype=np.int16), "z": 1j * step}
            w.push(arrays | ({NAME: values.astype(np.float32)} if step % 2 else {}), time=step / 2)
    return path


@pytest.fixture
def reader(path):
    reader = _open(path)
    yield reader
    assert lib.tks_reader_close(reader) == lib.TKS_OK
    assert lib.tks_reader_close(reader) == lib.TKS_ERR_REFUSED


def test_fields_are_listed_with_their_types_and_shapes(reader):
    count, name, info = ffi.new("int *"), ffi.new("char **"), ffi.new("tks_field *")
    lib.tks_field_count(reader, count)
    found = {}
    for index in range(count[0]):
        assert lib.tks_field_name(reader, index, name) == lib.TKS_OK
        assert lib.tks_field_info(reader, name[0], info) == lib.TKS_OK
        found[ffi.string(name[0]).decode()] = info.steps, info.type, list(info.shape)[: info.ndim]
    assert found == {
        "T": (6, lib.TKS_FLOAT64, [24, 40]),
        "ids": (6, lib.TKS_INT32, [-1]),
        "z": (6, lib.TKS_COMPLEX128, []),
        NAME: (3, lib.TKS_FLOAT32, [24, 40]),
    }


def test_each_step_has_its_own_time_and_shape(reader):
    time, shape = ffi.new("double *"), ffi.new("int64_t[15]")
    assert lib.tks_step_info(reader, NAME.encode(), 1, time, ffi.NULL) == lib.TKS_OK
    assert lib.tks_step_info(reader, b"ids", 4, ffi.NULL, shape) == lib.TKS_OK
    ids = np.empty(shape[0], np.int64)
    assert _read(reader, "ids", 4, ids) == lib.TKS_OK
    assert (time[0], ids.tolist()) == (1.5, [0, 1, 2, 3])


def _side(length):
    return st.lists(st.integers(0, length), min_size=2, max_size=2).map(sorted)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow])
@given(st.integers(0, 2), _side(24), _side(40), st.sampled_from(["f4", "f8"]), st.booleans())
def test_a_box_lands_inside_the_callers_ghost_cells(reader, path, step, y, x, dtype, transposed):
    expected = ts.open(path)[NAME][step, slice(*y), slice(*x)]
    padded = np.full(np.add(expected.shape, 2), -1, dtype, order="F" if transposed else "C")
    assert _read(reader, NAME, step, padded[1:-1, 1:-1], (y[0], x[0])) == lib.TKS_OK
    np.testing.assert_array_equal(padded, np.pad(expected, 1, constant_values=-1))


@pytest.mark.parametrize(
    ("name", "step", "shape", "dtype", "start", "words"),
    [
        ("t", 0, (24, 40), "f8", ffi.NULL, 'no field "t"'),
        ("T", 6, (24, 40), "f8", ffi.NULL, "no step 6"),
        ("T", -1, (24, 40), "f8", ffi.NULL, "no step -1"),
        ("T", 0, (40, 24), "f8", ffi.NULL, "its shape is (24, 40)"),
        ("T", 0, (40,), "f8", (0,), "keep every axis"),
        ("T", 0, (24, 40), "f4", ffi.NULL, "float32"),
        ("T", 0, (24, 40), "i8", ffi.NULL, "int64"),
        ("T", 0, (2, 2), "f8", (23, 0), "does not lie within"),
        ("T", 0, (2, 2), "f8", (-3, 0), "does not lie within"),
        ("z", 0, (), "f8", ffi.NULL, "complex128"),
    ],
)
def test_a_bad_read_leaves_the_array_alone(reader, name, step, shape, dtype, start, words):
    out = np.full(shape, 7, dtype)
    assert _read(reader, name, step, out, start) == lib.TKS_ERR_REFUSED
    assert words in _error() and (out == 7).all()


def test_null_pointers_are_refused(reader):
    statuses = {
        lib.tks_reader_open(ffi.NULL, b"a.bp"),
        lib.tks_reader_open(ffi.new("tks_reader **"), ffi.NULL),
        lib.tks_field_count(reader, ffi.NULL),
        lib.tks_field_count(ffi.NULL, ffi.new("int *")),
        lib.tks_field_name(reader, 0, ffi.NULL),
        lib.tks_field_info(reader, b"T", ffi.NULL),
        lib.tks_field_info(reader, ffi.NULL, ffi.new("tks_field *")),
        lib.tks_read(reader, b"T", 0, ffi.NULL, lib.TKS_FLOAT64, 2, (24, 40), ffi.NULL, ffi.NULL),
    }
    assert statuses == {lib.TKS_ERR_REFUSED}


def test_damage_has_its_own_status():
    with ts.Writer("b.bp", exact=True) as w:
        w.push({"noise": np.random.default_rng(0).random(10_000)})
    reader, data = _open("b.bp"), Path("b.bp/data.0")
    data.write_bytes(data.read_bytes()[:40_000])
    assert _read(reader, "noise", 0, np.empty(10_000)) == lib.TKS_ERR_DAMAGED
    lib.tks_reader_close(reader)
