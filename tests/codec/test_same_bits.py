"""A cell has the same bits by any index, on any number of threads, and from a trimmed payload."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.awkward import eddies, front, noise, smooth
from support.coded import carried, sphere
from support.kept import kept
from support.payloads import decoded, encoded
from support.stored import write
from tuckerstream import codec
from tuckerstream.codec.basics import CodecId

# Each is large enough for several groups, and for the work to be spread over threads.
LARGE = {
    "wavelet": ("wavelet", lambda: eddies(2, (900, 1000)).astype("f4"), 2e-3),
    "moved wavelet": ("wavelet", lambda: front(5, (9000, 12)) + noise(5, (9000, 12)) / 9, 1e-2),
    "range-coded wavelet": ("adaptive", lambda: front(8, (150, 140)), 1e-3),
    "rounded": ("rounded", lambda: sphere(6, (50, 52, 54)) * noise(6, (50, 52, 54)), 1e-2),
    "tiled": ("tiled", lambda: eddies(5, (40, 50, 70)).astype("f4"), 1e-2),
    "streamwise": ("streamwise", lambda: carried(9, (37, 50, 40), 0).astype("f4"), 1e-2),
    "whole axes": ("tucker", lambda: smooth(14, (40, 37, 50)), 1e-6),
}
each_payload = pytest.mark.parametrize("name", LARGE)


@functools.cache
def large(name):
    """The payload, and all that it decodes to."""
    encoder, field, tolerance = LARGE[name]
    values = field()
    payload = encoded(encoder, values, tolerance).payload
    return payload, decoded(payload, values.shape, values.dtype)


def opened(payload, like):
    return codec.decode(payload, None, shape=like.shape, dtype=like.dtype, missing=None)


def boxes(shape):
    def side(length):
        starts, widths = st.integers(0, length - 1), st.sampled_from([1, 3, 20, length])
        return st.builds(lambda at, width: slice(at, min(at + width, length)), starts, widths)

    return st.tuples(*map(side, shape))


@each_payload
@given(data=st.data(), threads=st.integers(1, 3), stride=st.sampled_from([1, 1, 2, -3]))
def test_a_box_has_the_bits_of_the_whole(name, data, threads, stride):
    payload, whole = large(name)
    segment = opened(payload, whole)
    for box in data.draw(st.lists(boxes(whole.shape), min_size=1, max_size=2)):
        index = [np.arange(side.start, side.stop)[::stride] for side in box]
        assert segment.read(index, threads).tobytes() == whole[np.ix_(*index)].tobytes()


@each_payload
def test_threads_change_neither_the_payload_nor_its_cells(name):
    (encoder, field, tolerance), (payload, whole) = LARGE[name], large(name)
    for threads in 2, 3:
        assert encoded(encoder, field(), tolerance, threads).payload == payload
        found = opened(payload, whole).read([slice(None)] * whole.ndim, threads)
        assert found.tobytes() == whole.tobytes()


def test_a_step_of_a_model_over_whole_axes_has_the_bits_of_all_steps(tmp_path):
    field = write(tmp_path / "run.bp", smooth(24), tolerance=1e-6, codec="tucker")
    assert field.segments[0].ranks[1] < field.shape[1]
    whole = field[:]
    for index in 10, np.s_[3:20:4, 7], np.s_[:, 5, 9], np.s_[10, 3:9, ::5]:
        assert field[index].tobytes() == whole[index].tobytes()


def assert_trimmed_alike(payload, whole, box):
    fewer = codec.trimmed(payload, whole.shape, whole.dtype, box)
    assert len(fewer) <= len(payload)
    assert opened(fewer, whole).read(box).tobytes() == whole[box].tobytes()
    return len(fewer) / len(payload)


@each_payload
@given(data=st.data())
def test_a_trimmed_payload_keeps_the_cells_of_its_box(name, data):
    payload, whole = large(name)
    assert_trimmed_alike(payload, whole, data.draw(boxes(whole.shape)))


@pytest.mark.parametrize("name", ["wavelet", "moved wavelet", "tiled", "streamwise"])
def test_trimming_to_a_corner_leaves_out_groups(name):
    payload, whole = large(name)
    corner = (slice(0, 2),) * whole.ndim
    assert assert_trimmed_alike(payload, whole, corner) < 0.9
    everything = tuple(slice(0, n) for n in whole.shape)
    assert codec.trimmed(payload, whole.shape, whole.dtype, everything) == payload


def test_trimming_passes_over_axes_of_length_one_and_the_parts_of_complex_cells():
    values = eddies(4, (2, 40, 50, 70))
    payload = bytes([CodecId.COMPLEX]) + encoded("tiled", values, 1e-2).payload
    whole = decoded(payload, (4, 40, 1, 50, 70), "c16")
    assert assert_trimmed_alike(payload, whole, np.s_[1:3, 30:40, 0:1, 0:5, 60:70]) < 0.8


@pytest.mark.parametrize("name", ["spans", "walls", "bricks"])
def test_a_trimmed_payload_keeps_its_corrections(name):
    payload, shape = kept(name, "f4")
    box = tuple(slice(n // 2, n // 2 + 1 + n // 4) for n in shape)
    assert_trimmed_alike(payload, decoded(payload, shape, "f4"), box)
