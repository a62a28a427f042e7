"""A long double means the same number on x86-64, Arm and POWER."""

import math
import struct
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuckerstream as ts
from tuckerstream import cli
from tuckerstream.store import long_double
from tuckerstream.store.long_double import BINARY128, DOUBLE_DOUBLE, X87

LAYOUTS = [X87, BINARY128, DOUBLE_DOUBLE]
# The sign, a significand of 64 bits, and the exponent of its first bit: all three layouts hold it.
NUMBERS = st.tuples(st.booleans(), st.integers(1 << 63, (1 << 64) - 1), st.integers(-900, 900))


def laid_out(layout, negative, significand, exponent):
    top = negative << 15 | exponent + 16383
    if layout == X87:
        return struct.pack("<QH", significand, top) + b"rubble"
    if layout == BINARY128:
        return (top << 112 | significand % (1 << 63) << 49).to_bytes(16, "little")
    value = exactly(negative, significand, exponent)
    return struct.pack("<dd", float(value), float(value - Fraction(float(value))))


def exactly(negative, significand, exponent):
    return (-1) ** negative * significand * Fraction(2) ** (exponent - 63)


def as_fractions(values):
    return [Fraction(*value.as_integer_ratio()) for value in np.ravel(values)]


@pytest.mark.parametrize("layout", LAYOUTS)
@given(st.lists(NUMBERS, min_size=1, max_size=5))
def test_each_layout_gives_its_numbers(layout, numbers):
    stored = np.frombuffer(b"".join(laid_out(layout, *number) for number in numbers), np.longdouble)
    assert as_fractions(long_double.to_native(stored, layout)) == [exactly(*n) for n in numbers]


@pytest.mark.parametrize(
    ("layout", "words"),
    [
        (X87, [0, 0x8000, 1 << 63, 0xFFFF, 3 << 62, 0x7FFF, 1 << 62, 0]),
        (BINARY128, [0, 1 << 63, 0, 0xFFFF << 48, 0, 0x7FFF8 << 44, 0, 1 << 47]),
    ],
)
def test_zeros_infinities_nans_and_subnormals(layout, words):
    read = long_double.to_native(np.array(words, np.uint64).view(np.longdouble), layout)
    assert (read[0], math.copysign(1, read[0]), read[1]) == (0, -1, -np.inf) and np.isnan(read[2])
    assert as_fractions(read[3]) == [Fraction(2) ** -16383]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_another_machines_archive_is_read_and_continued(tmp_path, layout, monkeypatch):
    numbers = [(bool(n % 2), (1 << 63) + 12345 * n + 1, n - 3) for n in range(6)]
    theirs = np.frombuffer(b"".join(laid_out(layout, *n) for n in numbers), np.longdouble)
    right, path = [exactly(*number) for number in numbers], tmp_path / "run.bp"
    with monkeypatch.context() as patch:
        patch.setattr(long_double, "NATIVE", layout)
        with ts.Writer(path, exact=True) as writer:
            writer.set_coordinate("x", theirs)
            writer.describe(attrs={"first": theirs[:1]})
            for _ in range(2):
                writer.push({"real": theirs.reshape(2, 3), "complex": theirs.view(np.clongdouble)})
    with ts.Writer(path, exact=True, mode="append") as writer:
        writer.push({"real": ts.open(path)["real"][0]})
    assert cli.main(["copy", str(path), str(tmp_path / "copy.bp")]) == 0
    assert as_fractions(ts.open(tmp_path / "copy.bp")["real"][:]) == right * 3
    archive = ts.open(path)
    assert as_fractions(archive["real"][:]) == right * 3
    assert as_fractions(archive["real"][[0, 2], 1, 1:]) == right[4:] * 2
    assert as_fractions(archive["complex"][1].imag) == right[1::2]
    assert as_fractions(archive.coords["x"].values) == right
    assert as_fractions(archive.attrs["first"]) == right[:1]
    np.testing.assert_allclose(archive["real"].time_mean().ravel(), np.array(right, float))
