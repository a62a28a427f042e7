"""The promise, checked without any of the package's own code."""

import math

import numpy as np


def assert_within(original, decoded, tolerance, abs_tolerance=0, variable_axis=None, missing=None):
    """Check ‖Y − Ŷ‖ ≤ max(tolerance · ‖Y‖, abs_tolerance · √N) on each step; time comes first.

    `variable_axis` counts among the step's axes. Missing cells must come back exactly, and no
    others may come back as missing. Returns the largest share of its budget that any step used.
    """
    original, decoded = np.asarray(original), np.asarray(decoded)
    assert decoded.shape == original.shape, f"shape {decoded.shape}, not {original.shape}"
    worst = 0.0
    for step, pair in enumerate(zip(original, decoded, strict=True)):
        if variable_axis is None:
            parts = [pair]
        else:
            parts = zip(*(np.moveaxis(side, variable_axis, 0) for side in pair), strict=True)
        for variable, (given, read) in enumerate(parts):
            where = f"step {step}" + ("" if variable_axis is None else f", variable {variable}")
            valid = _valid(given, missing)
            assert np.array_equal(_valid(read, missing), valid), f"{where}: the mask differs"
            assert np.isfinite(read[valid]).all(), f"{where}: not finite"
            share = _share(given[valid], read[valid], tolerance or 0, abs_tolerance or 0)
            assert share <= 1, f"{where}: the error is {share:.9g} times the budget"
            worst = max(worst, share)
    return worst


def _valid(values, missing):
    if missing is None:
        return np.ones(values.shape, bool)
    return ~np.isnan(values) if math.isnan(missing) else values != values.dtype.type(missing)


def _share(given, read, tolerance, abs_tolerance):
    """The error over the budget. Scaling by a power of two is exact and keeps squares in range."""
    if np.array_equal(given, read):
        return 0.0
    given, read = given.astype(np.float64), read.astype(np.float64)
    exponent = math.frexp(max(np.abs(given).max(), np.abs(read).max(), abs_tolerance))[1]
    with np.errstate(under="ignore"):
        given, read = np.ldexp(given, -exponent), np.ldexp(read, -exponent)
        error, norm = np.linalg.norm(given - read), np.linalg.norm(given)
    budget = max(tolerance * norm, math.ldexp(abs_tolerance, -exponent) * math.sqrt(given.size))
    return float(error / budget) if budget else math.inf
