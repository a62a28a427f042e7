"""Rough 3-D fields stream through a Tucker model in tiles, down to the tightest tolerances."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tuckerstream as ts
from support.awkward import VOLUME, eddies, front, noise, scaled, smooth
from support.hostile import LAYOUTS
from support.payloads import codec_of, codecs_of, only
from support.stored import assert_kept, checked, payload_bytes, write

TIGHTEST = [("f4", 0.1), ("f4", 1e-3), ("f4", 1e-6), ("f8", 1e-2), ("f8", 1e-7), ("f8", 1e-12)]
EVERY_BOUND = [
    {"tolerance": 1e-3},
    {"max_error": 1e-2, "keep_range": True},
    {"max_error_of_value": 1e-2, "max_error_of_range": 1e-4, "tolerance": 3e-3},
]
each_bound = pytest.mark.parametrize("bound", EVERY_BOUND, ids=" ".join)


@pytest.mark.parametrize(("dtype", "tolerance"), TIGHTEST)
@pytest.mark.parametrize("shape", [VOLUME, (65, 17, 19), (33, 1, 31, 18), (20, 35, 23, 3)], ids=str)
def test_tiles_keep_each_tolerance_and_spend_most_of_it(path, shape, dtype, tolerance):
    values = eddies(5, shape).astype(dtype)
    field = checked(path, values, tolerance=tolerance)
    assert codecs_of(field) == {"tiled"}
    assert assert_kept(values, field[:], tolerance=tolerance) > 0.8


@pytest.mark.parametrize(
    "shape",
    [(300_000,), (2, 2_200_000), (100_000, 3), (600, 500), (1, 700, 1, 400), (3, 40, 50, 60)],
    ids=str,
)
@pytest.mark.parametrize("bound", EVERY_BOUND[:2], ids=" ".join)
def test_steps_that_are_only_sampled_to_choose_a_codec_may_have_any_shape(path, shape, bound):
    values = noise(2, shape).astype("f4")
    assert payload_bytes(checked(path, values, **bound)) < values.nbytes / 2


@pytest.mark.parametrize(
    ("dtype", "amplitude"), [("f4", 1e-40), ("f4", 5e37), ("f8", 1e-290), ("f8", 3e307)]
)
def test_tiles_take_any_amplitude(path, dtype, amplitude):
    values = (amplitude * eddies()).astype(dtype)
    assert codecs_of(checked(path, values, tolerance=1e-2)) == {"tiled"}


@pytest.mark.parametrize(("dtype", "mean"), [("f4", 1e3), ("f8", 1e3), ("f8", 1e9)])
def test_ripples_on_a_large_mean(path, monkeypatch, dtype, mean):
    only(monkeypatch, "tiled")
    field = checked(path, (mean + eddies()).astype(dtype), abs_tolerance=1e-2)
    assert codecs_of(field) == {"tiled"}
    assert payload_bytes(field) < 0.6 * eddies().size


@pytest.mark.parametrize("layout", LAYOUTS)
@each_bound
def test_the_layout_in_memory_does_not_change_what_is_read(tmp_path, layout, bound):
    values = eddies(3).astype("f4")
    field = write(tmp_path / "a.bp", list(map(LAYOUTS[layout], values)), **bound)
    assert np.array_equal(field[:], checked(tmp_path / "b.bp", values, **bound)[:])


def test_a_run_may_pass_from_tiles_to_other_models_and_back(path):
    parts = [eddies(3), smooth(40, VOLUME), 0 * eddies(2), 1e9 * eddies(40), noise(2, VOLUME)]
    values = np.concatenate([*parts, scaled(eddies(), np.logspace(0, -20, 6))])
    assert codecs_of(checked(path, values, tolerance=1e-3)) >= {"tiled", "zero"}


def test_steps_come_to_be_projected_as_they_are_put_and_every_segment_has_a_model(path):
    values = eddies(100)
    with ts.Writer(path, tolerance=1e-3) as writer:
        for step in values:
            writer.push({"x": step})
        assert writer.stats().ranks == {"x": VOLUME}
    field = ts.open(path)["x"]
    assert codecs_of(field) == {"tiled"} and len(field.segments) > 1
    for segment in field.segments:
        model = segment.model()
        assert model.ranks == segment.ranks and model.shape == (len(segment.steps), *VOLUME)
        np.testing.assert_allclose(model.reconstruct(), field[segment.steps], atol=1e-5)
        for factor in model.factors[1:]:
            np.testing.assert_allclose(factor.T @ factor, np.eye(len(factor)), atol=1e-12)


FOR_MODELS = {
    "front": lambda: front(20),
    "noise": noise,
    "line": lambda: noise(4, (3000,)),
    "tiny": lambda: noise(30, (3, 4)),
    "volume": eddies,
    "masked": lambda: np.where(smooth(12) > 1, np.nan, front(12)),
    "decades": lambda: np.exp(5 * front(12)),
}


@pytest.mark.parametrize("name", FOR_MODELS)
@pytest.mark.parametrize("key", ["tolerance", "max_error", "max_error_of_value"])
def test_on_request_every_compressed_segment_has_a_model(path, name, key):
    values, options = FOR_MODELS[name](), {"missing": np.nan, "codec": "tucker", key: 1e-2}
    field = checked(path, values, **options)
    for segment in field.segments:
        assert segment.codec == "tucker"
        error = segment.model().reconstruct() - values[segment.steps]
        assert np.nanmean(error**2) < 0.02**2 * max(np.nanmean(values**2), 1)


def test_on_request_a_volume_too_long_for_a_tiled_model_has_another(path):
    values = eddies(1, (9, 9, 2**14 + 1)).astype("f4")
    field = checked(path, values, tolerance=0.03, codec="tucker")
    assert all(segment.ranks for segment in field.segments)


@each_bound
def test_each_flush_holds_all_steps_and_leaves_no_mark_on_the_final_archive(tmp_path, bound):
    values = eddies(11).astype("f4")
    with ts.Writer(tmp_path / "a.bp", flush_every=1, **bound) as writer:
        for count, step in enumerate(values, 1):
            writer.push({"x": step})
            assert_kept(values[:count], ts.open(tmp_path / "a.bp")["x"][:], **bound)
    unflushed = write(tmp_path / "b.bp", values, **bound)
    assert np.array_equal(ts.open(tmp_path / "a.bp")["x"][:], unflushed[:])


def test_a_killed_run_goes_on_from_within_a_segment(path):
    program = f"""
