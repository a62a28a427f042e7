"""What goes into a Writer comes back from the disk."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuckerstream as ts
from support.bound import assert_within
from support.waves import waves


def write(path, steps, **options):
    with ts.Writer(path, **options) as w:
        for step in steps:
            w.push({"T": step})
    return ts.open(path)


def test_fields_keep_their_own_types_tolerances_and_times(path):
    double, single = waves(30), waves(30, (6, 7, 8), np.float32)
    with ts.Writer(path, tolerance=1e-2, fields={"T": {"tolerance": 1e-6}}) as w:
        for step in range(30):
            w.put("T", double[step])
            if step % 3 == 1:
                w.put("u", single[step])
            w.end_step(time=0.1 * step)
    archive = ts.open(path)
    assert np.array_equal(archive.times, 0.1 * np.arange(30))
    assert np.array_equal(archive["u"].times, archive.times[1::3])
    assert (archive["T"].dtype, archive["u"].dtype) == (np.float64, np.float32)
    assert_within(double, archive["T"][:], 1e-6)
    assert assert_within(single[1::3], archive["u"][:], 1e-2) > 0.01  # so not held to T's


def test_abs_tolerance_frees_the_steps_that_are_small(path):
    steps = waves(12) * np.logspace(0, -11, 12)[:, None, None]
    read = write(path, steps, tolerance=1e-3, abs_tolerance=1e-6)["T"][:]
    assert_within(steps, read, 1e-3, 1e-6)
    assert np.linalg.norm(read[-1] - steps[-1]) > 1e-2 * np.linalg.norm(steps[-1])


@pytest.mark.parametrize(("option", "axis"), [("slowest", 0), (1, 1), ("fastest", 2), (-1, 2)])
def test_each_variable_has_its_own_bound(path, option, axis):
    base = waves(14)
    steps = np.stack([1e6 * base, 1e-9 * base[::-1], 0 * base], axis + 1)
    field = write(path, steps, tolerance=1e-3, variable_axis=option)["T"]
    assert_within(steps, field[:], 1e-3, variable_axis=axis)


def test_integers_scalars_and_exact_fields_lose_nothing(path):
    rng = np.random.default_rng(0)
    given = [
        {
            "ids": rng.integers(-(2**63), 2**63, (3, 4)),
            "flags": rng.random(5) < 0.5,
            "dt": rng.random(),
            "spectrum": rng.random(4) + 1j * rng.random(4),
            "particles": rng.choice([0.1, -0.0, np.nan, -np.inf], (count, 2)),
        }
        for count in (3, 3, 0, 7, 3)
    ]
    exact = {name: {"exact": True} for name in ("particles", "spectrum")}
    with ts.Writer(path, tolerance=0.5, fields=exact) as w:
        for step in given:
            w.push(step)
    archive = ts.open(path)
    for index, step in enumerate(given):
        for name, values in step.items():
            np.testing.assert_array_equal(archive[name][index], values, strict=True)


def test_a_masked_array_takes_the_missing_value(path):
    steps = np.ma.masked_greater(waves(6), 1.5)
    read = write(path, steps, tolerance=1e-3, missing=1e20)["T"][:]
    assert_within(steps.filled(1e20), read, 1e-3, missing=1e20)


@pytest.mark.parametrize("exact", [False, True])
def test_the_buffer_may_be_overwritten_as_soon_as_put_returns(path, exact):
    steps, buffer = waves(20), np.empty((18, 22))
    with ts.Writer(path, tolerance=1e-4, exact=exact) as w:
        for step in steps:
            buffer[:] = step
            w.put("T", buffer)
            assert np.array_equal(buffer, step)
            buffer[:] = np.nan
            w.end_step()
    assert_within(steps, ts.open(path)["T"][:], 1e-4)


def test_names_come_back_as_given(path):
    names = ["sea ice", "flow/u", "θ′", "a.b", " padded ", "T", "t", "x" * 300]
    with ts.Writer(path, tolerance=1e-3) as w:
        w.push(dict.fromkeys(names, waves(1)[0]))
    assert list(ts.open(path)) == names


def test_a_step_counts_only_once_it_has_ended(path):
    steps = waves(3)
    with ts.Writer(path, tolerance=1e-3) as w:
        w.push({"T": steps[0]})
        w.end_step()
        w.put("T", steps[1])
        w.flush()
        assert len(ts.open(path)["T"]) == 1
        w.end_step()
        w.put("T", steps[2])
    archive = ts.open(path)
    assert archive["T"].times.tolist() == [0, 2]
    assert_within(steps[:2], archive["T"][:], 1e-3)


def test_a_run_of_no_steps_is_an_archive(path):
    archive = write(path, [], tolerance=1e-3)
    assert (len(archive), len(archive.times)) == (0, 0)


def test_times_and_presence_hold_over_thousands_of_steps(path):
    with ts.Writer(path, exact=True) as w:
        for step in range(4200):
            w.push({"n": step} if step % 7 else {}, time=step / 3)
    archive = ts.open(path)
    assert np.array_equal(archive.times, np.arange(4200) / 3)
    assert archive["n"][:].tolist() == [step for step in range(4200) if step % 7]


def test_the_environment_retunes_a_program(path, monkeypatch):
    monkeypatch.setenv("TUCKERSTREAM_OPTIONS", "T.tolerance=1e-8")
    assert_within(waves(5), write(path, waves(5), tolerance=0.1)["T"][:], 1e-8)


def test_appending_may_change_the_tolerance_and_add_fields(path):
    steps = waves(15)
    write(path, steps[:10], tolerance=1e-2)
    with ts.Writer(path, tolerance=1e-6, mode="append", resume_step=7) as w:
        assert w.stats().steps == 7
        for step in steps[7:]:
            w.push({"T": step, "n": 1})
    archive = ts.open(path)
    assert archive.times.tolist() == list(range(15))
    assert archive["n"].times.tolist() == list(range(7, 15))
    assert_within(steps[:7], archive["T"][:7], 1e-2)
    assert_within(steps[7:], archive["T"][7:], 1e-6)


def test_names_attributes_and_coordinates_are_kept(path):
    x, labels = np.linspace(0, 1, 22, dtype=">f4"), ["H2", "OH"]
    with ts.Writer(path, tolerance=1e-3) as w:
        w.describe(attrs={"title": "Flame", "cells": 396})
        w.describe("T", dims=("y", "x"), attrs={"units": "C", "range": [0.5, 2.0]})
        w.describe_time("day", attrs={"units": "days since 2000-01-01"})
        w.set_coordinate("x", x, attrs={"units": "m"})
        w.set_coordinate("species", labels)
        x[:] = 0
        w.push({"T": waves(1)[0]})
        w.describe("T", attrs={"units": "K"})
    archive = ts.open(path)
    assert archive.attrs == {"title": "Flame", "cells": 396}
    assert (archive.time_name, archive.time_attrs) == ("day", {"units": "days since 2000-01-01"})
    assert (archive["T"].dims, archive["T"].attrs["units"]) == (("y", "x"), "K")
    assert archive["T"].attrs["range"].tolist() == [0.5, 2.0]
    assert np.array_equal(archive.coords["x"].values, np.linspace(0, 1, 22, dtype="f4"))
    assert archive.coords["species"].values.tolist() == labels


def test_stats_follow_the_run(path):
    basis = np.random.default_rng(0).standard_normal((2, 60, 3))
    with ts.Writer(path, tolerance=1e-6) as w:
        for step in range(40):
            w.push({"T": (1 + step) * basis[0] @ basis[1].T, "n": np.int32(step)})
        w.flush()
        running = w.stats()
    assert (running.steps, running.raw_bytes) == (40, 40 * (60 * 60 * 8 + 4))
    assert running.ranks == {"T": (3, 3), "n": ()}
    assert 0 < running.stored_bytes < running.raw_bytes / 10
    assert 0 < running.seconds < w.stats().seconds
    assert w.stats().stored_bytes == ts.open(path).nbytes


def test_a_field_that_is_not_tracked_reports_the_ranks_of_its_latest_segment(path):
    with ts.Writer(path, tolerance=1e-3) as w:
        for step in waves(40):
            w.push({"T": step})
    assert w.stats().ranks["T"] == ts.open(path)["T"].segments[-1].ranks[1:] != ()


def test_memory_limit_is_shared_by_all_fields(path):
    rng, limit = np.random.default_rng(0), 8_000_000
    step = {name: np.empty((100, 100)) for name in "uvwp"}
    write(path, waves(2), tolerance=1e-3)  # so that nothing is imported while tracing
    tracemalloc.start()
    try:
        with ts.Writer(path, tolerance=1e-3, memory_limit=limit, mode="overwrite") as w:
            for _ in range(100):  # four times the limit
                w.push({name: rng.standard_normal(out=out) for name, out in step.items()})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < limit
    assert len(ts.open(path)["p"]) == 100


def test_two_threads_keep_the_promise(path):
    steps = waves(150, (40, 40))
    field = write(path, steps, tolerance=1e-5, threads=2, memory_limit="300kB")["T"]
    assert len(field.segments) > 2
    assert_within(steps, field[:], 1e-5)


CALLS = st.sampled_from(["a", "b", "nan", "end", "end", "push", "bad push", "flush"])


@given(st.lists(CALLS, max_size=30))
def test_any_sequence_of_calls_stores_just_the_accepted_arrays(tmp_path_factory, calls):
    path = tmp_path_factory.mktemp("calls") / "run.bp"
    values, bad = waves(30, (7, 9)), np.full((7, 9), np.nan)
    ended, current = [], {}
    with ts.Writer(path, tolerance=1e-4, memory_limit="20kB") as w:
        w.push({"n": 0})
        for call, value in zip(calls, values, strict=False):
            if call == "flush":
                w.flush()
            elif call == "end" or (call == "push" and "a" not in current):
                more = {"a": value} if call == "push" else {}
                w.push(more)
                ended.append(current | more)
                current = {}
            elif call in ("a", "b") and call not in current:
                w.put(call, value)
                current[call] = value
            else:
                with pytest.raises(ts.InputError):
                    w.push({"a": 1e3 * value**2, "b": bad} if "push" in call else {"a": bad})
    archive = ts.open(path)
    assert len(archive.times) == 1 + len(ended)
    assert set(archive) == {"n"}.union(*ended)
    for name in set().union(*ended):
        assert_within([step[name] for step in ended if name in step], archive[name][:], 1e-4)
