"""A fill value that nobody has declared swamps a relative bound, and the writer says so."""

import numpy as np
import pytest

import tuckerstream as ts
from support.awkward import front, scaled, smooth

SEA = 285 + 5 * smooth(8)


def with_land(fill, steps=slice(None)):
    values = SEA.astype("f4")
    values[steps, 10:20, :7] = fill
    return values


def warnings_of(recwarn, path, values, **options):
    with ts.Writer(path, **options) as writer:
        for step in values:
            writer.push({"sst": step})
    return [str(warning.message) for warning in recwarn]


@pytest.mark.parametrize("bound", ["tolerance", "max_error_of_range"])
@pytest.mark.parametrize("fill", [1e20, -9999, 9.96921e36, -32768, 1.234e12])
def test_it_is_named_once_with_a_remedy_that_works(recwarn, path, fill, bound):
    [message] = warnings_of(recwarn, path, with_land(fill), **{bound: 1e-3})
    assert message.startswith(f'{path}: field "sst", step 0: ')
    remedy = {"missing": message.rpartition("missing=")[2].rstrip("."), bound: 1e-3}
    recwarn.clear()
    assert not warnings_of(recwarn, path, with_land(fill), mode="overwrite", **remedy)
    assert np.array_equal(
        ts.open(path)["sst"][:] == np.float32(fill), with_land(fill) != with_land(0)
    )


def test_it_is_noticed_in_a_later_step_and_beside_a_declared_one(recwarn, path):
    values = with_land(1e20, slice(5, None))
    values[:, 0] = np.nan
    [message] = warnings_of(recwarn, path, values, tolerance=1e-3, missing=np.nan)
    assert "step 5: the value 1e+20" in message


def point_source():
    values = smooth(8)
    values[:, 5, 5] = 1e8
    return values


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (with_land(1e20), {"max_error": 0.1}),
        (with_land(1e20), {"exact": True}),
        (point_source(), {"tolerance": 1e-3}),
        (np.exp(40 * smooth(8)), {"tolerance": 1e-3}),
        (scaled(smooth(8), np.logspace(0, 30, 8)), {"tolerance": 1e-3}),
        (9999.0 * (front(8) > 0), {"tolerance": 1e-3}),
    ],
    ids=["absolute bound", "exact", "point source", "many decades", "growth", "two levels"],
)
def test_nothing_is_said_where_nothing_is_swamped(recwarn, path, values, options):
    assert not warnings_of(recwarn, path, values, **options)
