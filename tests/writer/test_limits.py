"""What the format cannot hold is refused at the call, and what it can hold comes back."""

import numpy as np
import pytest

import tuckerstream as ts
from tuckerstream.store import wire
from tuckerstream.writer import timeline

LONGEST = "é" * (wire.MAX_NAME // 2)
TOO_LONG = LONGEST + "x"
VAST = np.empty((0, wire.MAX_BLOCK + 1))
BEYOND = {
    "field's name": lambda w: w.put(TOO_LONG, 1.0),
    "pushed name": lambda w: w.push({"n": 5, "x" * 300_000: np.ones(3)}),
    "described name": lambda w: w.describe(TOO_LONG, attrs={"units": "K"}),
    "dimension's name": lambda w: w.describe("T", dims=[TOO_LONG]),
    "attribute's name": lambda w: w.describe(attrs={TOO_LONG: 1}),
    "coordinate's name": lambda w: w.set_coordinate(TOO_LONG, [1.0]),
    "time's name": lambda w: w.describe_time(TOO_LONG),
    "axes": lambda w: w.put("n", np.ones((1,) * 64)),
    "global axes": lambda w: w.put("n", np.ones(0), shape=(0,) * 64),
    "cells": lambda w: w.put("n", np.broadcast_to(1, (1 << 30, 1 << 20))),
    "cells of an empty array": lambda w: w.put("n", VAST),
    "cells of an empty global array": lambda w: w.put("n", np.ones(0), shape=VAST.shape),
    "global cells": lambda w: w.put("n", np.ones((1, 1)), start=(0, 0), shape=(1 << 30, 1 << 30)),
    "empty attribute": lambda w: w.describe(attrs={"a": VAST}),
    "empty coordinate": lambda w: w.set_coordinate("c", VAST, dims=["a", "b"]),
    "empty coordinate's block": lambda w: w.set_coordinate(
        "c", np.ones((0, 0)), dims=["a", "b"], shape=VAST.shape
    ),
}


@pytest.mark.parametrize("what", BEYOND)
def test_a_call_beyond_a_limit_is_refused_and_loses_nothing(tmp_path, what):
    with ts.Writer(tmp_path / "run.bp", exact=True) as writer:
        writer.push({"T": np.ones(3)})
        with pytest.raises(ts.InputError) as caught:
            BEYOND[what](writer)
        writer.push({"T": np.zeros(3)})
    assert len(str(caught.value)) < 400
    archive = ts.open(tmp_path / "run.bp")
    assert list(archive) == ["T"] and archive["T"][:, 0].tolist() == [1, 0]


def test_what_is_just_within_the_limits_comes_back(tmp_path):
    words = np.array(["x" * 10_000_000])
    with ts.Writer(tmp_path / "run.bp", exact=True) as writer:
        writer.describe(LONGEST, dims=[LONGEST], attrs={LONGEST: TOO_LONG})
        writer.set_coordinate("words", words)
        for step in range(2100):  # more than a window
            sometimes = {LONGEST: np.array([step])} if step % 7 in (0, 1, 3) and step < 99 else {}
            writer.push({"vast": VAST[:, 1:], "deep": np.ones((1,) * 63), **sometimes})
    archive = ts.open(tmp_path / "run.bp")
    assert archive.check() == ()
    assert archive[LONGEST][:4, 0].tolist() == [0, 1, 3, 7]
    assert archive[LONGEST].attrs == {LONGEST: TOO_LONG}
    assert archive["vast"].shape == (2100, 0, wire.MAX_BLOCK)
    assert archive["deep"][-1].ndim == 63
    assert archive.coords["words"].values == words


def test_a_full_archive_refuses_another_step_and_keeps_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr(wire, "MAX_STEPS", 3)
    monkeypatch.setattr(timeline, "MAX_STEPS", 3)
    with ts.Writer(tmp_path / "run.bp", exact=True) as writer:
        for step in range(3):
            writer.push({"n": step})
        with pytest.raises(ts.InputError, match="3 steps, which is the limit"):
            writer.push({"n": 3})
    assert ts.open(tmp_path / "run.bp")["n"][:].tolist() == [0, 1, 2]


def test_a_patch_with_too_long_a_name_is_refused(tmp_path):
    with ts.Writer(tmp_path / "run.bp", tolerance=1e-3) as writer:
        writer.set_mesh((8, 8))
        with pytest.raises(ts.InputError, match="the limit is 262,144"):
            writer.put_patch(TOO_LONG, np.ones((8, 8)), (0, 0))
        writer.put_patch(LONGEST, np.ones((8, 8)), (0, 0))
        writer.end_step()
    assert (ts.open(tmp_path / "run.bp")[LONGEST][0] == 1).all()
