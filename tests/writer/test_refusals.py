"""A bad call is refused with its cause, and the writer goes on as if it had not been made."""

import re

import numpy as np
import pytest

import tuckerstream as ts
from support.bound import assert_within
from support.waves import waves

STEPS = waves(4)
GOOD = STEPS[2]


def spoiled(value):
    step = GOOD.copy()
    step[17, 3] = value
    return step


def twice(w):
    w.put("n", 1)
    w.put("n", 2)


BAD_CALLS = {
    "nan": (
        lambda w: w.put("T", spoiled(np.nan)),
        ValueError,
        'field "T", step 2: NaN at index (17, 3); the array was not stored. '
        "If NaN marks missing cells, set missing=nan.",
    ),
    "infinity": (lambda w: w.put("T", spoiled(-np.inf)), ValueError, "-infinity at index (17, 3)"),
    "transposed": (lambda w: w.put("new", spoiled(np.nan).T), ValueError, "index (3, 17)"),
    "variable": (lambda w: w.put("Y", spoiled(np.nan)), ValueError, "index (17, 3)"),
    "other than missing": (lambda w: w.put("sea", spoiled(np.nan)), ValueError, "missing=-999"),
    "shape": (lambda w: w.put("T", GOOD[1:]), ValueError, "from (18, 22) to (17, 22)"),
    "type": (lambda w: w.put("T", GOOD.astype("f4")), TypeError, "from float64 to float32"),
    "twice": (twice, ValueError, "already put in this step"),
    "text": (lambda w: w.put("new", "hot"), TypeError, "not numeric"),
    "none": (lambda w: w.put("new", None), TypeError, "not numeric"),
    "ragged": (lambda w: w.put("new", [[1], [1, 2]]), TypeError, "not an array"),
    "64 axes": (lambda w: w.put("new", np.ones((1,) * 64)), ValueError, "more than 63 axes"),
    "huge time": (lambda w: w.end_step(10**400), ValueError, "not finite"),
    "no cells": (lambda w: w.put("new", np.empty((0, 3))), ValueError, "no cells"),
    "mask": (lambda w: w.put("T", np.ma.masked_less(GOOD, 0)), ValueError, "Set missing"),
    "float32 limit": (lambda w: w.put("new", GOOD.astype("f4")), ValueError, "float32, 1e-06"),
    "axis": (lambda w: w.put("far", GOOD), ValueError, "variable_axis is not among its 2 axes"),
    "name": (lambda w: w.put(7, GOOD), TypeError, "must be a string"),
    "empty name": (lambda w: w.put("", GOOD), ValueError, "not empty"),
    "hole": (lambda w: w.put("new", GOOD, start=(0, 0), shape=(19, 22)), ValueError, "(18, 0)"),
    "outside": (lambda w: w.put("T", GOOD, start=(1, 0), shape=(18, 22)), ValueError, "within"),
    "time": (lambda w: w.end_step(np.nan), ValueError, "not finite"),
    "date": (lambda w: w.end_step(np.datetime64("2000")), TypeError, "describe_time"),
    "push of an array": (lambda w: w.push(GOOD), TypeError, "mapping"),
    "half a push": (lambda w: w.push({"T": -GOOD, "new": spoiled(np.nan)}), ValueError, "NaN"),
    "push's time": (lambda w: w.push({"T": -GOOD}, time="noon"), TypeError, "not a number"),
    "dims": (lambda w: w.describe("T", dims=("t", "y", "x")), ValueError, "without time"),
    "attribute": (lambda w: w.describe("T", attrs={"a": {}}), TypeError, "numbers or strings"),
    "coordinate": (lambda w: w.set_coordinate("x", GOOD), ValueError, "Name each axis"),
}


