"""Where an appending session goes on. Only that makes a writer read an archive."""

import math
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from ..errors import DamagedError
from .catalog import Catalog

# A printed time has lost its trailing zeros, so it may have had more digits than it shows.
_USUAL_DIGITS = 6  # as C and C++ print by default
_FEWEST_DIGITS = 3  # believed only of a time that is much nearer to one step than to any other
_MUCH_NEARER = 0.1  # of the interval between those steps
_SUMMING = 1e-12  # relative: a time that was added up, against one that was multiplied out


def steps_up_to(catalog: Catalog, time: float) -> int | None:
    """How many steps `resume_time` keeps. None if it lies beyond the last."""
    times = catalog.times
    if len(times) > 1 and times[-1] < times[0] and (times[1:] <= times[:-1]).all():
        times, time = -times, -time  # the run goes backwards in time
    # Where an earlier restart has repeated some times, the checkpoint is from the later run.
    earlier = np.flatnonzero(times <= time)
    kept = int(earlier[-1]) + 1 if len(earlier) else 0
    if kept == len(times):
        return kept if kept and _is_rounded(time, times, kept - 1) else None
    if math.isnan(times[kept]):
        raise DamagedError(
            f"cannot apply resume_time to {catalog.path}: the time of step {kept} is lost. "
            "Set resume_step instead."
        )
    nearer = not kept or times[kept] - time < time - times[kept - 1]
    if nearer and _is_rounded(time, times, kept):
        return int(np.flatnonzero(times == times[kept])[-1]) + 1
    return kept


def kept_counts(catalog: Catalog, first: int) -> dict[str, int]:
    """How many steps before `first` each field has, if it has any."""
    counts = {}
    for name, field in catalog.fields.items():
        # An index whose step number is lost counts as the successor of the one before it.
        indices = np.arange(len(field.steps))
        skipped = np.maximum.accumulate(np.maximum(field.steps - indices, 0))
        if count := int(np.count_nonzero(indices + skipped < first)):
            counts[name] = count
    return counts


def _is_rounded(time: float, times: NDArray[np.float64], step: int) -> bool:
    """Whether `time` may be that step's, after it was printed or held in float32."""
    stored = float(times[step])
    intervals = np.abs(times - stored)
    interval = float(intervals.min(where=intervals > 0, initial=math.inf))
    slack = _SUMMING * abs(time) + max(
        _half_a_digit(time, _USUAL_DIGITS),
        min(_half_a_digit(time, _FEWEST_DIGITS), _MUCH_NEARER * interval),
    )
    with np.errstate(over="ignore", under="ignore"):
        single, stored_single = float(np.float32(time)), float(np.float32(stored))
    return stored == single or min(abs(stored - time), abs(stored_single - time)) <= slack


def _half_a_digit(value: float, fewest: int) -> float:
    """Half a unit of the last digit of `value`, written with at least `fewest` digits."""
    if not value:
        return 0.0
    decimal = Decimal(repr(float(value))).normalize()
    digits = max(len(decimal.as_tuple().digits), fewest)
    return 0.5 * 10.0 ** (decimal.adjusted() + 1 - digits)
