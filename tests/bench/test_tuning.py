"""The peers are held to the same contract as we are, and are not left far inside it."""

import math

import numpy as np
import pytest
from benchmarks import datasets, fields
from benchmarks.methods import IN_SITU, OFFLINE, OURS, make
from benchmarks.trials import round_trip
from benchmarks.tuning import Trial, search, tuned

from support.bound import assert_within

TOLERANCE = 1e-2


def load(directory, x):
    np.save(directory / "field.npy", x)
    (directory / "scratch").mkdir()
    (data,) = datasets.prepare(directory / "scratch", directory, ["field"])
    return data


def growing_fronts():
    x = np.stack(list(fields.fronts(20, (32, 40))))
    return x * np.geomspace(1e-3, 1, len(x), dtype=np.float32)[:, None, None]


@pytest.mark.parametrize("method", [*IN_SITU, *OFFLINE])
def test_a_tuned_peer_keeps_every_step_in_bound_on_disk(tmp_path, method):
    x = growing_fronts()
    data = load(tmp_path, x)
    knobs = tuned(tmp_path / "cache", method, data, TOLERANCE)
    driver, copy = make(method, data, TOLERANCE, knobs), np.full_like(x, np.nan)
    driver.open(tmp_path / "out")
    if method in OFFLINE:
        driver.put_all(x)
    else:
        for step in x:
            driver.put(step)
    assert driver.close() == knobs.nbytes
    driver.read(tmp_path / "out", copy)

    share = assert_within(x, copy, TOLERANCE)
    assert share == pytest.approx(knobs.error / TOLERANCE)
    assert share > (0.45 if method == "zfp-offline" else 0.75)  # ZFP's knob moves in octaves


@pytest.mark.parametrize("method", [OURS, "sperr", "sperr-offline"])
@pytest.mark.parametrize("kind", ["masked", "3-D"])
def test_a_round_trip_reports_the_error_of_valid_cells(tmp_path, method, kind):
    steps = fields.ocean(8, (24, 32)) if kind == "masked" else fields.blast(6, 16)
    data = load(tmp_path, np.stack(list(steps)))
    assert data.masked == (kind == "masked")
    knobs = None if method == OURS else tuned(tmp_path / "cache", method, data, 1e-3)
    record = round_trip(tmp_path, method, data, 1e-3, knobs)
    assert 1e-4 < record["error"] <= 1e-3
    assert 0 < record["bytes"] < data.nbytes


@pytest.mark.parametrize("method", ["paper", "pyttb"])
def test_a_tucker_peer_is_tuned_where_no_knob_comes_near_the_tolerance(tmp_path, method):
    data = load(tmp_path, np.ones((12, 8, 8)))
    assert tuned(tmp_path / "cache", method, data, 0.1).error < 1e-6


def test_knobs_are_reused_for_the_same_content_alone(tmp_path):
    cache, knobs = tmp_path / "cache", []
    for name, scale in (("first", 1), ("same", 1), ("other", 1000)):
        (tmp_path / name).mkdir()
        data = load(tmp_path / name, scale * growing_fronts())
        knobs.append(tuned(cache, "sz3-offline", data, TOLERANCE))
    assert knobs[0] == knobs[1]
    assert len(list(cache.iterdir())) == 2


@pytest.mark.parametrize("start", [-20, -7, 3])
@pytest.mark.parametrize("exponent", [0.6, 1, 1.5])
def test_the_search_ends_just_inside_the_tolerance(start, exponent):
    def attempt(octave):
        return Trial(octave, 2**octave, round(1e6 - 1e4 * octave), 2 ** (exponent * octave))

    assert 0.97 * TOLERANCE <= search(attempt, start, TOLERANCE, 12, False).error <= TOLERANCE


def test_the_search_gives_up_on_a_peer_that_never_keeps_the_bound():
    assert search(lambda octave: Trial(octave, 1, 1, 0.5), 0, TOLERANCE, 7, False) is None


def test_the_worst_error_is_that_of_the_quietest_step():
    x = np.array([[3.0, 4.0, np.nan], [3e-6, 4e-6, np.nan]])
    assert datasets.worst_error(x, x + np.array([1e-6, 0, 0])) == pytest.approx(0.2)
    assert datasets.worst_error(x, np.full_like(x, np.nan)) == math.inf
    assert datasets.worst_error(np.zeros((1, 2)), np.ones((1, 2))) == math.inf
