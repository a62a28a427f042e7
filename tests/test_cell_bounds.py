"""Bounds on each cell, and the rules that keep a field physical, on what is read from the disk."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import tuckerstream as ts
from support import hostile
from support.awkward import eddies, front, smooth
from support.flushed import hold_steps
from support.hostile import LAYOUTS, VOLUMES, cases
from support.payloads import codec_of, codecs_of, cut_into_boxes
from support.stored import assert_kept, checked, payload_bytes, write
from tuckerstream.bound import Bound

ON_CELLS = ["max_error", "max_error_of_range", "max_error_of_value"]
FRACTION = np.clip(eddies(), 0, 1)  # half of it is zero, and a sixth is one

WAYS = st.fixed_dictionaries(
    {},
    optional={
        "flush_every": st.integers(1, 4),
        "memory_limit": st.just("2MB"),
        "effort": st.just("high"),
        "codec": st.just("tucker"),
    },
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.bp"


def same_bits(one, other):
    return (
        one.dtype == other.dtype and one.shape == other.shape and one.tobytes() == other.tobytes()
    )


def hold(factory, case, layout="plain", way=()):
    values, options = case.made()
    return hold_steps(factory, values, options | dict(way), layout)


@pytest.mark.parametrize("kind", ["ON_NORM", "ON_CELLS", "ON_BOTH"])
@pytest.mark.parametrize("shapes", ["SHAPES", "VOLUMES"])
@given(data=st.data(), layout=st.sampled_from(list(LAYOUTS)), way=WAYS)
def test_every_bound_holds_on_hostile_fields(tmp_path_factory, kind, shapes, data, layout, way):
    bounds = st.builds(dict.__or__, getattr(hostile, kind), hostile.RULES)
    case = data.draw(cases(getattr(hostile, shapes), bounds, most_steps=6))
    hold(tmp_path_factory, case, layout, way)


@given(cases(hostile.SHAPES | VOLUMES, dtypes=("c8", "c16"), most_steps=5), st.data(), WAYS)
def test_every_bound_holds_on_the_modulus_of_complex_fields(tmp_path_factory, case, data, way):
    hold(tmp_path_factory, case, data.draw(st.sampled_from(list(LAYOUTS))), way)


@given(cases(st.just((56, 48)), dtypes=("f4", "f8", "c8")))
def test_every_bound_holds_where_a_block_is_cut_into_boxes(tmp_path_factory, case):
    with pytest.MonkeyPatch.context() as patch:
        cut_into_boxes(patch, 1000)
        hold(tmp_path_factory, case)


def indices(length):
    place = st.integers(-length, length - 1)
    return place | st.slices(length) | st.lists(place, min_size=1, max_size=4)


@given(cases(hostile.SHAPES | VOLUMES, dtypes=("f4", "f8", "c8")), st.data())
def test_any_indexing_gives_the_same_bits(tmp_path_factory, case, data):
    assume(Bound(**case.bound).needs_corrections)  # or else BLAS may round each selection its way
    values, options = case.made()
    path = tmp_path_factory.mktemp("case") / "run.bp"
    whole = write(path, values, **options)[:]
    assert same_bits(np.stack(list(ts.open(path)["x"])), whole)
    for _ in range(4):
        index = tuple(data.draw(indices(length)) for length in whole.shape)
        lists = [axis for axis, part in enumerate(index) if isinstance(part, list)]
        index = tuple(slice(None) if axis in lists[1:] else x for axis, x in enumerate(index))
        assert same_bits(ts.open(path)["x"][index], whole[index])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("beside", [{}, {"tolerance": 1e-3}], ids=["alone", "with tolerance"])
@pytest.mark.parametrize(
    "keys", [keys for n in (1, 2, 3) for keys in itertools.combinations(ON_CELLS, n)], ids=" ".join
)
def test_a_volume_is_corrected_in_tiles(path, keys, beside, dtype):
    values = (280 + 20 * eddies()).astype(dtype)
    errors = {"max_error": 0.5, "max_error_of_range": 2e-3, "max_error_of_value": 1e-3}
    options = {key: errors[key] for key in keys} | beside
    field = checked(path, values, **options)
    assert codecs_of(field) == {"corrected tiled"}
    assert assert_kept(values, field[:], **options) > 0.9
    assert payload_bytes(field) < values.size / 2


@pytest.mark.parametrize(("dtype", "error"), [("f4", 1e-5), ("f8", 1e-9), ("f8", 1e-12)])
@pytest.mark.parametrize("key", ["max_error", "max_error_of_range"])
def test_tiles_serve_down_to_the_last_digits(path, key, dtype, error):
    assert codecs_of(checked(path, eddies().astype(dtype), **{key: error})) == {"corrected tiled"}


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("key", ON_CELLS)
def test_a_bound_finer_than_the_type_gives_the_exact_values(path, key, dtype):
    values = (9 + eddies(3)).astype(dtype)
    assert same_bits(write(path, values, **{key: np.finfo(dtype).eps / 9})[:], values)


def test_cells_too_large_for_the_bound_are_exact_among_others_that_are_not(path):
    values = eddies().astype("f4")
    values[:, 3, 4, ::9] = 1e5 + 1 / 3  # whose neighbours in float32 are 0.008 away
    field = checked(path, values, max_error=5e-3)
    assert codecs_of(field) == {"corrected tiled"}
    assert same_bits(field[:, 3, 4, ::9], values[:, 3, 4, ::9])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("signed", [False, True])
def test_a_bound_on_values_keeps_signs_and_zeros_over_many_decades(path, signed, dtype):
    values = np.exp(6 * eddies()) * (np.sign(eddies(seed=1)) if signed else 1)
    values[:, :4, :5] = 0
    field = checked(path, values.astype(dtype), max_error_of_value=1e-2)
    assert codecs_of(field) == {"corrected companded tiled"}
    assert np.array_equal(np.sign(field[:]), np.sign(values))
    assert [(segment.ranks, segment.model()) for segment in field.segments] == [((), None)]


@pytest.mark.parametrize("bound", ["tolerance", "abs_tolerance", *ON_CELLS[:2]])
@pytest.mark.parametrize("values", [FRACTION, front(20).clip(0, 0.9)], ids=["volume", "front"])
def test_a_fraction_stays_physical_only_if_it_is_asked_to(tmp_path, values, bound):
    free = write(tmp_path / "free.bp", values, codec="tucker", **{bound: 1e-2})[:]
    assert free.min() < 0 and free.max() > values.max() and free[values == 0].any()
    each = ["keep_range"], ["keep_zeros"], ["keep_range", "keep_zeros"]
    for rules, codec in itertools.product(each, ["auto", "tucker"]):
        options = {bound: 1e-2, "codec": codec} | dict.fromkeys(rules, True)
        field = checked(tmp_path / "kept.bp", values, mode="overwrite", **options)
        assert all(codec.startswith("corrected") for codec in codecs_of(field))


def test_a_range_that_overflows_still_bounds_each_cell(path):
    values = eddies()
    values *= 0.99 * np.finfo(float).max / np.abs(values).max()
    assert payload_bytes(checked(path, values, max_error_of_range=1e-3)) < values.size


@pytest.mark.parametrize("missing", [math.nan, 1e20, 0.0])
def test_missing_cells_do_not_widen_the_range(path, missing):
    values = np.where(eddies(seed=1) > 1, missing, 280 + eddies()).astype("f4")
    field = checked(path, values, max_error_of_range=1e-2, keep_range=True, missing=missing)
    assert all(codec.startswith("corrected") for codec in codecs_of(field))


def test_each_variable_has_its_own_range(path):
    values = np.stack([1e6 * eddies(), 1e-9 * FRACTION, 0 * FRACTION + 7], -1)
    field = checked(path, values, max_error_of_range=1e-3, keep_range=True, variable_axis=3)
    kinds = sorted(codec_of(segment).split()[0] for segment in field.segments)
    assert kinds == ["corrected", "corrected", "uniform"]


def test_the_model_lacks_only_the_corrections(path):
    field = checked(path, eddies(), max_error=1e-2)
    [segment] = field.segments
    corrected = np.abs(segment.model().reconstruct() - field[:]) > 1e-4
    assert 0 < corrected.mean() < 0.05


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("bound", ["tolerance", "abs_tolerance", *ON_CELLS])
def test_uniform_steps_come_back_exactly(path, bound, dtype):
    info, unit = np.finfo(dtype), 1 - 0.5j if dtype[0] == "c" else 1
    levels = [1, 1, 0.1, -273.15, 0, info.max, info.smallest_subnormal, info.tiny, 1 / 3]
    values = np.multiply.outer(np.array(levels, "f8") * unit, np.ones((40, 50))).astype(dtype)
    field = write(path, values, **{bound: 1e-2})
    assert np.array_equal(field[:], values)
    assert payload_bytes(field) < 50 * len(levels)


@pytest.mark.parametrize("missing", [math.nan, 0.0, 1e20])
def test_uniform_steps_may_have_gaps_and_lie_among_others(path, missing):
    values = np.concatenate([smooth(3), np.full((300, 56, 48), 0.7), smooth(3)]).astype("f4")
    values[:200, :9] = values[250:, :, 5] = missing
    field = checked(path, values, tolerance=1e-2, missing=missing)
    assert same_bits(field[3:-3], values[3:-3])
    assert [segment.codec for segment in field.segments].count("uniform") == 3


def test_a_step_with_one_odd_cell_is_not_taken_for_uniform(path):
    values = np.ones((3, 56, 48))
    values[:, 20, 20] += [1e-11, -1e-11, -2]
    checked(path, values, max_error=1e-12)


def swirl(dtype):
    return (eddies() + 1j * eddies(seed=1)).astype(dtype)


@pytest.mark.parametrize("dtype", ["c8", "c16"])
@pytest.mark.parametrize("missing", [None, math.nan, 0.0, -9999.0, 1e20])
@pytest.mark.parametrize("bound", ["tolerance", "max_error"])
def test_complex_fields_are_compressed_on_request(path, bound, missing, dtype):
    values = swirl(dtype)
    if missing is not None:
        values[:, :3, :7] = missing
    field = checked(path, values, missing=missing, **{bound: 1e-2})
    assert all(codec.startswith("complex") for codec in codecs_of(field))
    assert payload_bytes(field) < values.size
    assert [segment.model() for segment in field.segments] == [None] * len(field.segments)


@pytest.mark.parametrize("missing", [None, -9999.0])
@pytest.mark.parametrize("bad", [complex(math.nan, 1), complex(1, math.nan), complex(1, math.inf)])
def test_a_complex_cell_that_is_neither_finite_nor_missing_is_refused(path, bad, missing):
    step = swirl("c16")[0]
    step[0, 0, 0], step[3, 4, 5] = missing or 1, bad
    with (
        ts.Writer(path, tolerance=1e-2, compress_complex=True, missing=missing) as writer,
        pytest.raises(ts.InputError, match=r"(NaN|infinity) at index \(3, 4, 5\)"),
    ):
        writer.put("z", step)


def test_without_the_request_a_complex_field_is_exact_and_named_once(path):
    values = swirl("c8")[:3]
    with pytest.warns(UserWarning, match='"x" is complex.*compress_complex') as caught:
        field = write(path, values, tolerance=1e-2, compress_complex=False)
    assert len(caught) == 1 and field.exact and same_bits(field[:], values)
    write(path, values, exact=True, compress_complex=False, mode="overwrite")  # with no warning


def test_complex_values_have_no_range_to_keep(path):
    with pytest.warns(UserWarning, match="keep_range is left off"):
        field = write(path, swirl("c8"), tolerance=1e-2, keep_range=True)
    assert_kept(swirl("c8"), field[:], tolerance=1e-2)
