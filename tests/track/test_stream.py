"""How a block's stream holds its steps, and where it ends its windows."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from support.awkward import eddies, front, noise, smooth
from support.coded import carried, sphere
from tuckerstream.bound import Bound
from tuckerstream.codec.policy import Effort
from tuckerstream.track import Memory, StreamSpec, lossy_stream
from tuckerstream.track.copies import CellWindow
from tuckerstream.track.lowrank import LowRankWindow
from tuckerstream.track.tiles import TiledWindow
from tuckerstream.track.windows import UniformWindow
from tuckerstream.tucker.linalg import expand

BOUND = Bound(1e-3)
each_form = pytest.mark.parametrize("field", [smooth, front, eddies])


def new_stream(values, bound=BOUND, memory=200_000_000):
    stream = lossy_stream(StreamSpec(values.shape[1:], values.dtype, bound))
    stream.memory = Memory(memory)
    return stream


def stage(stream, step, bound=BOUND):
    measure = stream.measure(step)
    stream.stage(measure, bound.allowance(measure.rms, measure.lowest, measure.highest))


def windows(stream, values, bound=BOUND):
    for index, step in enumerate(values):
        stage(stream, step, bound)
        yield from stream.commit(index)
    yield from stream.finish()


def kinds(values, **options):
    return [(type(w), len(w.steps)) for w in windows(new_stream(values, **options), values)]


def payloads(stream, ended):
    return [part.payload for window in ended for part in stream.encoder(window)().parts]


def undisturbed(values):
    stream = new_stream(values)
    return payloads(stream, windows(stream, values))


def test_a_field_of_low_rank_is_held_as_coefficients_in_windows_of_bounded_length():
    assert kinds(smooth(2100)) == [(LowRankWindow, 2048), (LowRankWindow, 52)]


def test_a_volume_of_high_rank_is_held_as_the_coefficients_of_tiles():
    assert {kind for kind, _ in kinds(eddies(100))} == {TiledWindow}


@pytest.mark.parametrize(("shape", "rank"), [((672, 672), 140), ((672, 672), 200), ((96,) * 3, 36)])
def test_a_rank_that_would_fill_a_box_is_still_low_in_the_whole_block(shape, rank):
    random = np.random.default_rng(0)
    factors = [random.normal(size=(extent, rank)) for extent in shape]
    values = np.stack([expand(random.normal(size=(rank,) * len(shape)), factors) for _ in range(3)])
    assert kinds(values) == [(LowRankWindow, 3)]


def test_a_small_plane_of_noise_is_held_as_cells():
    assert kinds(noise()) == [(CellWindow, 12)]


def test_a_change_of_regime_ends_the_window():
    values = np.concatenate([smooth(30), 0 * smooth(3), noise(4)])
    assert kinds(values) == [(LowRankWindow, 30), (UniformWindow, 3), (CellWindow, 4)]


def test_a_window_too_short_to_stand_alone_is_taken_over():
    assert kinds(np.concatenate([smooth(3), noise(4)])) == [(CellWindow, 7)]


def test_tracking_is_tried_again_after_it_has_failed():
    found = kinds(np.concatenate([noise(2), smooth(1500)]), memory=8_000_000)
    assert (found[0][0], found[-1][0]) == (CellWindow, LowRankWindow)


@each_form
def test_a_discarded_step_leaves_no_trace(field):
    values = field(12)
    stream, ended = new_stream(values), []
    for index, step in enumerate(values):
        stage(stream, 1e9 * noise(1, step.shape)[0])
        stream.discard()
        stage(stream, step)
        ended += stream.commit(index)
    assert payloads(stream, ended + stream.finish()) == undisturbed(values)


@each_form
def test_provisional_segments_do_not_change_the_final_one(field):
    values = field(12)
    stream, ended = new_stream(values), []
    for index, step in enumerate(values):
        stage(stream, step)
        ended += stream.commit(index)
        if index % 5 == 0:
            stream.provisional(lambda window: stream.encoder(window, Effort.HURRIED)())
    assert payloads(stream, ended + stream.finish()) == undisturbed(values)


def assert_fits(tmp_path, values, limit, fields=1, **options):
    """By the resident peak of a process of its own, which counts the kernels' memory too."""
    np.save(steps := tmp_path / "steps.npy", values)
    command = [sys.executable, Path(__file__).with_name("resident.py"), steps, tmp_path / "run.bp"]
    command += [json.dumps(options | {"memory_limit": limit}), str(fields)]
    added = int(subprocess.check_output(command))
    steps.unlink()
    print(f"added {added / 1e6:.1f} MB of {limit / 1e6:.0f}")  # which `pytest -rA` shows
    assert values[0].nbytes < added < limit


@pytest.mark.parametrize(
    ("dtype", "bound"),
    [
        ("f4", {"tolerance": 1e-6}),
        ("f8", {"tolerance": 1e-6}),
        ("f4", {"max_error_of_value": 1e-3}),
    ],
    ids=["float32", "float64", "corrected"],
)
@pytest.mark.parametrize("field", [noise, front])
@pytest.mark.parametrize("size", [(60, (128, 128)), (6, (500, 500))])
def test_holding_and_encoding_fit_the_memory(tmp_path, field, dtype, bound, size):
    assert_fits(tmp_path, field(*size).astype(dtype), 36_000_000, **bound)


@pytest.mark.parametrize("bound", [{"tolerance": 1e-3}, {"max_error": 1e-2}], ids=["norm", "cell"])
@pytest.mark.parametrize("fields", [5, 15])
def test_many_fields_fit_the_memory_as_they_choose_and_encode(tmp_path, fields, bound):
    values = smooth(20, (48, 48, 48)) * (1 + sphere(20, (48, 48, 48)))
    assert_fits(tmp_path, values, 110_000_000, fields, **bound)


@pytest.mark.parametrize("field", [carried, sphere])
def test_streams_and_interfaces_fit_the_memory(tmp_path, field):
    assert_fits(tmp_path, field(30, (64, 64, 64)).astype("f4"), 48_000_000, tolerance=1e-3)


@pytest.mark.parametrize("bound", [{"tolerance": 1e-3}, {"max_error": 1e-2}], ids=["norm", "cell"])
@pytest.mark.parametrize("kind", ["missing cells", "complex"])
def test_a_large_volume_fits_the_memory(tmp_path, kind, bound):
    real, imaginary = eddies(2, (128, 128, 128)).astype("f4")
    if kind == "complex":
        first, options = real + 1j * imaginary, {"compress_complex": True}
    else:
        first, options = np.where(imaginary > 0.5, np.float32("nan"), real), {"missing": np.nan}
    values = np.stack([np.roll(first, (t, t * t), (0, 1)) for t in range(20)])
    assert_fits(tmp_path, values, 128_000_000, **options, **bound)
