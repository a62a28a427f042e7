"""The package's decompositions against the paper's algorithm as printed."""

import numpy as np
import pytest
import pyttb
from benchmarks import baseline, fields
from hypothesis import assume, given
from hypothesis import strategies as st

import tuckerstream as ts
from support.bound import assert_within
from tuckerstream.testing import sine_waves

shapes = st.lists(st.integers(2, 9), min_size=2, max_size=4)
seeds = st.integers(0, 2**16)
tolerances = st.sampled_from([0.3, 1e-1, 1e-2, 1e-3])


def decaying(shape, seed):
    """A tensor whose singular values fall smoothly in every mode, so that ranks are not obvious."""
    rng = np.random.default_rng(seed)
    factors = [np.linalg.qr(rng.normal(size=(n, n)))[0] * 0.35 ** np.arange(n) for n in shape]
    return baseline.Model(rng.normal(size=shape), factors).reconstruct()


def wake():
    """A vortex street: statistically steady, and nearly periodic."""
    y, x = np.ogrid[0:1:64j, 0:1:192j]
    across = (y - 0.5 - 0.03 * x) / (0.05 + 0.1 * x)
    for t in range(100):
        phase = 2 * np.pi * (6 * x**0.9 - t / 23.7) + 0.4 * np.sin(t / 61 - 3 * x)
        eddies = np.exp(-((across - 0.9 * np.tanh(8 * x) * np.sin(phase)) ** 2))
        yield 1 - (0.9 - 0.5 * x) * eddies * (1 + 0.2 * np.cos(2 * phase))


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(a)


def printed(x, tolerance, start):
    stream = baseline.Streaming(x[:start], tolerance)
    for step in x[start:]:
        stream.update(step)
    return stream.model()


def ours(x, tolerance, start=0):
    stream = ts.StreamingTucker(tolerance=tolerance)
    if start:
        stream.update_many(x[:start])
    for step in x[start:]:
        stream.update(step)
    return stream.model()


def numbers(model):
    return sum(array.size for array in (model.core, *model.factors))


def assert_papers_form(model):
    for factor in model.factors:
        np.testing.assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-9)
    slices = model.core.reshape(len(model.core), -1)
    gram = slices @ slices.T
    np.testing.assert_allclose(gram, np.diag(np.diag(gram)), atol=1e-9 * gram.max())


@given(shapes, seeds, tolerances)
def test_the_oracles_batch_agrees_with_pyttb(shape, seed, tolerance):
    x = decaying(shape, seed)
    model = baseline.sthosvd(x, tolerance)
    theirs = pyttb.hosvd(pyttb.tensor(x.T), tolerance, verbosity=-1)
    assert model.ranks == theirs.core.shape[::-1]
    assert distance(model.reconstruct(), theirs.full().data.T) < 1e-8


@given(shapes, seeds, tolerances)
def test_the_oracles_stream_keeps_the_papers_bound_and_form(shape, seed, tolerance):
    x = decaying([20, *shape], seed)
    model = printed(x, tolerance, 3)
    assert distance(x, model.reconstruct()) <= tolerance
    assert all(rank <= n for rank, n in zip(model.ranks, x.shape, strict=True))
    assert_papers_form(model)


@given(shapes, seeds, tolerances)
def test_sthosvd_at_the_oracles_ranks_is_the_oracles_model(shape, seed, tolerance):
    x = decaying(shape, seed)
    expected = baseline.sthosvd(x, tolerance)
    model = ts.sthosvd(x, ranks=expected.ranks, mode_order=range(x.ndim)[::-1])
    assert distance(expected.reconstruct(), model.reconstruct()) < 1e-8


@given(shapes, seeds, tolerances)
def test_sthosvd_by_tolerance_finds_the_oracles_ranks(shape, seed, tolerance):
    x = decaying(shape, seed)
    expected = baseline.sthosvd(x, tolerance)
    assume(baseline.sthosvd(x, 0.99 * tolerance).ranks == expected.ranks)  # ours keeps a margin
    model = ts.sthosvd(x, tolerance=tolerance, mode_order=range(x.ndim)[::-1])
    assert model.ranks == expected.ranks
    assert distance(x, model.reconstruct()) <= tolerance


@given(shapes, seeds, st.sampled_from([0, 1, 5]))
def test_on_exact_ranks_the_stream_finds_the_oracles_model(shape, seed, start):
    rng = np.random.default_rng(seed)
    ranks = (3, *[2] * len(shape))
    factors = [
        np.linalg.qr(rng.normal(size=(n, r)))[0] for n, r in zip((24, *shape), ranks, strict=True)
    ]
    x = baseline.Model(rng.normal(size=ranks), factors).reconstruct()
    model, expected = ours(x, 1e-6, start), printed(x, 1e-6, max(start, 1))
    assert model.ranks == expected.ranks == ranks
    assert distance(expected.reconstruct(), model.reconstruct()) < 1e-8
    weights = [np.linalg.norm(m.core.reshape(3, -1), axis=1) for m in (model, expected)]
    np.testing.assert_allclose(*weights, rtol=1e-7)
    assert_papers_form(model)


@pytest.mark.parametrize("tolerance", [1e-1, 1e-2, 1e-3])
@pytest.mark.parametrize(
    "steps",
    [lambda: fields.fronts(60, (64, 80)), lambda: fields.blast(30, 24), wake],
    ids=["fronts", "blast", "wake"],
)
def test_on_evolving_fields_the_stream_is_no_larger_than_the_oracles(steps, tolerance):
    x = np.stack(list(steps())).astype(np.float64)
    model = ours(x, tolerance)
    assert_within(x, model.reconstruct(), tolerance)
    assert numbers(model) <= numbers(printed(x, tolerance, len(x) // 10))
    assert_papers_form(model)


@pytest.fixture(scope="module")
def waves():
    return np.fromiter(sine_waves(), np.dtype((np.float64, (100, 100))), 5000)


def test_sthosvd_finds_the_true_ranks_of_the_papers_sine_waves(waves):
    assert ts.sthosvd(waves, tolerance=1e-2).ranks == (15, 11, 11)


@pytest.mark.parametrize("start", [0, 200])
def test_the_stream_needs_no_more_than_the_papers_ranks_on_its_sine_waves(waves, start):
    model = ours(waves, 1e-2, start)
    assert model.ranks[1:] == (11, 11)
    assert 15 <= model.ranks[0] <= 18
    assert_within(waves, model.reconstruct(), 1e-2)


def test_without_noise_the_oracle_sees_the_true_ranks_grow_halfway():
    x = np.stack(list(sine_waves(5000, (20, 20), noise=0)))
    assert printed(x[:2500], 1e-2, 200).ranks == (11, 11, 11)
    assert printed(x, 1e-2, 200).ranks == (15, 11, 11)
