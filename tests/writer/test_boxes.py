"""Fields that are too large to encode at once are cut into boxes, which readers never notice."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuckerstream as ts
from support.awkward import front, noise
from support.bound import assert_within
from support.payloads import only
from tuckerstream.codec.boxes import cut
from tuckerstream.store import read_catalog

SHAPE = (300, 1, 500)


@pytest.fixture
def wavelet(monkeypatch):
    """Tiles need no boxes."""
    only(monkeypatch, "wavelet")


def write(path, values, memory_limit="28MB", **options):
    with ts.Writer(path, tolerance=1e-2, memory_limit=memory_limit, **options) as w:
        for step in values:
            w.push({"x": step})
    return ts.open(path)["x"]


@given(shape=st.lists(st.integers(1, 30), min_size=1, max_size=3), most=st.integers(1, 500))
def test_boxes_cover_each_cell_once_and_are_small_enough(shape, most):
    covered = np.zeros(shape, int)
    for box in cut(shape, most):
        covered[box] += 1
        assert 0 < covered[box].size <= max(most, 2 ** len(shape))
    assert (covered == 1).all()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_large_field_keeps_long_segments_and_its_promise(path, dtype, wavelet):
    values = noise(12, (300, 1, 800)).astype(dtype)
    values[..., :400] *= 1e-6  # which leaves its share of the error to the other half
    field = write(path, values, "36MB", effort="high")
    first = [segment for segment in field.segments if segment.steps.start == 0]
    assert len(first) > 1 and len(first[0].steps) >= 7
    used = assert_within(values, field[:], 1e-2)
    assert 0.95 < used <= max(segment.error_bound for segment in field.segments) <= 1
    assert np.allclose(field.time_mean(), field[:].mean(axis=0, dtype="f8"))


def test_boxes_lie_within_their_variable(path, wavelet):
    values = np.stack([noise(5, SHAPE), 1e-9 * noise(5, SHAPE, seed=1)], axis=-1)
    field = write(path, values, fields={"x": {"variable_axis": "fastest"}})
    assert len(field.segments) > 2
    assert_within(values, field[:], 1e-2, variable_axis=3)


def test_each_box_of_a_fixed_mask_is_stored_once(path, wavelet):
    values = front(40, (300, 500)).astype("f4")
    values[:, noise(1, (300, 500))[0] > 1] = math.nan
    assert_within(values, write(path, values, missing=math.nan)[:], 1e-2, missing=math.nan)
    segments = read_catalog(str(path)).fields["x"].segments
    boxes = {(segment.label.start, segment.label.count) for segment in segments}
    assert 1 < len(boxes) == len({segment.mask.offset for segment in segments}) < len(segments)
