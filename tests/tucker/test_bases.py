import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.awkward import noise, smooth
from tuckerstream.tucker.bases import Bases
from tuckerstream.tucker.linalg import expand


def random_bases(shape, rng):
    return Bases([np.linalg.qr(rng.normal(size=(n, rng.integers(1, n + 1))))[0] for n in shape])


@given(
    shape=st.lists(st.sampled_from([1, 2, 7, 19, 33]), min_size=1, max_size=4),
    dtype=st.sampled_from(["<f8", "<f4", ">f8", ">f4"]),
    seed=st.integers(0, 99),
)
def test_one_pass_gives_the_norm_and_the_projection_in_any_layout(shape, dtype, seed):
    rng = np.random.default_rng(seed)
    step = rng.normal(size=[2 * n for n in shape]).astype(dtype)
    step = step[tuple(slice(None, None, rng.choice([1, 2, -1, -2])) for _ in shape)]
    step = step[tuple(map(slice, shape))].transpose(rng.permutation(len(shape)))
    bases = random_bases(step.shape, rng)
    seen, wide = bases.project(step, 3), step.astype(float) / 8
    assert seen.squares == pytest.approx(np.sum(wide**2), rel=1e-13)
    assert np.allclose(seen.core, expand(wide, [u.T for u in bases.factors]), rtol=0, atol=1e-12)
    true = np.linalg.norm(wide - expand(seen.core, bases.factors))
    for threshold in (1.0, 0.0):
        assert true - 1e-14 <= bases.residual(step, 3, seen, threshold) <= true + 1e-4


def test_threads_and_long_rows_give_the_same_projection():
    step = noise(3, (1100, 700))
    bases = Bases([np.linalg.qr(noise(n, (min(n, 19),)))[0] for n in step.shape])
    expected = expand(step, [u.T for u in bases.factors])
    assert np.allclose(bases.project(step, 0, threads=2).core, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("threshold", [1e-2, 1e-9], ids=["by Pythagoras", "by slabs"])
@pytest.mark.parametrize("order", "CF")
def test_the_steady_path_copies_no_step(order, threshold):
    step = np.array(smooth(1, (100, 100, 100))[0], "f4", order=order)[2:-2, 2:-2, 2:-2]
    bases = Bases.empty(step.shape).grown(step[None].astype(float), 1e-2)
    tracemalloc.start()
    bases.residual(step, 0, bases.project(step, 0), threshold)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < step.nbytes / 4


@pytest.mark.parametrize("limit", [None, 1e-3])
@pytest.mark.parametrize("shape", [(40, 50), (500, 400)])
def test_growth_keeps_the_old_columns_and_meets_its_target(shape, limit):
    first, second = smooth(1, shape), smooth(1, shape) ** 3
    before = Bases.empty(shape).grown(first, 1e-4, limit)
    after = before.grown(second, 1e-4, limit)
    for old, new in zip(before.factors, after.factors, strict=True):
        assert np.array_equal(new[:, : old.shape[1]], old)
    assert np.linalg.norm(second - expand(after.project(second[0], 0).core, after.factors)) <= 1e-4
    assert after.slack < 1e-11
    assert max(after.ranks) < 25
