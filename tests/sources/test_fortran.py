"""Fortran's sequential files, with whatever else a solver writes beside its fields."""

import struct
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tuckerstream as ts
from support.commands import command
from support.samples import Loaded, waves

U = waves(6, (10, 14))
TIMES = 0.5 * np.arange(6)
SHAPE = {"shape": (14, 10), "order": "F"}


def write(path, records, order="<", marker="i"):
    """A record lists arrays, and pairs of a `struct` format and its values."""
    with open(path, "wb") as file:
        for items in records:
            data = b"".join(
                item.astype(item.dtype.newbyteorder(order)).tobytes()
                if isinstance(item, np.ndarray)
                else struct.pack(order + item[0], *item[1:])
                for item in items
            )
            length = struct.pack(order + marker, len(data))
            file.write(length + data + length)
    return path


STEPS = {
    "time first": lambda k, t, u: [[("d", t)], [u]],
    "time last": lambda k, t, u: [[u], [("d", t)]],
    "single time": lambda k, t, u: [[("f", t)], [u]],
    "counter and single time": lambda k, t, u: [[("if", k, t)], [u]],
    "counter and time": lambda k, t, u: [[("id", 100 * k, t)], [u]],
    "time and its step": lambda k, t, u: [[("ff", t, 0.5)], [u]],
    "counter, time and its step": lambda k, t, u: [[("iff", k + 1, t, 0.1)], [u]],
    "step and time": lambda k, t, u: [[("ff", 0.1 / (1 + k % 2), t)], [u]],
    "counter apart": lambda k, t, u: [[("i", k)], [("d", t)], [u]],
    "in one record": lambda k, t, u: [[("d", t), u]],
}


@pytest.mark.parametrize("how", STEPS)
@pytest.mark.parametrize(("order", "dtype", "marker"), ["<di", ">fi", ">dq"])
def test_header_and_time_records(tmp_path, how, order, dtype, marker):
    values = U.astype(dtype)
    header = [[("6s", b"solver")], [("iii", 14, 10, 1)], [np.arange(14.0)]]
    steps = [r for k in range(6) for r in STEPS[how](k, TIMES[k], values[k])]
    loaded = Loaded(write(tmp_path / "u.dat", header + steps, order, marker), **SHAPE)
    assert_array_equal(loaded["u"], values, strict=True)
    assert_array_equal(loaded.times, TIMES)
    assert loaded.statics["u_record_1"].tobytes() == b"solver"
    assert "warning" not in loaded.told


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", "dfiq")
def test_a_header_as_long_as_the_time_that_follows_each_field(tmp_path, order, kind):
    times = (3 + np.arange(6) * (0.1 if kind in "df" else 100)).astype(kind)
    header = [("ii", 14, 10) if kind in "dq" else ("i", 140)]
    steps = [record for k in range(6) for record in ([U[k]], [times[k : k + 1]])]
    loaded = Loaded(write(tmp_path / "u.dat", [header, *steps], order), **SHAPE)
    assert_array_equal(loaded["u"], U)
    assert_array_equal(loaded.times, times)


def test_one_file_for_each_step(tmp_path):
    for k, step in enumerate(U):
        write(tmp_path / f"u_{k}.dat", [[("ii", 14, 10)], [("d", TIMES[k])], [step]], ">")
    loaded = Loaded(tmp_path / "u_*.dat", **SHAPE)
    assert_array_equal(loaded["u"], U)
    assert_array_equal(loaded.times, TIMES)


def test_several_fields_in_a_step_survive_the_round_trip(tmp_path):
    records = [r for k, u in enumerate(U) for r in ([("id", k, TIMES[k])], [u], [-u, 2 * u])]
    path = write(tmp_path / "u.dat", [[U[0]], *records, [("3s", b"end")]])
    command("compress", path, tmp_path / "a.bp", "--shape", "10,14", "--tolerance", "1e-4")
    archive = ts.open(tmp_path / "a.bp")
    for name, factor in (("u", 1), ("u_2", -1), ("u_3", 2)):
        assert np.abs(archive[name][:] - factor * U).max() < 0.05
    assert archive.coords["u_record_1"].values.tobytes() == U[0].tobytes()
    command("verify", tmp_path / "a.bp", "--against", path)


def test_what_does_not_fit_is_refused(tmp_path):
    records = [r for t, u in zip(TIMES, U, strict=True) for r in ([("d", t)], [u], [-u])]
    with pytest.raises(ts.InputError, match="last step has fewer than the 3 records"):
        Loaded(write(tmp_path / "u.dat", records[:-1]), **SHAPE)
    with pytest.raises(ts.InputError, match="last step has fewer than the 2 records"):
        Loaded(
            write(tmp_path / "u.dat", [[("d", 0)], [U[0]], [("d", 1)], [U[1]], [("d", 2)]]), **SHAPE
        )
    path = write(tmp_path / "u.dat", records)
    with pytest.raises(ts.InputError, match=r"records of 8, 2 x 1120, .* none holds 9x9"):
        Loaded(path, shape=(9, 9))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ts.InputError, match="record 18 is incomplete"):
        Loaded(path, **SHAPE)


SPLIT = """
program split
  real(8) :: u(14, 10)
  integer :: i, k
  open(7, file="u.dat", form="unformatted", convert="{}")
  write(7) 14, 10
  do k = 0, 5
    u = reshape([(k + 1d0 / i, i = 1, 140)], shape(u))
    write(7) 0.5d0 * k
    write(7) u, -u
  end do
end program
"""


@pytest.mark.fortran
@pytest.mark.parametrize("order", ["little_endian", "big_endian"])
def test_records_that_gfortran_has_split(tmp_path, order):
    """It splits them at 2 GiB unless it is told otherwise, and in the middle of a number."""
    (tmp_path / "split.f90").write_text(SPLIT.format(order))
    for words in (["gfortran", "-fmax-subrecord-length=503", "split.f90"], ["./a.out"]):
        subprocess.run(words, cwd=tmp_path, check=True)
    path, expected = tmp_path / "u.dat", np.arange(6)[:, None] + 1 / np.arange(1, 141)
    loaded = Loaded(path, **SHAPE)
    assert_array_equal([loaded["u"], -loaded["u_2"]], [expected.reshape(6, 10, 14)] * 2)
    assert_array_equal(loaded.times, TIMES)
    path.write_bytes(path.read_bytes()[: -(2240 % 503 + 8)])
    with pytest.raises(ts.InputError, match="record 13 is incomplete"):
        Loaded(path, **SHAPE)