@pytest.mark.filterwarnings("ignore:.*never put")
@pytest.mark.parametrize(("call", "builtin", "message"), BAD_CALLS.values(), ids=BAD_CALLS)
def test_a_bad_call_changes_nothing(path, call, builtin, message):
    fields = {"Y": {"variable_axis": 0}, "far": {"variable_axis": 2}, "sea": {"missing": -999}}
    with ts.Writer(path, tolerance=1e-7, fields=fields) as w:
        for index, step in enumerate(STEPS):
            if index == 2:
                with pytest.raises(builtin, match=re.escape(message)) as refusal:
                    call(w)
                assert isinstance(refusal.value, ts.Error)
            w.push({"T": step})
    archive = ts.open(path)
    assert set(archive) - {"n"} == {"T"}
    assert archive.times.tolist() == [0, 1, 2, 3]
    assert_within(STEPS, archive["T"][:], 1e-7)


def test_a_refused_first_array_does_not_define_the_field(path):
    with ts.Writer(path, tolerance=1e-3) as w:
        with pytest.raises(ts.InputError):
            w.push({"T": np.ones(5, np.float32), "u": spoiled(np.nan)})
        w.push({"T": GOOD})
    assert_within([GOOD], ts.open(path)["T"][:], 1e-3)


@pytest.mark.parametrize(("dtype", "limit"), [(np.float64, 1e-12), (np.float32, 1e-6)])
def test_the_tightest_tolerance_holds_and_a_tighter_one_is_refused(path, dtype, limit):
    steps = STEPS.astype(dtype)
    with pytest.raises(ts.OptionError, match=f"{limit:g}"):  # noqa: SIM117
        with ts.Writer(path, tolerance=0.9 * limit) as w:
            w.push({"T": steps[0]})
    with ts.Writer(path, tolerance=limit, mode="overwrite") as w:
        for step in steps:
            w.push({"T": step})
    assert_within(steps, ts.open(path)["T"][:], limit)


def test_a_field_without_a_tolerance_is_refused(path):
    with ts.Writer(path, fields={"T": {"tolerance": 1e-3}}) as w:
        with pytest.raises(ts.OptionError, match=r'"u".*no tolerance'):
            w.put("u", GOOD)
        w.push({"T": GOOD})


def test_bad_options_leave_no_directory(path):
    with pytest.raises(ts.OptionError, match='Did you mean "tolerance"'):
        ts.Writer(path, tolerence=1e-3)
    with pytest.raises(ts.InputTypeError, match="communicator"):
        ts.Writer(path, tolerance=1e-3, comm="world")
    assert not path.exists()


def test_a_closed_writer_refuses_all_but_close(path):
    w = ts.Writer(path, tolerance=1e-3)
    w.close()
    w.close()
    for call in (lambda: w.put("T", GOOD), w.end_step, w.flush, lambda: w.push({}), w.describe):
        with pytest.raises(ValueError, match="is closed"):
            call()


@pytest.mark.parametrize(
    ("step", "options", "message"),
    [
        (GOOD[1:], {}, "shape changed"),
        (GOOD.astype("f4"), {}, "type changed"),
        (GOOD, {"variable_axis": 0}, "stored with variable_axis=None"),
        (GOOD, {"exact": True}, "stored with exact=False"),
    ],
)
def test_appending_keeps_what_a_field_is(path, step, options, message):
    with ts.Writer(path, tolerance=1e-3) as w:
        w.push({"T": GOOD})
    w = ts.Writer(path, tolerance=1e-3, mode="append", **options)
    with w, pytest.raises(ts.Error, match=message):
        w.push({"T": step})
    assert_within([GOOD], ts.open(path)["T"][:], 1e-3)


def test_oversights_are_reported_at_close(path):
    w = ts.Writer(path, tolerance=1e-3, fields={"Temp": {"tolerance": 1e-5}})
    w.put("T", GOOD)
    with pytest.warns(UserWarning) as caught:
        w.close()
    first, second = (str(warning.message) for warning in caught)
    assert '"Temp"' in first
    assert "end_step was never called" in second


def test_fortran_is_answered_in_its_own_order_and_from_one(path):
    w = ts.Writer._from_string(str(path), "tolerance=1d-3   ", fortran=True)
    with w, pytest.raises(ts.InputError, match=re.escape("step 1: NaN at index (4, 18)")):
        w.put("T", spoiled(np.nan))
