"""Statistics and POD on the factors agree with NumPy on the decompressed data."""

import itertools
import warnings

import numpy as np
import pytest

import tuckerstream as ts
from support import archives
from support.awkward import eddies
from support.payloads import codecs_of
from tuckerstream.archive import pieces
from tuckerstream.codec.tiled.decoded import TiledDecoded

s_ = np.s_
TILINGS = {
    range(25): [s_[0:48, 0:56]],
    range(25, 44): [s_[0:20, 0:56], s_[20:48, 0:30], s_[20:48, 30:56]],
    range(44, 45): [s_[0:48, 0:56]],
}


def waves(steps=45, shape=(48, 56)):
    t, *axes = np.ogrid[:steps, *(slice(0, 1, n * 1j) for n in shape)]
    terms = (
        np.cos(0.2 * k * t + k)
        * np.prod(np.broadcast_arrays(*(np.sin(5 * k * x + 1) for x in axes)), 0)
        for k in (1, 2, 3, 4)
    )
    return 2 + sum(term / 2**k for k, term in enumerate(terms))


def with_land(data, fill):
    data[:, 10:17, 5:40] = data[:, :20, -1] = fill
    return data


def with_clouds(data):
    for index, step in enumerate(data):
        step[index % 40 : index % 40 + 5, :9] = np.nan
    data[7] = np.nan
    return with_land(data, np.nan)


def waves_then_front():
    """The first 25 steps suit a Tucker model, and the others do not."""
    t, y, x = np.ogrid[:45, :48, :56]
    return np.where(t < 25, waves(), np.tanh(t - 20 - np.hypot(y - 20, x - 30)))


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


CASES = {
    "segments and blocks": (waves, {"tilings": TILINGS}),
    "float32": (lambda: waves().astype(np.float32), {}),
    "both codecs": (
        lambda: with_land(waves_then_front(), np.nan),
        {"tilings": TILINGS, "missing": np.nan, "tolerance": 1e-2},
    ),
    "one axis": (lambda: waves(shape=(300,)), {}),
    "three axes": (lambda: waves(20, (14, 15, 16)), {}),
    "land": (lambda: with_land(waves(), 1e20), {"tilings": TILINGS, "missing": 1e20}),
    "land in float32": (lambda: with_land(waves().astype(np.float32), 1e20), {"missing": 1e20}),
    "clouds": (lambda: with_clouds(waves()), {"tilings": TILINGS, "missing": np.nan}),
    "variables": (lambda: np.stack([waves(), 1e-3 * waves()[::-1]], 2), {"variable_axis": 1}),
    "exact variables": (lambda: noise(9, 5, 3), {"exact": True, "variable_axis": 1}),
    "exact with gaps": (lambda: with_clouds(waves()), {"exact": True, "missing": np.nan}),
    "zeros at first": (lambda: waves() * (np.arange(45) > 24)[:, None, None], {"tilings": TILINGS}),
    "noise": (lambda: noise(300, 12, 13), {}),
    "tiles": (lambda: 0.5 + eddies(9), {"tolerance": 1e-2}),
    "tiles in double precision": (lambda: 0.5 + eddies(7), {"tolerance": 1e-8}),
    "corrected": (waves_then_front, {"max_error": 1e-3, "keep_zeros": True}),
    "integers": (lambda: (100 * noise(9, 7)).astype(np.int32), {}),
}


def stored(path, data, tilings=None, tolerance=1e-4, **options):
    if tilings:
        archives.write_tiled(path, data, tilings, tolerance=tolerance, **options)
    else:
        with ts.Writer(path, tolerance=tolerance, fields={"u": options}) as writer:
            for step in data:
                writer.push({"u": step})
    return ts.open(path)["u"]


@pytest.fixture(scope="module", params=CASES)
def case(request, tmp_path_factory):
    """A field, its values with NaN where missing, and the precision that they are rounded to."""
    make, options = CASES[request.param]
    field = stored(tmp_path_factory.mktemp("analysis") / "run.bp", make(), **options)
    read = field[:]
    values = np.where(read == field.missing, np.nan, read.astype(np.float64))
    in_float32 = field.dtype == np.float32 or (
        "tiled" in codecs_of(field) and field.tolerance > 1e-6
    )
    return field, values, 1e-6 if in_float32 else 1e-12


