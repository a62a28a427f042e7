import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuckerstream as ts
from support.awkward import FIELDS, front, noise, scaled, smooth
from support.bound import assert_within


def streamed(steps, tolerance):
    stream = ts.StreamingTucker(tolerance=tolerance)
    for step in steps:
        stream.update(step)
    return stream


def check(stream, steps, tolerance):
    """The promise, and the paper's form."""
    model = stream.model()
    assert_within(steps, model.reconstruct(), tolerance)
    for factor in model.factors:
        assert np.allclose(factor.T @ factor, np.eye(factor.shape[1]), rtol=0, atol=1e-10)
    slices = model.core.reshape(model.ranks[0], -1)
    if slices.any():
        slices = slices / np.abs(slices).max(axis=1, keepdims=True)
        slices /= np.linalg.norm(slices, axis=1, keepdims=True)
        assert np.allclose(slices @ slices.T, np.eye(len(slices)), rtol=0, atol=1e-10)
    return model


@pytest.mark.parametrize("tolerance", [0.5, 1e-3, 1e-8, 1e-12])
@pytest.mark.parametrize("name", FIELDS)
def test_every_step_is_within_the_tolerance(name, tolerance):
    steps = FIELDS[name]()
    check(streamed(steps, tolerance), steps, tolerance)


@pytest.mark.parametrize("sizes", [[1e-300], [1e300], [1e100, 1e-100, 1]])
def test_extreme_amplitudes(sizes):
    steps = scaled(smooth(), np.resize(sizes, 24))
    check(streamed(steps, 1e-4), steps, 1e-4)


def test_asking_for_a_model_changes_nothing():
    steps, stream = front(20), ts.StreamingTucker(tolerance=1e-2)
    for count, step in enumerate(steps, 1):
        stream.update(step)
        assert len(stream) == count
        assert all(np.less_equal(check(stream, steps[:count], 1e-2).ranks, stream.ranks))
    assert np.array_equal(stream.model().core, streamed(steps, 1e-2).model().core)


@pytest.mark.parametrize("wrap", [np.asarray, list, iter])
def test_many_steps_at_once(wrap):
    steps, stream = front(), ts.StreamingTucker(tolerance=1e-2)
    stream.update_many(wrap(steps[:25]))
    stream.update_many(wrap(steps[25:25]))
    stream.update_many(wrap(steps[25:]))
    check(stream, steps, 1e-2)


def test_ranks_stay_near_those_of_the_batch():
    steps = front(120)
    assert streamed(steps, 1e-2).model().size < 1.6 * ts.sthosvd(steps, tolerance=1e-2).size


def test_noise_under_the_tolerance_stays_out_of_the_ranks():
    steps = smooth(60)
    steps += 5e-3 * steps.std() * noise(60)
    assert max(streamed(steps, 1e-2).ranks) <= 16  # the noise alone has rank 48


def test_a_refused_step_changes_nothing():
    steps = smooth()
    stream = streamed(steps[:10], 1e-3)
    spoilt = steps[10].copy()
    spoilt[4, 7] = np.inf
    with pytest.raises(ValueError, match=r"step 10 holds inf at index \(4, 7\)"):
        stream.update(spoilt)
    with pytest.raises(ValueError, match="step 11 holds inf"):
        stream.update_many([steps[10], spoilt])
    with pytest.raises(ValueError, match=r"shape \(48, 56\)"):
        stream.update(steps[10].T)
    stream.update_many(steps[10:])
    check(stream, steps, 1e-3)


def test_an_empty_stream_has_no_model():
    with pytest.raises(ts.Error, match="no steps"):
        ts.StreamingTucker(tolerance=0.1).model()


def test_a_stream_can_be_checkpointed():
    stream = pickle.loads(pickle.dumps(streamed(smooth()[:20], 1e-3)))
    stream.update_many(smooth()[20:])
    check(stream, smooth(), 1e-3)


@given(
    shape=st.lists(st.integers(1, 7), min_size=1, max_size=5),
    count=st.integers(1, 40),
    roughness=st.sampled_from([0, 1e-7, 1e-2, 1]),
    spread=st.sampled_from([0, 1, 12]),
    digits=st.floats(0.3, 12),
    seed=st.integers(0, 99),
)
def test_the_promise_holds_on_random_streams(shape, count, roughness, spread, digits, seed):
    sizes = 10.0 ** np.random.default_rng(seed).uniform(-spread, spread, count)
    steps = scaled(smooth(count, shape) + roughness * noise(count, shape, seed), sizes)
    check(streamed(steps, 10**-digits), steps, 10**-digits)
