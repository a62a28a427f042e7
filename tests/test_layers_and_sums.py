"""`layer_axis` and `keep_sum`, on what is read from the disk."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuckerstream as ts
from support import hostile
from support.awkward import eddies, front, noise, smooth
from support.bound import assert_within
from support.flushed import hold_steps
from support.hostile import LAYOUTS, SHAPES, VOLUMES, cases
from support.kept import between_walls
from support.stored import checked, payload_bytes, write

WAYS = st.fixed_dictionaries(
    {},
    optional={
        "flush_every": st.integers(1, 4),
        "memory_limit": st.just("2MB"),
        "codec": st.just("tucker"),
    },
)
TYPES = ("f4", "f8", "f4", "f8", "c8", "c16")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.bp"


@pytest.mark.parametrize("bounds", ["ON_NORM", "BOUNDS"])
@given(data=st.data(), layout=st.sampled_from(list(LAYOUTS)), way=WAYS)
def test_sums_are_kept_on_hostile_fields(tmp_path_factory, bounds, data, layout, way):
    case = data.draw(cases(SHAPES | VOLUMES, getattr(hostile, bounds), TYPES, most_steps=6))
    values, options = case.made()
    hold_steps(tmp_path_factory, values, options | way | {"keep_sum": True}, layout)


@pytest.mark.parametrize("keep_sum", [False, True])
@given(data=st.data(), layout=st.sampled_from(list(LAYOUTS)), way=WAYS)
def test_layers_are_kept_on_hostile_fields(tmp_path_factory, keep_sum, data, layout, way):
    shapes = st.lists(st.integers(1, 19), min_size=2, max_size=4) | st.just((56, 48)) | VOLUMES
    case = data.draw(cases(shapes, dtypes=TYPES, most_steps=6))
    values, options = case.made()
    axis = data.draw(st.sampled_from(sorted({*range(len(case.shape))} - {case.variable_axis})))
    if data.draw(st.booleans()):
        with np.errstate(all="ignore"):
            is_missing = np.isnan(values) | (values == case.missing)
            values = np.where(is_missing, values, between_walls(values, axis))
    options |= way | {"layer_axis": axis, "keep_sum": keep_sum}
    field = hold_steps(tmp_path_factory, values, options, layout)

    random = np.random.default_rng(case.seed)
    index = [np.flatnonzero(random.random(n) < random.choice([0.3, 2])) for n in values.shape]
    assert field[np.ix_(*index)].tobytes() == field[:][np.ix_(*index)].tobytes()


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_layers_hold_where_the_plain_tolerance_loses_the_wall(tmp_path, axis):
    values = between_walls(eddies(8, (24, 28, 32)), axis).astype("f4")
    plain = write(tmp_path / "plain.bp", values, tolerance=1e-3)
    with pytest.raises(AssertionError, match="times the bound"):
        assert_within(values, plain[:], 1e-3, layer_axis=axis)
    field = checked(tmp_path / "layers.bp", values, tolerance=1e-3, layer_axis=axis)
    assert field.layer_axis == axis
    assert not field[:].take(-1, 1 + axis).any()
    assert payload_bytes(field) < 1.5 * payload_bytes(plain)


def test_layers_whose_sizes_keep_changing_cost_little_more_than_steady_ones(tmp_path):
    steady = eddies(32, (16, 32, 32)).astype("f4")
    rates = np.linspace(-0.2, 0.2, 16)[:, None, None]
    growing = (steady * np.exp(np.arange(32)[:, None, None, None] * rates)).astype("f4")
    sizes = [
        payload_bytes(checked(tmp_path / f"{k}.bp", values, tolerance=1e-3, layer_axis=0))
        for k, values in enumerate((steady, growing))
    ]
    assert sizes[1] < 1.5 * sizes[0]


def test_a_uniform_layer_comes_back_exactly(path):
    values = front(6)
    values[:, 7], values[2:, 20] = 0.1, -3e-9
    read = checked(path, values, tolerance=1e-2, layer_axis=0)[:]
    assert np.array_equal(read[:, 7], values[:, 7])
    assert np.array_equal(read[2:, 20], values[2:, 20])


def test_layers_have_a_model_in_the_fields_own_units(path):
    values = between_walls(smooth(12, (20, 16, 18)), 1)
    [segment] = checked(path, values, tolerance=1e-3, layer_axis=1, codec="tucker").segments
    model = segment.model()
    assert model.ranks == segment.ranks
    assert_within(values[:, :, :-1], model.reconstruct()[:, :, :-1], 1e-2, layer_axis=1)
    for factor in model.factors[1:]:
        np.testing.assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-6)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    "options",
    [
        {"tolerance": 1e-2},
        {"tolerance": 1e-2, "keep_range": True},
        {"tolerance": 1e-2, "keep_range": True, "keep_zeros": True},
        {"max_error": 1e-3, "keep_range": True, "keep_zeros": True},
        {"max_error_of_value": 1e-2},
    ],
    ids=" ".join,
)
def test_a_sum_that_would_drift_is_kept_for_few_bytes(tmp_path, options, dtype):
    values = eddies(8, (24, 28, 32)).clip(0, 1).astype(dtype)
    plain = write(tmp_path / "plain.bp", values, **options)
    with pytest.raises(AssertionError, match="the sum is off"):
        assert_within(values, plain[:], keep_sum=True, **options)
    field = checked(tmp_path / "kept.bp", values, keep_sum=True, **options)
    assert field.keep_sum
    assert payload_bytes(field) < 1.03 * payload_bytes(plain)


def test_sums_are_kept_where_their_allowance_is_subnormal(path):
    rng = np.random.default_rng(0)
    values = np.zeros((2, 1500, 40))
    values[:, 0] = 1 + rng.random((2, 40))
    values[:, 1:, :2] = 10.0 ** rng.uniform(-308, -306, (2, 1499, 2))
    read = write(path, values, max_error=1e-3, keep_sum=True, layer_axis=0)[:]
    for cells, layer in zip(values.reshape(-1, 40), read.reshape(-1, 40), strict=True):
        drift = abs(math.fsum([*cells, *-layer]))
        assert math.ldexp(drift, 53) <= math.fsum([*cells, *abs(layer)])


def test_a_level_background_that_errs_by_its_whole_bound_keeps_its_sum_cheaply(tmp_path):
    t, z, y, x = np.ogrid[:8, :12, :40, :40]
    drop = 2 + 0.137 * z + 0.3 * np.sin(z + t) + 0.2 * ((x + y) // 7 % 2)
    values = np.where(np.hypot(x - 14 - 1.3 * t, y - 15 - 0.7 * z - t) < 7, drop, 1.0)
    options = {"max_error_of_range": 1e-3, "layer_axis": 0}
    plain = write(tmp_path / "plain.bp", values, **options)
    field = checked(tmp_path / "kept.bp", values, keep_sum=True, **options)
    assert payload_bytes(field) < 1.1 * payload_bytes(plain)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("bound", ["abs_tolerance", "max_error"])
def test_a_field_that_is_below_its_bound_keeps_its_sum_and_stays_small(path, bound, dtype):
    values = (1e-6 * eddies(8) ** 2).astype(dtype)
    field = checked(path, values, keep_sum=True, **{bound: 1.0})
    assert payload_bytes(field) < 400


@pytest.mark.parametrize(
    "options",
    [{"keep_sum": True}, {"layer_axis": 2, "keep_sum": True, "missing": -999.0}],
    ids=" ".join,
)
def test_both_hold_in_windows_that_are_cut_short_and_into_boxes(path, options):
    values = between_walls(smooth(5, (72, 80, 96)) + eddies(5, (72, 80, 96)), 2).astype("f4")
    values[:, 10:30, 50:] = options.get("missing", 0)
    field = checked(path, values, tolerance=1e-2, memory_limit="12MB", **options)
    assert len(field.segments) > 1


def test_a_bad_cell_is_refused_by_its_index_and_leaves_no_trace(path):
    values = between_walls(smooth(4, (9, 10, 11)), 2)
    with ts.Writer(path, tolerance=1e-3, layer_axis="fastest", missing=-999) as writer:
        for step in values:
            for bad in (math.nan, math.inf):
                spoilt = step.copy()
                spoilt[2, 3, 4] = bad
                with pytest.raises(ts.InputError, match=r"at index \(2, 3, 4\)"):
                    writer.put("x", spoilt)
            writer.push({"x": step})
    assert_within(values, ts.open(path)["x"][:], 1e-3, layer_axis=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layer_axis": 2}, "layer_axis is not among its 2 axes"),
        ({"layer_axis": "slowest", "variable_axis": -2}, "are the same axis"),
    ],
)
def test_an_axis_that_cannot_hold_layers_is_refused(path, options, message):
    with pytest.raises(ts.OptionError, match=message):
        write(path, smooth(2), tolerance=1e-3, **options)


def test_a_restart_keeps_the_layer_axis_and_may_drop_the_sum(path):
    values = smooth(4)
    write(path, values[:2], tolerance=1e-3, layer_axis=0, keep_sum=True)
    with pytest.raises(ts.OptionError, match="stored with layer_axis=0"):
        write(path, values[2:], tolerance=1e-3, mode="append")
    field = write(path, values[2:], tolerance=1e-3, layer_axis=0, mode="append")
    assert (field.layer_axis, field.keep_sum) == (0, False)
    assert_within(values, field[:], 1e-3, layer_axis=0)


def test_a_complex_sum_is_kept_where_cells_could_land_on_the_marker(path):
    values = 1e-310 * (noise(2, (9, 50)) + 1j * noise(2, (9, 50), 1)) * (noise(2, (9, 50), 2) ** 8)
    checked(path, values, tolerance=0.1, keep_sum=True, layer_axis=0, missing=0)
