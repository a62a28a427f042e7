"""Which codec a writer chooses for a field, and the bytes that it then takes."""

import numpy as np
import pytest

import tuckerstream as ts
from support.awkward import eddies, front, smooth
from support.coded import carried, sphere
from support.stored import assert_kept, checked, payload_bytes, write
from tuckerstream.codec import choice

NORM, CELL = {"tolerance": 1e-3}, {"max_error_of_range": 1e-3}
each_bound = pytest.mark.parametrize("bound", [NORM, CELL], ids=["norm", "cell"])


def codecs(field):
    return {segment.codec for segment in field.segments}


@each_bound
@pytest.mark.parametrize("speed", [1.3, -1.3])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_stream_is_followed_along_any_axis_and_in_either_direction(tmp_path, axis, speed, bound):
    values = carried(24, (35, 37, 39), axis, speed).astype("f4")
    assert codecs(checked(tmp_path / "run.bp", values, **bound)) == {"streamwise"}


FEW_VALUES = {
    "fraction": lambda: sphere(20, (40, 44, 48)),
    "0 and 1": lambda: sphere(20, (40, 44, 48)).round(),
    "0 and 1 in a plane": lambda: 1.0 * (eddies(20, (120, 130)) > 0),
    "smooth decimals": lambda: (5 * smooth(20, (40, 44, 48))).round(1),
    "rough decimals": lambda: eddies(12, (30, 34, 38)).round(1),
}


@each_bound
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("name", FEW_VALUES)
def test_a_field_of_few_values_never_takes_more_than_exact(tmp_path, name, dtype, bound):
    values = FEW_VALUES[name]().astype(dtype)
    exact = write(tmp_path / "exact.bp", values, exact=True)
    assert payload_bytes(checked(tmp_path / "run.bp", values, **bound)) <= payload_bytes(exact)


def _masked(values):
    y, x = np.ogrid[: values.shape[-2], : values.shape[-1]]
    return np.where(np.hypot(y - 15, x - 20) < 9, np.nan, values)


KINDS = {
    "wave": lambda: smooth(32, (40, 44, 48)),
    "turbulence": lambda: eddies(20, (40, 44, 48)),
    "turbulent plane": lambda: eddies(20, (200, 210)),
    "turbulence with a mask": lambda: _masked(eddies(20, (40, 44, 48))),
    "stream": lambda: carried(24, (35, 37, 39)),
    "front": lambda: front(32, (200, 210)),
    "shock": lambda: smooth(20, (40, 44, 48)) * (1 + sphere(20, (40, 44, 48))),
    "fraction": FEW_VALUES["fraction"],
    "decimals": FEW_VALUES["rough decimals"],
}
# The codec and the payloads' bytes of each, in float32, under `NORM` and then under `CELL`.
# A change that improves an encoder updates its rows.
TABLE = {
    "wave": (("tucker", 833), ("tucker", 1_361)),
    "turbulence": (("tucker", 568_770), ("tucker", 444_263)),
    "turbulent plane": (("tucker", 221_078), ("tucker", 174_552)),
    "turbulence with a mask": (("tucker", 574_231), ("tucker", 441_631)),
    "stream": (("streamwise", 287_819), ("streamwise", 246_866)),
    "front": (("wavelet", 27_385), ("wavelet", 46_177)),
    "shock": (("wavelet", 182_576), ("wavelet", 163_039)),
    "fraction": (("rounded", 51_427), ("rounded", 65_170)),
    "decimals": (("rounded", 150_434), ("rounded", 150_459)),
}


@each_bound
@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_field_keeps_its_codec_and_its_bytes(tmp_path, name, bound):
    field = checked(tmp_path / "run.bp", KINDS[name]().astype("f4"), missing=np.nan, **bound)
    codec, nbytes = TABLE[name][bound is CELL]
    assert (codecs(field), payload_bytes(field)) == ({codec}, pytest.approx(nbytes, rel=0.04))


def _shock_meets_cloud(steps=24, n=48):
    """A plane shock, which has a low rank until it wraps round a ball."""
    t, z, y, x = np.ogrid[:steps, :n, :n, :n]
    wrap = np.exp(-((z - 0.45 * n) ** 2 + (y - 0.5 * n) ** 2) / (0.25 * n) ** 2)
    front = 0.15 * n + 1.1 * t - 0.6 * wrap * np.maximum(t - 3, 0)
    return 3 + 2 * np.tanh((front - x) / 0.8)


@each_bound
def test_fields_that_share_the_memory_take_about_the_bytes_of_one_alone(tmp_path, bound):
    values, names = _shock_meets_cloud(), "abcde"
    alone = payload_bytes(checked(tmp_path / "alone.bp", values, **bound))
    with ts.Writer(tmp_path / "run.bp", memory_limit="110MB", **bound) as writer:
        for step in values:
            writer.push(dict.fromkeys(names, step))
    for field in ts.open(tmp_path / "run.bp").values():
        assert_kept(values, field[:], **bound)
        assert payload_bytes(field) < 1.1 * alone


def test_whole_axes_give_way_once_the_ranks_have_grown(tmp_path):
    """The slopes are as steep throughout, so the field seems no busier."""
    t, z, y, x = np.ogrid[:18, :64, :64, :64]
    bend = 0.15 * np.maximum(t - 6, 0) * np.sin(0.02 * y * (1 + z / 40) + 0.3 * t)
    values = (np.sin(0.5 * y + 0.3 * z) + np.tanh(20 + t + 4 * bend - x)).astype("f4")
    field = checked(tmp_path / "run.bp", values, memory_limit="40MB", **CELL)
    assert (field.segments[0].codec, field.segments[-1].codec) == ("tucker", "wavelet")


@each_bound
def test_patches_keep_their_choice_until_the_field_changes(tmp_path, monkeypatch, bound):
    trials, take_sample = [], choice.take_sample
    monkeypatch.setattr(
        choice, "take_sample", lambda *a, **k: trials.append(1) or take_sample(*a, **k)
    )
    shape = (16, 16, 32)
    values = np.concatenate([eddies(128, shape), np.tile(sphere(8, shape), (16, 1, 1, 1))])
    with ts.Writer(tmp_path / "run.bp", **bound) as writer:
        writer.set_mesh(shape)
        for step in values:
            writer.put_patch("x", step[..., :16], (0, 0, 0))
            writer.put_patch("x", step[..., 16:], (0, 0, 16))
            writer.end_step()
    field = ts.open(tmp_path / "run.bp")["x"]
    assert_kept(values, field.at_level(0)[:], **bound)
    assert (len(field.segments), len(trials)) == (4, 2)


def test_a_box_does_not_aim_beyond_a_cells_bound_because_others_came_before_it(tmp_path):
    values = np.tile(sphere(16, (32, 32, 64)), (1, 2, 2, 1)).astype("f4")
    field = checked(tmp_path / "run.bp", values, memory_limit="50MB", **CELL)
    boxes = [segment.nbytes for segment in field.segments if 0 in segment.steps]
    assert len(boxes) == 4
    assert max(boxes) < 1.02 * min(boxes)
