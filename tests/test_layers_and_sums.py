"""`layer_axis` and `keep_sum`, on what is read from the disk."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuckerstream as ts
from support import hostile
from support.hostile import LAYOUTS, SHAPES, VOLUMES, cases
from support.kept import between_walls
from support.stored import assert_kept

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


def hold(factory, values, options, layout):
    """Checks the archive as a flush leaves it, and once it is closed."""
    path = factory.mktemp("case") / "run.bp"
    with warnings.catch_warnings(), ts.Writer(path, compress_complex=True, **options) as writer:
        warnings.filterwarnings("ignore", ".*so far beyond all others")
        for step in values:
            writer.push({"x": LAYOUTS[layout](step)})
        if "flush_every" in options:
            writer.flush()
            assert_kept(values, ts.open(path)["x"][:], **options)
    field = ts.open(path)["x"]
    assert_kept(values, field[:], **options)
    return field


@pytest.mark.parametrize("bounds", ["ON_NORM", "BOUNDS"])
@given(data=st.data(), layout=st.sampled_from(list(LAYOUTS)), way=WAYS)
def test_sums_are_kept_on_hostile_fields(tmp_path_factory, bounds, data, layout, way):
    case = data.draw(cases(SHAPES | VOLUMES, getattr(hostile, bounds), TYPES, most_steps=6))
    values, options = case.made()
    hold(tmp_path_factory, values, options | way | {"keep_sum": True}, layout)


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
    field = hold(tmp_path_factory, values, options, layout)

    random = np.random.default_rng(case.seed)
    index = [np.flatnonzero(random.random(n) < random.choice([0.3, 2])) for n in values.shape]
    assert field[np.ix_(*index)].tobytes() == field[:][np.ix_(*index)].tobytes()
