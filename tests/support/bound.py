"""The promise, checked without any of the package's own code."""

import math

import numpy as np

# Its range holds the square of any double, and its digits make a comparison's rounding negligible.
WIDE = np.longdouble
assert np.finfo(WIDE).maxexp > 2 * np.finfo(float).maxexp


def assert_within(
    original,
    decoded,
    tolerance=0,
    abs_tolerance=0,
    variable_axis=None,
    missing=None,
    layer_axis=None,
    **on_cells,
):
    """Check each step against the options of those names, and `max_error*` and `keep_*`.

    Time comes first, and `variable_axis` and `layer_axis` count among the step's axes. Without any
    bound, steps must be exact. Missing cells must come back, and no others may come back as
    missing. Returns the largest share of a bound that any step used.
    """
    original, decoded = np.asarray(original), np.asarray(decoded)
    assert decoded.shape == original.shape, f"shape {decoded.shape}, not {original.shape}"
    worst, axes = 0.0, [axis for axis in (variable_axis, layer_axis) if axis is not None]
    for step, pair in enumerate(zip(original, decoded, strict=True)):
        sides = [np.moveaxis(side, axes, range(len(axes))) for side in pair]
        for index in np.ndindex(sides[0].shape[: len(axes)]):
            given, read = (side[*index, ...] for side in sides)
            where = f"step {step}" + (f", variable or layer {index}" if axes else "")
            valid = _valid(given, missing)
            assert np.array_equal(_valid(read, missing), valid), f"{where}: the mask differs"
            given, read = given[valid], read[valid]
            assert np.isfinite(read).all(), f"{where}: not finite"
            if np.array_equal(given, read):
                continue
            roundoff = WIDE(np.finfo(read.dtype).eps) / 2 if read.dtype.kind in "fc" else 0
            given, read = (side.astype(np.result_type(side, WIDE)) for side in (given, read))
            shares = _shares(
                given, read, tolerance or 0, abs_tolerance or 0, where, roundoff, **on_cells
            )
            for name, share in shares.items():
                assert share <= 1, f"{where}: the error is {share:.9g} times the bound on {name}"
            worst = max(worst, *shares.values())
    return worst


def _valid(values, missing):
    if missing is None:
        return np.ones(values.shape, bool)
    return ~np.isnan(values) if math.isnan(missing) else values != values.dtype.type(missing)


def _shares(
    given,
    read,
    tolerance,
    abs_tolerance,
    where,
    roundoff,
    max_error=0,
    max_error_of_range=0,
    max_error_of_value=0,
    keep_range=False,
    keep_zeros=False,
    keep_sum=False,
):
    errors, shares = np.abs(given - read), {}
    if max_error or max_error_of_range or max_error_of_value:
        spread = np.ptp(np.abs(given) if np.iscomplexobj(given) else given)
        least = max(max_error, max_error_of_range * spread)
        allowed = np.maximum(max_error_of_value * np.abs(given), least)
        with np.errstate(divide="ignore", over="ignore"):
            shares["a cell"] = float((errors[errors > 0] / allowed[errors > 0]).max())
    if tolerance or abs_tolerance or not shares:
        budget = max(tolerance * _rms(given), abs_tolerance)
        with np.errstate(over="ignore"):
            shares["the norm"] = float(_rms(errors) / budget) if budget else math.inf
    if keep_range:
        assert given.min() <= read.min(), f"{where}: a cell is below the range"
        assert read.max() <= given.max(), f"{where}: a cell is above the range"
    if keep_zeros:
        assert not read[given == 0].any(), f"{where}: a zero is lost"
    for part in (np.real, np.imag) if keep_sum else ():
        drift, sizes = part(given - read).sum(), np.abs([part(given), part(read)]).sum()
        assert abs(drift) <= roundoff * sizes, f"{where}: the sum is off by {drift / sizes:.3g}"
    return shares


def _rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))
