"""Where `resume_time` joins a restarted run to the stored steps.

The steps up to that time stay. It may have been rounded, so some steps near it can be in doubt. The
opening makes a guess about those, and the time of the run's first step settles it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from ..errors import DamagedError, OptionError

# A printed time has lost its trailing zeros, so it may have had more digits than it shows.
_USUAL_DIGITS = 6  # as C and C++ print by default
_FEWEST_DIGITS = 3  # a time that shows fewer, such as 100, is more likely exact than rounded
_SUMMING = 1e-12  # relative: a time that was added up, against one that was multiplied out
_SAME_OUTPUT = 0.25  # of an interval: two runs' times of one output differ by less
_EVEN = 1e-3  # relative: intervals that differ by less are equal
_RECENT = 8  # intervals, from which the cadence at the archive's end is judged

Times = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Seam:
    """The steps near `resume_time`. All its times are multiplied by `direction`, so they ascend."""

    direction: int
    time: float
    rounding: float  # how far the time is off if it was printed in the usual way
    interval: float  # between the stored steps near it
    certain: int  # so many steps stay in any case
    likely: int  # and so many, unless the first new step shows otherwise
    doubtful: Times  # the times of the steps in doubt, and then that of the output after them
    ending: Times  # the archive's last few times, if no step is dropped

    @property
    def in_doubt(self) -> range:
        return range(self.certain, self.certain + len(self.doubtful) - 1)

    def steps_before(self, first_time: float) -> int:
        """How many stored steps stay, if the restarted run's first step has this time."""
        new, near = self.direction * first_time, _SAME_OUTPUT * self.interval
        nearest = int(np.abs(self.doubtful - new).argmin())
        step, old = self.certain + nearest, self.doubtful[nearest]
        if step >= self.likely:  # a run that goes on with this output had passed those before it
            return step if abs(new - old) < near else self.likely
        slack = min(self.rounding, near)
        is_written_again = min(old, self.time) - slack <= new <= old + slack
        return step if is_written_again else self.likely

    def gap(self, new_times: Sequence[float]) -> str | None:
        """A warning, if the run's first steps show that outputs before its restart are missing."""
        steps_needed = 1 if len(self.ending) > 1 else 2  # to know a cadence
        if not len(self.ending) or len(new_times) != steps_needed:
            return None
        new, last = self.direction * np.array(new_times), self.ending[-1]
        usual = _next_interval(np.diff(self.ending if len(self.ending) > 1 else new))
        was_due = self.time + self.rounding - last >= (1 - _SAME_OUTPUT) * usual > 0
        is_skipped = new[0] - last > 1.5 * usual  # nearer to two intervals than to one
        if not (was_due and is_skipped):
            return None
        return (
            f"steps seem to be missing: the stored ones end at time {self.direction * last:.12g}, "
            f"and the restarted run's begin at {new_times[0]:.12g}, where outputs are about "
            f"{usual:.6g} apart. Flush before writing each checkpoint."
        )


def direction_of(times: Times) -> int:
    """-1 for a run that goes backwards in time, and otherwise 1."""
    backwards = len(times) > 1 and times[-1] < times[0] and (times[1:] <= times[:-1]).all()
    return -1 if backwards else 1


def find_seam(path: str, stored: Times, resume_time: float) -> Seam:
    """Refuses a time so far beyond the stored ones that an output must be missing."""
    direction = direction_of(stored)
    times, time = direction * stored, direction * resume_time
    # Where an earlier restart has repeated some times, the checkpoint is from the later run.
    exact = _after_last(times <= time)
    if exact < len(times) and math.isnan(times[exact]):
        raise DamagedError(
            f"cannot apply resume_time to {path}: the time of step {exact} is lost. "
            "Set resume_step instead."
        )
    around = range(max(exact - 1, 0), min(exact + 1, len(times)))
    nearest = min(around, key=lambda step: abs(times[step] - time))
    distances = np.abs(times - times[nearest])
    interval = float(distances.min(where=distances > 0, initial=math.inf))

    digits, rounding = _digits(time), _rounding(time, times)
    printed = _half_a_digit(time, digits) + _SUMMING * abs(time)
    doubt = max(rounding, min(printed, interval / 2))
    # A time such as 2e6 may have been printed from 1,999,996, but that must not excuse a gap.
    excused = doubt if digits >= _USUAL_DIGITS else min(doubt, interval / 2)
    if exact == len(times) and time - times[-1] > _longest_wait(times) + excused:
        raise OptionError(
            f"resume_time={resume_time}, but {path} ends at time {stored[-1]}, so an output that "
            "was due by then is missing; nothing was changed. Resume from an earlier checkpoint, "
            "and flush at each checkpoint. To go on with a gap, leave resume_time out."
        )
    believed = excused if digits >= _FEWEST_DIGITS else min(excused, rounding)
    likely = exact
    if nearest == exact and times[nearest] - time <= believed:
        likely = _after_last(times == times[nearest])

    # Steps that share a time cannot be told apart, so they are never in doubt.
    in_doubt = (np.abs(times - time) <= doubt) & (np.diff(times, prepend=-math.inf) > 0)
    certain = _after_last(~in_doubt[:likely])
    end = len(times) - _after_last(~in_doubt[likely:][::-1])
    following = times[end] if end < len(times) else times[-1] + interval
    doubtful = np.append(times[certain:end], following)
    ending = times[-1 - _RECENT :].copy() if likely == len(times) else times[:0].copy()
    return Seam(direction, time, rounding, interval, certain, likely, doubtful, ending)


def _after_last(flags: NDArray[np.bool_]) -> int:
    """The position that follows the last flag that is set; 0 if none is."""
    return int(np.flatnonzero(flags).max(initial=-1)) + 1


def _longest_wait(times: Times) -> float:
    """How long after the last step the next output must have been due."""
    intervals = np.diff(times)
    intervals = intervals[intervals > 0]
    if len(intervals) < 2:
        return math.inf
    longest = float(intervals.max())
    if longest - intervals.min() <= _EVEN * longest:
        return longest
    return 2 * max(longest, _next_interval(intervals[-_RECENT:]))


def _next_interval(intervals: Times) -> float:
    """The longest to expect after these."""
    if len(intervals) > 1 and (np.diff(intervals, prepend=0) > 0).all():  # as on a logarithmic axis
        return float(intervals[-1] / intervals[-2] * intervals[-1])
    return float(intervals.max())


def _rounding(time: float, times: Times) -> float:
    """How far `time` is off after it was summed, held in float32 and printed in the usual way."""
    printed = _SUMMING * abs(time) + _half_a_digit(time, max(_digits(time), _USUAL_DIGITS))
    with np.errstate(over="ignore", under="ignore"):
        single = np.float32(time)
        in_single = (
            abs(float(single) - time) <= printed or (times.astype(np.float32) == times).all()
        )
    if in_single and np.isfinite(single):
        return printed + float(np.spacing(abs(single))) / 2
    return printed


def _digits(value: float) -> int:
    """How many significant digits it takes to write `value`."""
    return len(Decimal(repr(float(value))).normalize().as_tuple().digits)


def _half_a_digit(value: float, digits: int) -> float:
    """Half a unit of the last digit of `value`, written with so many."""
    return 0.5 * 10.0 ** (Decimal(repr(float(value))).adjusted() + 1 - digits) if value else 0.0
