"""Each lossy codec on its own, whichever of them a writer would have chosen."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from support.awkward import front, noise, scaled, smooth
from support.coded import carried, sphere
from support.payloads import ENCODERS, by_the_best_codec, decoded, encoded
from tuckerstream.codec import codec_name

each_codec = pytest.mark.parametrize("codec", ENCODERS)


def shares(part, values, tolerance):
    """Each step's true error over its budget, which the encoder's own figure must bound."""
    errors = (decoded(part.payload, values.shape) - values).reshape(len(values), -1)
    budgets = tolerance * np.linalg.norm(values.reshape(len(values), -1), axis=1)
    found = np.linalg.norm(errors, axis=1) / budgets
    stated = part.errors / budgets
    assert (found <= stated + 1e-12).all() and stated.max() <= 1 + 1e-12
    return found


def best_codec(values, tolerance):
    return codec_name(by_the_best_codec(values, tolerance).payload, len(values), values.dtype)


@each_codec
@given(
    shape=st.lists(st.integers(2, 14), min_size=1, max_size=4),
    steps=st.integers(1, 30),
    roughness=st.sampled_from([0, 1e-5, 1e-2, 1]),
    spread=st.sampled_from([0, 0.5, 3]),
    digits=st.floats(0.3, 9),
    seed=st.integers(0, 99),
)
def test_the_stated_errors_are_bounds(codec, shape, steps, roughness, spread, digits, seed):
    # A stream scales its windows likewise, so that the budgets are near 1.
    sizes = 10.0 ** (digits + np.random.default_rng(seed).uniform(-spread, spread, steps))
    values = scaled(smooth(steps, shape) + roughness * noise(steps, shape, seed), sizes)
    shares(encoded(codec, values, 10**-digits), values, 10**-digits)


@given(
    shape=st.lists(st.integers(2, 20), min_size=1, max_size=3),
    length=st.integers(12, 50),
    steps=st.integers(2, 24),
    speed=st.sampled_from([0.4, -0.7]),
    spread=st.sampled_from([0, 0.05]),
    digits=st.floats(0.3, 9),
    seed=st.integers(0, 99),
)
def test_the_streamwise_errors_are_bounds(shape, length, steps, speed, spread, digits, seed):
    axis = seed % len(shape)
    shape[axis] = length
    sizes = 10.0 ** (digits + np.random.default_rng(seed).uniform(-spread, spread, steps))
    values = scaled(carried(steps, shape, axis, speed), sizes)
    part = encoded("streamwise", values, 10**-digits)
    assume(part)  # which it is unless the steps hardly move
    shares(part, values, 10**-digits)


@given(
    shape=st.lists(st.integers(5, 14), min_size=1, max_size=4),
    steps=st.integers(1, 6),
    roughness=st.sampled_from([0, 1e-5, 1e-2, 1]),
    decimals=st.sampled_from([0, 1, 15]),
    spread=st.sampled_from([0, 0.3]),
    digits=st.floats(0.3, 3),
    seed=st.integers(0, 99),
)
def test_the_rounded_errors_are_bounds(shape, steps, roughness, decimals, spread, digits, seed):
    sizes = 10.0 ** (digits + np.random.default_rng(seed).uniform(-spread, spread, steps))
    values = (1 + sphere(steps, shape) + roughness * noise(steps, shape, seed)).round(decimals)
    values = scaled(values, sizes)
    shares(encoded("rounded", values, 10**-digits), values, 10**-digits)


def test_the_rounded_codec_keeps_common_values_exactly():
    values = sphere()
    found = decoded(encoded("rounded", values, 1e-3).payload, values.shape)
    for common in 0, 1:
        assert (found[values == common] == common).all()


@each_codec
def test_most_of_the_budget_is_spent(codec):
    values = front(40)
    assert shares(encoded(codec, values, 1e-3), values, 1e-3).mean() > 0.8


def test_a_front_that_a_sketch_in_time_cannot_span_is_still_modelled():
    t, y = np.ix_(np.arange(60), np.arange(64))
    values = np.tanh(y - t)[:, :, None] * np.linspace(1, 2, 40)
    part = encoded("tucker", values, 1e-4)
    shares(part, values, 1e-4)
    assert part.ranks[1] > 40


def test_a_sample_of_a_dense_core_sees_every_slice():
    shape = (4, 5, 13, 9)  # every third coefficient would meet only a third of the last axis
    values = 1e8 * (smooth(29, shape) + 1e-2 * noise(29, shape, 1))
    part = encoded("tucker", values, 1e-8)
    shares(part, values, 1e-8)
    assert part.ranks[1:] == shape


def test_estimates_find_the_smaller_codec():
    assert best_codec(smooth(40), 1e-4) == "tucker"
    assert best_codec(front(40, (120, 110)), 1e-2) == "wavelet"


def test_a_faint_smooth_wave_is_gathered_into_few_coefficients():
    values = 1000 + 3 * scaled(smooth(32, (96, 96)), np.resize([1, -1], 32))
    assert len(encoded("wavelet", values, 1e-3).payload) < 1500


def test_steps_are_stored_even_if_the_linear_algebra_fails(monkeypatch):
    def fail(*arguments):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "eigh", fail)
    values = smooth()
    error = decoded(by_the_best_codec(values, 1e-3).payload, values.shape) - values
    assert np.linalg.norm(error) <= 1e-3 * np.linalg.norm(values)


def test_the_rounded_codec_takes_the_same_bytes_wherever_the_interface_lies():
    ball = sphere(8, (64, 64, 64)).astype("f4")
    sizes = [len(encoded("rounded", np.roll(ball, k, 2), 1e-3).payload) for k in (0, -6, 6, 12)]
    assert max(sizes) < 1.2 * min(sizes)