def assert_close(actual, desired, precision):
    limit = precision * np.nanmax(np.abs(desired))
    np.testing.assert_allclose(actual, desired, rtol=0, atol=limit, strict=True)


@pytest.mark.parametrize("steps", [s_[:], s_[3:-2:4]])
@pytest.mark.parametrize("at_once", [2, 1000])
def test_statistics_agree_with_numpy(case, steps, at_once, monkeypatch):
    monkeypatch.setattr(pieces, "steps_at_once", lambda cells: at_once)
    field, values, precision = case
    values = values[steps]
    space = tuple(1 + axis for axis in range(field.ndim - 1) if axis != field.variable_axis)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # NumPy's, about means of nothing
        expected = {
            field.time_mean: np.nanmean(values, 0),
            field.time_variance: np.nanvar(values, 0),
            field.spatial_mean: np.nanmean(values, space),
            field.norms: np.sqrt(np.nansum(values**2, space)),
        }
    for method, desired in expected.items():
        assert_close(method(steps=steps), desired, precision)


@pytest.mark.parametrize("center", [True, False])
def test_pod_agrees_with_numpys_svd(case, center):
    field, values, precision = case
    absent = np.isnan(values).all(axis=0)
    mean = center * np.nansum(values, 0) / np.maximum((~np.isnan(values)).sum(0), 1)
    matrix = np.nan_to_num(values - mean).reshape(len(values), -1)
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)

    pod = field.pod(3, center=center)
    assert (np.isnan(pod.modes) == absent).all() and (np.isnan(pod.mean) == absent).all()
    modes = np.nan_to_num(pod.modes).reshape(3, -1)
    np.testing.assert_allclose(np.nan_to_num(pod.mean), mean, atol=10 * precision)
    assert_close(pod.singular_values, singular[:3], precision)
    assert_close(modes @ modes.T, np.eye(3), 1e-12)
    assert_close(pod.coefficients @ modes, left[:, :3] * singular[:3] @ right[:3], 1e-5)
    assert (modes.max(axis=1) == np.abs(modes).max(axis=1)).all()


def subsets(count):
    return [c for k in range(count + 1) for c in itertools.combinations(range(count), k)]


def weights_along(axes, shape):
    """From 0 to 3e-7, as volumes in SI units may be. One of them is 0."""
    weights = np.random.default_rng(1).uniform(
        1e-8, 3e-7, [shape[a] if a in axes else 1 for a in range(len(shape))]
    )
    weights.flat[1:2] = 0
    return weights


def test_weighted_means_along_any_axes_agree_with_numpy(case, monkeypatch):
    monkeypatch.setattr(pieces, "steps_at_once", lambda cells: 7)
    field, values, precision = case
    for axes, varying in itertools.product(subsets(field.ndim - 1), repeat=2):
        weights, space = weights_along(varying, field.shape[1:]), tuple(1 + a for a in axes)
        with np.errstate(invalid="ignore"):
            mean = np.nansum(values * weights, space) / (~np.isnan(values) * weights).sum(space)
        actual = field.spatial_mean(axes=axes, weights=weights)
        np.testing.assert_allclose(
            actual, mean, rtol=0, atol=precision * np.nanmax(np.abs(values)), strict=True
        )


def test_weighted_pod_agrees_with_numpys_svd(case):
    field, values, precision = case
    weights = weights_along([0], field.shape[1:])
    mean = np.nansum(values, 0) / np.maximum((~np.isnan(values)).sum(0), 1)
    matrix = np.nan_to_num(values - mean).reshape(len(values), -1)
    flat = np.broadcast_to(weights, mean.shape).ravel()
    left, singular, _ = np.linalg.svd(matrix * np.sqrt(flat), full_matrices=False)

    pod = field.pod(3, weights=weights)
    modes = np.nan_to_num(pod.modes).reshape(3, -1)
    assert_close(pod.singular_values, singular[:3], precision)
    assert_close(modes * flat @ modes.T, np.eye(3), 1e-12)
    assert_close(pod.coefficients @ modes, left[:, :3] @ left[:, :3].T @ matrix, 1e-5)