import os, sys, tuckerstream as ts
from support.awkward import eddies
w = ts.Writer(sys.argv[1], fields=dict(zip("abc", {EVERY_BOUND})))
for k, step in enumerate(eddies(38)):
    w.push(dict.fromkeys("abc", step))
    if k in (33, 35):
        w.flush()
os.kill(os.getpid(), 9)
"""
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    done = subprocess.run([sys.executable, "-c", program, path], env=environment, timeout=240)
    assert done.returncode == -signal.SIGKILL
    values, fields = eddies(38), dict(zip("abc", EVERY_BOUND, strict=True))
    for name, bound in fields.items():
        assert_kept(values[:36], ts.open(path)[name][:], **bound)
    with ts.Writer(path, fields=fields, mode="append", resume_step=20) as writer:
        for step in -values[20:23]:
            writer.push(dict.fromkeys(fields, step))
    for name, bound in fields.items():
        field = ts.open(path)[name]
        assert_kept(np.concatenate([values[:20], -values[20:23]]), field[:], **bound)
        assert codec_of(field.segments[0]).endswith("tiled")
    assert ts.open(path)["a"].segments[0].model().shape == (20, *VOLUME)


def test_each_session_keeps_its_own_kind_of_bound(path):
    values = eddies(9)
    for k, bound in enumerate(EVERY_BOUND):
        field = write(path, values[3 * k : 3 * k + 3], mode="append" if k else "create", **bound)
    for k, bound in enumerate(EVERY_BOUND):
        assert_kept(values[3 * k : 3 * k + 3], field[3 * k : 3 * k + 3], **bound)
