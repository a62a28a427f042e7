"""The peers are held to the same contract as we are, and are not left far inside it."""

import math

import numpy as np
import pytest
from benchmarks import datasets, fields
from benchmarks.bounds import Limit
from benchmarks.peers import OFFLINE, STEPWISE
from benchmarks.section import OURS, Run
from benchmarks.trials import Theirs, trial
from benchmarks.tuning import Trial, search, tuned

from support.bound import assert_within

LIMIT = Limit("tolerance", 1e-2)


def saved(folder, x):
    np.save(folder / "field.npy", x)
    run = Run(folder, folder / "cache", folder, data=folder)
    return run, run.others["field"]


def growing_fronts():
    x = np.stack(list(fields.fronts(20, (32, 40))))
    return x * np.geomspace(1e-3, 1, len(x), dtype=np.float32)[:, None, None]


def through_disk(folder, method, x, limit):
    run, data = saved(folder, x)
    knobs = tuned(run, method, data, limit)
    driver, copy = Theirs(method, knobs), np.full_like(x, np.nan)
    driver.write(folder / "out", x)
    assert (folder / "out").stat().st_size == knobs.nbytes
    driver.read(folder / "out", copy)
    return knobs, copy


@pytest.mark.parametrize("method", [*STEPWISE, *OFFLINE[:-1]])
def test_a_tuned_peer_keeps_every_step_in_bound_on_disk(tmp_path, method):
    x = growing_fronts()
    knobs, copy = through_disk(tmp_path, method, x, LIMIT)
    share = assert_within(x, copy, LIMIT.value)
    assert share == pytest.approx(knobs.share)
    assert share > (0.45 if method == "zfp-offline" else 0.75)  # ZFP's knob moves in octaves


@pytest.mark.parametrize("method", [*STEPWISE, *OFFLINE[:-1]])
def test_a_peers_own_pointwise_mode_keeps_every_cell_in_bound(tmp_path, method):
    x = np.stack(list(fields.blast(6, 16)))
    _, copy = through_disk(tmp_path, method, x, Limit("max_error", 1e-2))
    assert 1e-4 < np.abs(x.astype(np.float64) - copy).max() <= 1e-2


def test_sz3_on_the_logarithm_keeps_zeros_signs_and_each_values_digits(tmp_path):
    x = growing_fronts() - np.float32(1e-3)
    x[:, :4] = 0
    _, copy = through_disk(tmp_path, "sz3-log", x, Limit("max_error_of_value", 1e-2))
    assert np.all(np.abs(x.astype(np.float64) - copy) <= 1e-2 * np.abs(x))
    assert not np.array_equal(x, copy)


@pytest.mark.parametrize("method", [OURS, "sperr-offline"])
def test_a_trial_reports_the_error_of_valid_cells(tmp_path, method):
    x = np.stack(list(fields.fronts(8, (24, 32))))
    x[:, 3:9, 20:] = np.nan
    run, data = saved(tmp_path, x)
    record = trial(run, method, data)
    assert 0.1 < record["share"] <= 1
    assert 0 < record["bytes"] < x.nbytes


def test_a_float64_cut_has_awkward_extents_and_goes_through_the_c_calls(tmp_path):
    for flow in datasets.FLOWS:
        np.save(tmp_path / f"{flow}.npy", np.stack(list(fields.blast(6, 32))))
    run = Run(tmp_path, tmp_path / "cache", tmp_path, turbulence=tmp_path, fields=["dense/cut/*"])
    (data,) = run.datasets("*")
    x = data.for_us()
    assert (x.shape, x.dtype, x[0].flags.c_contiguous) == ((6, 17, 25, 20), np.float64, False)
    record = trial(run, OURS, data)
    assert record["raw"] == x.nbytes
    assert 0.1 < record["share"] <= 1


def test_knobs_are_reused_until_the_field_changes(tmp_path):
    knobs = []
    for scale in (1, 1000):
        run, data = saved(tmp_path, scale * growing_fronts()[scale // 1000 :])
        knobs += [tuned(run, "sz3-offline", data, LIMIT) for _ in range(2)]
    assert knobs[0] == knobs[1] != knobs[2] == knobs[3]
    assert len(list((run.cache / "knobs").iterdir())) == 2


@pytest.mark.parametrize("start", [-12, 0, 9])
@pytest.mark.parametrize("exponent", [0.6, 1, 1.5])
def test_the_search_ends_just_inside_the_bound(start, exponent):
    def attempt(octave):
        return Trial(octave, 2**octave, round(1e6 - 1e4 * octave), 2 ** (exponent * octave))

    assert 0.97 <= search(attempt, start, False).share <= 1


def test_the_search_gives_up_on_a_peer_that_never_keeps_the_bound():
    assert search(lambda octave: Trial(octave, 1, 1, 50), 0, False) is None


@pytest.mark.parametrize(
    ("option", "error"), [("tolerance", 0.2), ("max_error", 1e-6), ("max_error_of_value", 1 / 3)]
)
def test_a_share_is_that_of_the_worst_step_or_cell(option, error):
    x = np.array([[3.0, 4.0, np.nan], [3e-6, 4e-6, np.nan]])
    limit = Limit(option, error / 2)
    assert limit.share(x, x + np.array([1e-6, 0, 0])) == pytest.approx(2)
    assert limit.share(x, np.full_like(x, np.nan)) == math.inf
    assert limit.share(np.zeros((1, 2)), np.ones((1, 2))) >= 1e6
    with pytest.raises(AssertionError, match=option):
        limit.check(x, x + 1e-6)
