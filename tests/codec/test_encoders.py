"""Each lossy codec on its own, whichever of them a writer would have chosen."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tuckerstream.codec.sealing import seal_cells

from support.awkward import front, noise, scaled, smooth
from support.payloads import as_tucker, as_wavelet, cells_of, decoded
from tuckerstream.codec import codec_name
from tuckerstream.codec.wavelet import WaveletEncoder

both = pytest.mark.parametrize("encode", [as_tucker, as_wavelet])


def shares(encoded, values, tolerance):
    """Each step's true error over its budget, which the encoder's own figure must bound."""
    errors = (decoded(encoded.payload, values.shape) - values).reshape(len(values), -1)
    budgets = tolerance * np.linalg.norm(values.reshape(len(values), -1), axis=1)
    found = np.linalg.norm(errors, axis=1) / budgets
    assert (found <= encoded.shares + 1e-12).all() and encoded.shares.max() <= 1
    return found


def sealed(values, tolerance):
    cells = cells_of(values, tolerance)
    return seal_cells(cells.steps, cells.units, quick=False).payload


@both
@given(
    shape=st.lists(st.integers(2, 14), min_size=1, max_size=4),
    steps=st.integers(1, 30),
    roughness=st.sampled_from([0, 1e-5, 1e-2, 1]),
    spread=st.sampled_from([0, 0.5, 3]),
    digits=st.floats(0.3, 9),
    seed=st.integers(0, 99),
)
def test_the_stated_errors_are_bounds(encode, shape, steps, roughness, spread, digits, seed):
    sizes = 10.0 ** np.random.default_rng(seed).uniform(-spread, spread, steps)
    values = scaled(smooth(steps, shape) + roughness * noise(steps, shape, seed), sizes)
    shares(encode(values, 10**-digits), values, 10**-digits)


@both
def test_most_of_the_budget_is_spent(encode):
    values = front(40)
    assert shares(encode(values, 1e-3), values, 1e-3).mean() > 0.8


def test_a_front_that_a_sketch_in_time_cannot_span_is_still_modelled():
    t, y = np.ix_(np.arange(60), np.arange(64))
    values = np.tanh(y - t)[:, :, None] * np.linspace(1, 2, 40)
    encoded = as_tucker(values, 1e-4)
    shares(encoded, values, 1e-4)
    assert encoded.ranks[1] > 40


def test_estimates_find_the_smaller_codec():
    assert codec_name(sealed(smooth(40), 1e-4)) == "tucker"
    assert codec_name(sealed(front(40, (120, 110)), 1e-2)) == "wavelet"


def test_the_wavelet_estimates_its_size():
    for values in front(40), noise():
        encoder = WaveletEncoder(cells_of(values, 1e-3))
        assert len(encoder.encode().payload) == pytest.approx(encoder.estimate, rel=0.25)


def test_a_faint_smooth_wave_is_gathered_into_few_coefficients():
    values = 1000 + 3 * scaled(smooth(32, (96, 96)), np.resize([1, -1], 32))
    assert len(as_wavelet(values, 1e-3).payload) < 1500


def test_steps_are_stored_even_if_the_linear_algebra_fails(monkeypatch):
    def fail(*arguments):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "eigh", fail)
    values = smooth()
    error = decoded(sealed(values, 1e-3), values.shape) - values
    assert np.linalg.norm(error) <= 1e-3 * np.linalg.norm(values)
