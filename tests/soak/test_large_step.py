"""One step of more than 2³¹ bytes, where a 32-bit length or offset would overflow."""

import numpy as np
import pytest

import tuckerstream as ts
from tuckerstream.testing import MockSolver

pytestmark = [pytest.mark.soak, pytest.mark.timeout(1800)]

SHAPE, TOLERANCE = (650, 645, 643), 1e-3


def test_a_compressed_step_passes_through_the_c_calls_and_comes_back_in_bound(tmp_path):
    step, (y, x) = np.empty(SHAPE), np.ogrid[0 : 1 : SHAPE[1] * 1j, 0 : 1 : SHAPE[2] * 1j]
    pattern, ripples = np.sin(9 * x * y), np.cos(40 * x - 25 * y**2)
    for z, plane in enumerate(step):
        plane[...] = np.cos(z / 50) * pattern + z / 650 * ripples
    assert step[:-2].nbytes > 2**31
    with MockSolver(tmp_path / "run.bp", f"tolerance={TOLERANCE}") as solver:
        solver.put("u", step)
        solver.end_step(0.0)
        assert solver.stats()["raw_bytes"] == step.nbytes

    with ts.open(tmp_path / "run.bp") as archive:
        assert archive.nbytes < step.nbytes / 20
        copy, corner = archive["u"][0], archive["u"][0, -2:, -9:, -9:]
    np.testing.assert_allclose(corner, copy[-2:, -9:, -9:], atol=1e-6)
    copy -= step
    assert np.linalg.norm(copy.ravel()) <= TOLERANCE * np.linalg.norm(step.ravel())


def test_an_exact_step_that_does_not_shrink_is_stored_and_comes_back_exactly(tmp_path):
    step = np.random.default_rng(0).bit_generator.random_raw(SHAPE)
    with ts.Writer(tmp_path / "run.bp", exact=True) as writer:
        writer.push({"ids": step})
    with ts.open(tmp_path / "run.bp") as archive:
        assert archive.nbytes > 2**31
        assert np.array_equal(archive["ids"][0], step)
