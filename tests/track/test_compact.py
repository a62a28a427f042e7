"""Steps that wait in 16 bits keep every bound, and make windows longer."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import tuckerstream as ts
from support.awkward import eddies
from support.stored import assert_kept
from tuckerstream.bound import Allowance
from tuckerstream.codec.corrected import ExactStep
from tuckerstream.track.compact import CODE, CompactStep, Lattice

FIELDS, SHAPE, STEPS = 40, (20, 24, 28), 16


@st.composite
def steps(draw):
    dtype = np.dtype(draw(st.sampled_from(["f4", "f8"])))
    number = st.floats(width=8 * dtype.itemsize, allow_nan=False, allow_infinity=False)
    with np.errstate(over="ignore"):
        cells = draw(arrays(dtype, 6, elements=number)) + dtype.type(draw(number))
    assume(np.isfinite(cells).all())
    return cells


@settings(max_examples=400, deadline=None, derandomize=True)
@given(cells=steps(), share=st.sampled_from([1e-4, 1e-3, 0.3]))
def test_the_rounding_and_what_is_left_add_up_to_the_allowance_at_most(cells, share):
    ends = float(cells.min()), float(cells.max())
    allowance = Allowance(*[share * ends[1] - share * ends[0]] * 2)
    lattice = Lattice.within(allowance, ends, cells.dtype, None)
    assume(lattice)
    step = CompactStep.of(ExactStep(cells, 1.0, 6, allowance), lattice, np.empty(6, CODE))
    with np.errstate(over="ignore"):
        held = step.expanded(np.empty_like(cells)).cells
    moved = max(
        abs(Fraction(float(a)) - Fraction(float(b))) for a, b in zip(cells, held, strict=True)
    )
    assert moved + Fraction(step.allowance.cell) <= Fraction(allowance.cell)
    assert ends[0] <= held.min() <= held.max() <= ends[1]
    assert not held[cells == 0].any()


def _marked(marker):
    return lambda x: np.where(x > np.quantile(x, 0.9), marker, x)


RANGE = {"max_error_of_range": 1e-3}
# How the values are changed, the options, and whether the steps can be compact.
CASES = {
    "plain": (lambda x: x, RANGE, True),
    "a large mean": (lambda x: x + 300, {"max_error": 0.004}, True),
    "tight": (lambda x: x, {"max_error_of_range": 1e-4}, True),
    "a norm too": (lambda x: x, RANGE | {"tolerance": 1e-3}, True),
    "species": (
        lambda x: x.clip(0, 1) ** 4,
        RANGE | {"keep_range": True, "keep_zeros": True},
        True,
    ),
    "missing NaN": (_marked(np.nan), RANGE | {"missing": np.nan}, True),
    "missing far off": (_marked(9.96921e36), RANGE | {"missing": 9.96921e36}, True),
    "missing among the values": (_marked(0.0), RANGE | {"missing": 0.0}, False),
    "too tight": (lambda x: x, {"max_error_of_range": 1e-5}, False),
    "a sum": (lambda x: x, RANGE | {"keep_sum": True}, False),
    "leading digits": (lambda x: x, {"max_error": 1e-3, "max_error_of_value": 1e-2}, False),
}


def crowded(path, values, **options):
    """The first of many fields, each of which has memory for about three of its steps."""
    others = {f"still {k}": np.zeros_like(values[0]) for k in range(FIELDS - 1)}
    with ts.Writer(path, memory_limit=10 * FIELDS * values[0].nbytes, **options) as writer:
        for step in values:
            writer.push({"x": step} | others)
    return ts.open(path)["x"]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("case", CASES)
def test_among_many_fields_the_bound_holds_and_windows_are_longer(tmp_path, case, dtype):
    change, options, is_compact = CASES[case]
    values = change(eddies(STEPS, SHAPE)).astype(dtype)
    field = crowded(tmp_path / "run.bp", values, **options)
    assert_kept(values, field[:], **options)
    assert (len(field.segments[0].steps) >= 7) == is_compact


def test_a_complex_field_keeps_its_bound(tmp_path):
    values = eddies(STEPS, SHAPE) + 1j * eddies(STEPS, SHAPE)[::-1]
    field = crowded(tmp_path / "run.bp", values, compress_complex=True, **RANGE)
    assert_kept(values, field[:], **RANGE)
    assert len(field.segments[0].steps) >= 7