def test_a_stretched_channel_has_its_bulk_velocity_and_its_profile(tmp_path):
    edges = np.cos(np.linspace(np.pi, 0, 49))
    profile = 1.5 * (1 - np.diff(edges**3) / (3 * np.diff(edges)))
    eddying = waves() - waves().mean(axis=2, keepdims=True)
    field = stored(tmp_path / "run.bp", profile[:, None] + eddying)
    assert_close(field.spatial_mean(weights=np.diff(edges)[:, None]), np.ones(45), 1e-4)
    assert_close(field.spatial_mean(axes=-1, steps=s_[44:]), profile[None], 1e-3)


def test_tiles_are_analysed_one_by_one_on_their_factors(tmp_path, monkeypatch):
    field = stored(tmp_path / "run.bp", eddies(), tolerance=1e-2)
    assert codecs_of(field) == {"tiled"}
    values = field[:]
    for name in ("read", "model"):
        monkeypatch.setattr(TiledDecoded, name, None)
    field = ts.open(tmp_path / "run.bp")["u"]
    assert_close(field.time_mean(), values.mean(0), 1e-6)
    singular = np.linalg.svd(values.reshape(len(values), -1), compute_uv=False)
    assert_close(field.pod(2, center=False).singular_values, singular[:2], 1e-6)


def test_the_case_with_both_codecs_has_both(tmp_path):
    make, options = CASES["both codecs"]
    field = stored(tmp_path / "run.bp", make(), **options)
    assert {segment.model() is None for segment in field.segments} == {False, True}


@pytest.mark.parametrize("land", [False, True])
def test_nothing_is_rebuilt_where_there_is_a_model(tmp_path, monkeypatch, land):
    data = with_land(waves(), np.nan) if land else waves()
    field = stored(tmp_path / "run.bp", data, tolerance=1e-2, missing=np.nan)
    assert {segment.codec for segment in field.segments} == {"tucker"}
    monkeypatch.delattr(pieces, "_rebuilt")
    assert_close(field.time_mean(), data.mean(0), 0.02)
    assert_close(field.time_variance(), data.var(0), 0.1)
    assert_close(field.spatial_mean(), np.nanmean(data, (1, 2)), 0.01)
    depths = np.broadcast_to(np.arange(1.0, 49)[:, None], data.shape) * ~np.isnan(data)
    profiles = np.nansum(depths * data, 1) / depths.sum(1)
    assert_close(field.spatial_mean(axes=0, weights=np.arange(1, 49)[:, None]), profiles, 0.02)
    assert_close(field.norms(), np.sqrt(np.nansum(data**2, (1, 2))), 0.01)
    assert_close(field.pod(1).mean, data.mean(0), 0.02)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_extreme_amplitudes_neither_overflow_nor_vanish(tmp_path, scale, exact):
    field = stored(tmp_path / "run.bp", waves() * scale, exact=exact)
    values = field[:] / scale
    centred = (values - values.mean(0)).reshape(45, -1)
    assert_close(field.time_mean() / scale, values.mean(0), 1e-12)
    assert_close(field.spatial_mean() / scale, values.mean((1, 2)), 1e-12)
    assert_close(field.norms() / scale, np.linalg.norm(values, axis=(1, 2)), 1e-12)
    assert_close(field.pod(2).singular_values / scale, np.linalg.svd(centred, False)[1][:2], 1e-10)


@pytest.mark.parametrize("exact", [False, True])
def test_each_norm_of_a_decaying_field_has_its_own_digits(tmp_path, exact):
    decay = np.logspace(0, -200, 45)
    field = stored(tmp_path / "run.bp", waves() * decay[:, None, None], exact=exact)
    expected = np.linalg.norm(field[:] / decay[:, None, None], axis=(1, 2)) * decay
    np.testing.assert_allclose(field.norms(), expected, rtol=1e-10)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(("early", "late"), [(1e-312, 0), (1e-200, 0), (1e200, 1e-200), (1e300, 0)])
