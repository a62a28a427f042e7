import itertools

import numpy as np
import pytest

import tuckerstream as ts
from support.awkward import front, noise, smooth


def error(model, x):
    return np.linalg.norm(model.reconstruct() - x) / np.linalg.norm(x)


def assert_orthonormal(model):
    for factor in model.factors:
        assert np.allclose(factor.T @ factor, np.eye(factor.shape[1]), rtol=0, atol=1e-12)


@pytest.mark.parametrize("tolerance", [0.5, 1e-2, 1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("x", [front(30), smooth(3, (3, 5000)), noise(4, (5, 6, 7)), np.arange(5)])
def test_the_error_is_within_the_tolerance(x, tolerance):
    model = ts.sthosvd(x, tolerance=tolerance)
    assert model.shape == x.shape
    assert error(model, x) <= tolerance
    assert_orthonormal(model)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_exact_ranks_are_found_in_any_order(order):
    rng = np.random.default_rng(0)
    x = ts.Tucker(rng.normal(size=(3, 4, 5)), [rng.normal(size=(20, r)) for r in (3, 4, 5)])
    assert ts.sthosvd(x.reconstruct(), tolerance=1e-10, mode_order=order).ranks == (3, 4, 5)


@pytest.mark.parametrize("ranks", [(1, 1, 1), (4, 9, 2), (1, 1, 30), (30, 56, 48)])
def test_fixed_ranks_are_kept_and_are_nearly_the_best(ranks):
    x = front(30)
    model = ts.sthosvd(x, ranks=ranks)
    assert model.ranks == ranks
    assert_orthonormal(model)
    tails = [
        np.linalg.svd(np.moveaxis(x, k, 0).reshape(x.shape[k], -1), compute_uv=False)[r:]
        for k, r in enumerate(ranks)
    ]
    assert error(model, x) <= np.linalg.norm(np.concatenate(tails)) / np.linalg.norm(x) + 1e-13


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_extreme_amplitudes(scale):
    model = ts.sthosvd(smooth() * scale, tolerance=1e-4)
    assert error(ts.Tucker(model.core / scale, model.factors), smooth()) <= 1e-4


def test_zeros_give_a_zero_model():
    model = ts.sthosvd(np.zeros((4, 5, 60)), tolerance=0.1)
    assert model.ranks == (1, 1, 1)
    assert not model.reconstruct().any()


@pytest.mark.parametrize(
    ("x", "arguments", "words"),
    [
        (smooth(), {}, "exactly one"),
        (smooth(), {"tolerance": 0.1, "ranks": (1, 1, 1)}, "exactly one"),
        (smooth(), {"tolerance": 1e-13}, "1e-12"),
        (smooth(), {"tolerance": "0.1"}, "not a number"),
        (smooth(), {"ranks": (1, 1)}, "one for each axis"),
        (smooth(), {"ranks": (1, 1, 49)}, "from 1 to its length"),
        (smooth(), {"ranks": 3}, "whole number"),
        (smooth(), {"tolerance": 0.1, "mode_order": (0, 0, 1)}, "once"),
        ([[1, 2], [np.nan, 4]], {"tolerance": 0.1}, r"nan at index \(1, 0\)"),
        (np.ones((2, 0)), {"tolerance": 0.1}, "a cell"),
        (np.ones(3, complex), {"tolerance": 0.1}, "real numbers"),
        (np.ma.masked_less(smooth(), 0), {"tolerance": 0.1}, "masked"),
    ],
)
def test_bad_arguments_are_named(x, arguments, words):
    with pytest.raises(ts.Error, match=words):
        ts.sthosvd(x, **arguments)


def test_factors_must_fit_the_core():
    with pytest.raises(ValueError, match="do not fit"):
        ts.Tucker(np.ones((2, 3)), [np.ones((5, 2)), np.ones((5, 4))])
