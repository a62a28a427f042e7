"""The sine waves are the field that the paper defines."""

import itertools

import numpy as np
import pytest

from tuckerstream.errors import InputError
from tuckerstream.testing import sine_waves


def stacked(*args, **options):
    return np.stack(list(sine_waves(*args, **options)))


def ranks(x):
    unfoldings = (np.moveaxis(x, k, 0).reshape(n, -1) for k, n in enumerate(x.shape))
    return tuple(np.linalg.matrix_rank(unfolding) for unfolding in unfoldings)


def test_steps_equal_the_sum_of_sines_over_one_shared_table():
    table = np.random.default_rng(3).standard_normal((15, 11, 11))
    halves = []
    for top, count in (5, 4), (7, 5):
        t, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in (count, 6, 7)), indexing="ij")
        terms = itertools.product(range(-top, top + 1), range(-5, 6), range(-5, 6))
        halves.append(
            sum(
                table[7 + i, 5 + j, 5 + k] * np.sin(np.pi * (i * t + j * y + k * x))
                for i, j, k in terms
            )
        )
    np.testing.assert_allclose(stacked(9, (6, 7), noise=0, seed=3), np.vstack(halves), atol=1e-10)


@pytest.mark.parametrize("shape", [(20, 24), (14, 15, 16)])
def test_time_rank_grows_from_11_to_15_halfway(shape):
    x = stacked(80, shape, noise=0)
    assert ranks(x[:40]) == (11,) + (11,) * len(shape)
    assert ranks(x) == (15,) + (11,) * len(shape)


def test_noise_has_the_requested_share_of_the_norm():
    clean, noisy = stacked(100, (40, 50), noise=0), stacked(100, (40, 50))
    assert np.linalg.norm(noisy - clean) / np.linalg.norm(clean) == pytest.approx(1e-3, rel=0.01)


def test_the_seed_decides_the_field():
    assert np.array_equal(stacked(4, (5,), seed=1), stacked(4, (5,), seed=1))
    assert not np.allclose(stacked(4, (5,), seed=1), stacked(4, (5,), seed=2))


@pytest.mark.parametrize("steps", [0, 1, 2, 7])
def test_any_number_of_steps_is_yielded_as_contiguous_float64(steps):
    made = list(sine_waves(steps, (3, 4)))
    assert [(y.shape, y.dtype, y.flags.c_contiguous) for y in made] == [
        ((3, 4), "f8", True)
    ] * steps


@pytest.mark.parametrize(
    "bad", [{"steps": -1}, {"steps": 2.5}, {"shape": 9}, {"shape": (4, 0)}, {"noise": np.nan}]
)
def test_a_bad_argument_is_named_at_the_call(bad):
    with pytest.raises(InputError, match=f"^{next(iter(bad))}="):
        sine_waves(**bad)
