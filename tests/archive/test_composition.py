"""Composed bounds, against two errors that each use up all of their own bound."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tuckerstream.archive.composition import compose, over_all_parts, within_box
from tuckerstream.bound import Bound

LIMITS = st.sampled_from([0.0, 0.0, 1e-3, 0.05, 0.3])
BOUNDS = st.builds(Bound, *[LIMITS] * 5).filter(lambda bound: bound.on_norm or bound.on_cells)


def rms(values):
    return np.sqrt(np.mean(values**2))


def allowed_rms(bound, values):
    return max(bound.tolerance * rms(values), bound.abs_tolerance) if bound.on_norm else np.inf


def spoiled(values, bound, direction):
    error = direction * (bound.allowances(values) if bound.on_cells else 1e9)
    return values + error * min(1, allowed_rms(bound, values) / rms(error))


def holds(bound, values, read):
    error = np.abs(read - values) * (1 - 1e-9)
    on_cells = not bound.on_cells or (error <= bound.allowances(values)).all()
    return on_cells and rms(error) <= allowed_rms(bound, values)


@settings(max_examples=400)
@given(BOUNDS, BOUNDS, st.sampled_from([1e-2, 1, 1e2]), st.sampled_from([0, 1, 50]), st.booleans())
def test_two_errors_in_the_worst_direction_are_within_the_composed_bound(a, b, size, mean, widens):
    values = size * (mean + np.sin(np.arange(12.0)) ** 3)
    direction = np.sign(values - values.mean()) if widens else values / np.abs(values).max()
    read = spoiled(spoiled(values, a, direction), b, direction)
    assert holds(compose(a, b), values, read)


@pytest.mark.parametrize(
    ("earlier", "later", "expected"),
    [
        (Bound(tolerance=0.1), Bound(tolerance=0.2), {"tolerance": 0.32}),
        (Bound(max_error=1), Bound(max_error=2), {"max_error": 3}),
        (Bound(max_error=1), Bound(abs_tolerance=2), {"abs_tolerance": 3}),
        (Bound(tolerance=0.1), Bound(max_error=2), {"tolerance": 0.2, "abs_tolerance": 4}),
        (Bound(0, 0, 0, 0.1), Bound(0, 0, 0, 0.2), {"max_error_of_range": 0.34}),
        (Bound(max_error_of_range=0.1), Bound(tolerance=0.1), {}),
        (
            Bound(max_error_of_range=0.1, keep_range=True),
            Bound(max_error_of_range=0.2, keep_range=True, keep_zeros=True),
            {"max_error_of_range": 0.3, "keep_range": True},
        ),
    ],
)
def test_the_composed_bound_is_no_looser_than_it_must_be(earlier, later, expected):
    assert compose(earlier, later).settings() == pytest.approx(expected)


@given(BOUNDS)
def test_what_is_said_of_a_box_holds_although_all_the_error_lies_in_it(bound):
    values = np.concatenate([[1e-3, 2e-3], 100 * np.sin(np.arange(1.0, 99))])
    read = spoiled(values, bound, np.arange(100) < 2)
    assert holds(within_box(bound), values[:2], read[:2])


@given(BOUNDS)
def test_a_bound_on_each_variable_gives_one_on_the_whole_step(bound):
    parts = [size * np.sin(np.arange(1.0, 9)) for size in (1e-3, 2)]
    read = [spoiled(part, bound, np.sign(part)) for part in parts]
    assert holds(over_all_parts(bound), np.concatenate(parts), np.concatenate(read))
