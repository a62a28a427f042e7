"""Awkward fields are ordinary: each is written to disk, read back and held to the promise."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuckerstream as ts
from support.awkward import FIELDS, front, noise, scaled, smooth
from support.bound import assert_within
from support.payloads import cut_into_boxes


def stored(path, streams, **options):
    """Write fields of equal length, and return what comes back."""
    with ts.Writer(path, **options) as writer:
        for arrays in zip(*streams.values(), strict=True):
            writer.push(dict(zip(streams, arrays, strict=True)))
    with ts.open(path) as archive:
        return {name: archive[name][:] for name in archive}


def check(path, values, tolerance=None, abs_tolerance=None, missing=None, **options):
    promise = {"tolerance": tolerance, "abs_tolerance": abs_tolerance, "missing": missing}
    options |= {key: value for key, value in promise.items() if value is not None}
    decoded = stored(path, {"x": values}, **options)["x"]
    assert decoded.dtype == values.dtype.newbyteorder("=")
    used = assert_within(values, decoded, **promise)
    with ts.open(path) as archive:
        assert used <= max(segment.error_bound for segment in archive["x"].segments) <= 1
        return sum(segment.nbytes for segment in archive["x"].segments)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.bp"


@pytest.fixture(params=["whole", "in boxes"])
def cutting(request, monkeypatch):
    """The second way is that of large fields."""
    if request.param == "in boxes":
        cut_into_boxes(monkeypatch, 1000)


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.usefixtures("cutting")
def test_every_step_is_within_each_tolerance(path, name):
    tolerances = {"f8": (0.5, 1e-2, 1e-5, 1e-9, 1e-12), "f4": (1e-1, 1e-3, 1e-6)}
    cases = {f"{t} {x}": (t, x) for t, values in tolerances.items() for x in values}
    fields = {key: FIELDS[name]().astype(dtype) for key, (dtype, _) in cases.items()}
    options = {key: {"tolerance": tolerance} for key, (_, tolerance) in cases.items()}
    decoded = stored(path, fields, fields=options, tolerance=0.1)
    for key, (dtype, tolerance) in cases.items():
        assert decoded[key].dtype == dtype
        assert_within(fields[key], decoded[key], tolerance)


@pytest.mark.parametrize(
    ("dtype", "amplitude"),
    [("f8", a) for a in (1e-320, 1e-310, 1e-300, 1e300, 1.1e308)]
    + [("f4", a) for a in (1e-44, 1e-40, 1e-38, 1e38, 2.2e38)],
)
@pytest.mark.parametrize("tolerance", [0.3, 1e-4])
@pytest.mark.usefixtures("cutting")
def test_extreme_amplitudes(path, dtype, amplitude, tolerance):
    values = np.concatenate([smooth(18), front(4)]) * amplitude
    check(path, values.astype(dtype), tolerance)


@pytest.mark.usefixtures("cutting")
def test_amplitude_that_leaps_across_the_whole_range(path):
    check(path, scaled(smooth(8), [1e300, 1e-300, 1, 1e-320, 1e308, 0, 1e-150, 1e150]), 1e-3)


@pytest.mark.usefixtures("cutting")
def test_values_at_the_very_top_of_the_range_stay_finite(path):
    check(path, np.sign(front(6)).astype("f4") * np.finfo("f4").max, 1e-2)


@pytest.mark.parametrize("abs_tolerance", [1e300, 10, 1e-3, 1e-14, 1e-300])
@pytest.mark.usefixtures("cutting")
def test_absolute_tolerance_alone(path, abs_tolerance):
    check(path, scaled(smooth(), np.arange(24) % 12), abs_tolerance=abs_tolerance)


def test_absolute_tolerance_spares_the_quiet_steps(tmp_path):
    values = scaled(noise(), np.logspace(0, -11, 12))
    both = check(tmp_path / "both.bp", values, 1e-2, 1e-3)
    assert both < check(tmp_path / "relative.bp", values, 1e-2) / 2


@pytest.mark.parametrize(
    "arrange",
    [
        lambda a: a[:, ::-1, :, ::-1],
        lambda a: a.transpose(0, 3, 1, 2),
        lambda a: np.asfortranarray(a)[:, 2:-2, 1:-1, ::2],
        lambda a: a.astype(">f8"),
        lambda a: a.astype(">f4")[:, ::-2],
        lambda a: np.broadcast_to(a[:, :1], a.shape),
    ],
    ids=["reversed", "permuted", "fortran section", "big-endian", "big-endian float", "read-only"],
)
def test_any_layout(path, arrange):
    check(path, arrange(smooth(6, (24, 20, 28))), 1e-4)


def test_a_very_long_axis(path):
    assert check(path, smooth(2, (3, 3, 10**6)).astype("f4"), 1e-3) < 10_000


def test_a_front_that_moves_for_thousands_of_steps(path):
    values = front(3000).astype("f4")
    assert check(path, values, 1e-2, memory_limit="32MB") < values.nbytes / 300


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_white_noise_is_no_larger_than_raw(path, dtype):
    values = noise(20).astype(dtype)
    assert check(path, values, 1e-6 if dtype == "f4" else 1e-12) < values.nbytes


def land(values):
    y, x = np.ix_(*(np.linspace(0, 1, n) for n in values.shape[1:]))
    return np.hypot(x - 0.2, y - 0.6) < 0.3 + 0.05 * np.sin(20 * x)


@pytest.mark.parametrize("missing", [np.nan, 1e20, -999.0, np.inf])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_missing_cells_come_back_and_cost_little(tmp_path, missing, dtype):
    whole = smooth(60).astype(dtype)
    holed = np.where(land(whole), whole.dtype.type(missing), whole)
    size = check(tmp_path / "holed.bp", holed, 1e-3, missing=missing)
    assert size < 2 * check(tmp_path / "whole.bp", whole, 1e-3) + 300


@pytest.mark.usefixtures("cutting")
def test_a_mask_may_change_vanish_or_cover_everything(path):
    values = np.where(front(40) > 0, smooth(40), np.nan)
    values[:7], values[20], values[-1] = smooth(7), np.nan, np.nan
    values[21] *= 0
    check(path, values, 1e-3, missing=np.nan)


@pytest.mark.usefixtures("cutting")
def test_a_valid_cell_never_comes_back_as_the_marker(path):
    values = np.maximum(front(), 1e-30).astype("f4")  # most of it would be rounded to zero
    values[:, :3] = 0
    check(path, values, 0.2, missing=0.0)


@pytest.mark.usefixtures("cutting")
def test_a_step_that_is_missing_everywhere(path):
    check(path, np.full((3, 56, 48), np.nan), 1e-3, missing=np.nan)


@given(
    shape=st.lists(st.integers(1, 19), min_size=1, max_size=4),
    steps=st.integers(1, 20),
    roughness=st.sampled_from([0, 1e-6, 1e-2, 1]),
    spread=st.sampled_from([0, 1, 12]),
    digits=st.floats(0.3, 6),
    dtype=st.sampled_from(["f4", "f8"]),
    memory=st.sampled_from(["1MB", "256MB"]),
    seed=st.integers(0, 99),
)
def test_the_promise_holds_on_random_fields(
    tmp_path_factory, shape, steps, roughness, spread, digits, dtype, memory, seed
):
    sizes = 10.0 ** np.random.default_rng(seed).uniform(-spread, spread, steps)
    values = scaled(smooth(steps, shape) + roughness * noise(steps, shape, seed), sizes)
    path = tmp_path_factory.mktemp("random") / "run.bp"
    check(path, values.astype(dtype), 10**-digits, memory_limit=memory)