def test_windows_of_far_different_sizes_have_modes(tmp_path, early, late, exact, center):
    for mode, level in (("create", early), ("append", late)):
        with ts.Writer(tmp_path / "run.bp", tolerance=1e-3, exact=exact, mode=mode) as writer:
            for step in waves(12) * level:
                writer.push({"u": step})
    field = ts.open(tmp_path / "run.bp")["u"]
    values = field[:].reshape(24, -1) / early
    expected = np.linalg.svd(values - center * values.mean(0), compute_uv=False)[:2]
    assert_close(field.pod(2, center=center).singular_values / early, expected, 1e-8)


def test_ripples_on_a_large_mean_keep_their_variance_and_modes(tmp_path):
    field = stored(tmp_path / "run.bp", 1e7 + waves(), TILINGS, tolerance=1e-11)
    values = field[:] - 1e7
    centred = (values - values.mean(0)).reshape(45, -1)
    assert_close(field.time_variance(), values.var(0), 1e-6)
    assert_close(field.pod(3).singular_values, np.linalg.svd(centred, False)[1][:3], 1e-6)


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_steady_field_has_modes_without_energy(tmp_path, level):
    pod = stored(tmp_path / "run.bp", np.full((400, 6, 5), level), exact=True).pod(2)
    assert pod.singular_values.max() < 1e-12
    assert_close(np.tensordot(pod.modes, pod.modes, ((1, 2), (1, 2))), np.eye(2), 1e-12)


def test_a_scalar_has_statistics_too(tmp_path):
    field = stored(tmp_path / "run.bp", np.array([1.0, -2.0, 4.0]))
    assert (field.time_mean(), field.time_variance()) == (1, 6)
    assert (field.spatial_mean().tolist(), field.norms().tolist()) == ([1, -2, 4], [1, 2, 4])
    assert field.pod(1).coefficients.ravel() == pytest.approx([0, -3, 3])


def test_a_segments_steps_can_be_analysed(tmp_path):
    field = stored(tmp_path / "run.bp", waves(), TILINGS)
    assert_close(field.time_mean(steps=field.segments[1].steps), field[25:44].mean(0), 1e-12)


def test_no_steps_give_empty_results_or_nan(tmp_path):
    field = stored(tmp_path / "run.bp", noise(3, 4))
    assert field.norms(steps=s_[3:]).shape == (0,)
    assert np.isnan(field.time_mean(steps=s_[3:])).all()


def test_what_cannot_be_analysed_is_refused_with_the_reason(tmp_path):
    archive = ts.open(archives.write(tmp_path / "run.bp", 7))
    broken = stored(tmp_path / "nan.bp", np.array([[1.0, np.nan], [2.0, 3.0]]), exact=True)
    for call, message in [
        (lambda: archive["T"].pod(8), "8 modes .* from 1 to 7"),
        (lambda: archive["T"].pod(0), "0 modes"),
        (lambda: archive["T"].pod(0.99), "number of modes"),
        (lambda: archive["T"].norms(steps=3), "give a slice"),
        (lambda: archive["T"].norms(steps=s_[::-1]), "runs backwards"),
        (lambda: broken.spatial_mean(axes=1), "a step has 1 axes"),
        (lambda: broken.spatial_mean(axes=(0, 0)), "at most once"),
        (lambda: broken.spatial_mean(axes="x"), "Give their numbers"),
        (lambda: broken.spatial_mean(weights=[1, 2, 3]), r"shape \(3,\) do not broadcast"),
        (lambda: broken.spatial_mean(weights=[1, -2]), "a weight is -2"),
        (lambda: broken.spatial_mean(weights=[0, 0]), "all the weights are 0"),
        (lambda: broken.spatial_mean(weights="dz"), "real numbers"),
        (lambda: archive["T"].pod(1, weights=np.nan), "a weight is nan"),
        (archive["n"].time_mean, "shape changes"),
        (lambda: broken.pod(1), "missing=nan"),
    ]:
        with pytest.raises(ts.Error, match=message):
            call()
