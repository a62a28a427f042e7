"""Names, attributes, coordinates and fill values, given in any order."""

import itertools

import numpy as np
import pytest

import tuckerstream as ts
from support.bound import assert_within
from support.waves import waves

STEPS = waves(4)
LAND = np.where(np.arange(22) < 3, 1e20, 280 + STEPS)
X = np.linspace(0, 1, 22)


def feed(w, steps):
    for step in steps:
        w.push({"T": step})


def test_attributes_reach_coordinates_and_time_in_any_order(path):
    with ts.Writer(path, tolerance=1e-3) as w:
        for case, order in enumerate(itertools.permutations(range(3))):
            calls = (
                lambda name: w.describe(name, attrs={"units": "m"}),
                lambda name: w.set_coordinate(name, X),
                lambda name: feed(w, STEPS[:1]),
            )
            for call in order:
                calls[call](f"x{case}")
        w.describe("day", attrs={"calendar": "noleap", "units": "old"})
        w.describe_time("day", attrs={"units": "days"})
        w.describe("day", attrs={"axis": "T"})
    archive = ts.open(path)
    assert [each.attrs for each in archive.coords.values()] == [{"units": "m"}] * 6
    assert archive.time_name == "day"
    assert archive.time_attrs == {"calendar": "noleap", "units": "days", "axis": "T"}


def test_the_time_axis_is_called_time_unless_a_field_is(tmp_path):
    for name, fields in (("axis.bp", {"n": 1}), ("field.bp", {"time": 1})):
        with ts.Writer(tmp_path / name, tolerance=1e-3) as w:
            w.describe("time", attrs={"units": "s"})
            w.push(fields)
    assert ts.open(tmp_path / "axis.bp").time_attrs == {"units": "s"}
    archive = ts.open(tmp_path / "field.bp")
    assert (archive.time_attrs, archive["time"].attrs["units"]) == ({}, "s")


def test_an_append_knows_the_stored_labels(path):
    with ts.Writer(path, tolerance=1e-3) as w:
        w.describe_time("t")
        w.set_coordinate("x", X)
        w.describe("T", attrs={"_FillValue": 1e20})
        feed(w, LAND[:2])
    with ts.Writer(path, tolerance=1e-3, mode="append") as w:
        w.describe("t", attrs={"units": "s"})
        w.describe("x", attrs={"units": "m"})
        feed(w, LAND[2:])
    archive = ts.open(path)
    assert (archive.time_name, archive.time_attrs) == ("t", {"units": "s"})
    assert archive.coords["x"].attrs == {"units": "m"}
    assert np.array_equal(archive.coords["x"].values, X)
    assert_within(LAND, archive["T"][:], 1e-3, missing=1e20)


def test_attributes_of_nothing_and_holes_are_reported_at_close(path):
    w = ts.Writer(path, tolerance=1e-3)
    w.describe("Temp", attrs={"units": "K"})
    w.set_coordinate("x", X[:20], start=[0], shape=[22])
    feed(w, STEPS)
    with pytest.warns(UserWarning) as caught:
        w.close()
    first, second = (str(warning.message) for warning in caught)
    assert '"Temp" has attributes (units)' in first
    assert '"x" leave a hole at index (20)' in second
    assert {warning.filename for warning in caught} == {__file__}
    assert not ts.open(path).coords


def test_blocks_of_a_coordinate_may_overlap_and_come_in_different_steps(path):
    with ts.Writer(path, tolerance=1e-3) as w:
        w.set_coordinate("x", X[:12], start=[0], shape=[22])
        w.set_coordinate("species", ["H"], start=[0], shape=[2])
        feed(w, STEPS)
        w.set_coordinate("x", X[12:], start=[12], shape=[22], attrs={"units": "m"})
        w.set_coordinate("x", X[10:14].astype("f4"), start=[10], shape=[22])
        w.set_coordinate("species", ["H2O2"], start=[1], shape=[2])
        with pytest.raises(ts.InputError, match=r'coordinate "x": a block of shape \(22\) at'):
            w.set_coordinate("x", X, start=[1], shape=[22])
        w.flush()
        coords = ts.open(path).coords
    assert np.array_equal(coords["x"].values, X)
    assert coords["x"].attrs == {"units": "m"}
    assert coords["species"].values.tolist() == ["H", "H2O2"]


@pytest.mark.parametrize(
    ("key", "value", "dtype"),
    [
        ("_FillValue", 1e20, "f4"),
        ("missing_value", [1e20], "f8"),
        ("_FillValue", " 1.D+20", "f8"),
        ("_FillValue", "1e20f", "f4"),
    ],
)
def test_a_declared_fill_value_counts_as_missing(path, key, value, dtype):
    steps = LAND.astype(dtype)
    with ts.Writer(path, tolerance=1e-3) as w:
        w.describe("T", attrs={key: value})
        feed(w, steps[:2])
        w.describe("T", attrs={key: value})
        feed(w, np.ma.masked_greater(steps[2:], 1e19))
    assert_within(steps, ts.open(path)["T"][:], 1e-3, missing=steps.max())


@pytest.mark.parametrize(
    ("late", "options", "value", "message"),
    [
        (True, {}, -999, "_FillValue=-999 was declared too late"),
        (False, {"missing": -1}, -999, "not the field's one marker, missing=-1"),
        (False, {}, "none", "is not a number"),
    ],
)
def test_a_fill_value_that_cannot_count_gets_a_warning(path, late, options, value, message):
    with pytest.warns(UserWarning, match=message) as caught:  # noqa: SIM117
        with ts.Writer(path, tolerance=1e-3, **options) as w:
            if late:
                w.put("T", STEPS[0])
            w.describe("T", attrs={"_FillValue": value})
            if not late:
                w.put("T", STEPS[0])
            w.end_step()
            feed(w, STEPS[1:])
    assert len(caught) == 1
    assert_within(STEPS, ts.open(path)["T"][:], 1e-3)


def test_an_append_whose_times_go_back_gets_a_warning_unless_it_resumes(path):
    def run(times, **options):
        with ts.Writer(path, tolerance=1e-3, mode="append", **options) as w:
            for time in times:
                w.push({"T": STEPS[0]}, time)

    run([0.1, 0.2, 0.3])
    run([0.3, 0.4], resume_time=0.2)
    assert ts.open(path).times.tolist() == [0.1, 0.2, 0.3, 0.4]
    with pytest.warns(UserWarning, match="start at 0.2, but the kept ones end at 0.4") as caught:
        run([0.2, 0.3])
    assert len(caught) == 1
