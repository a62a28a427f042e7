"""Values so large that a bound relative to the whole step leaves nothing of the rest.

Every step is watched. A sample clears most of them, so that only suspects cost a full pass.
"""

import math

import numpy as np

from ..bound import Bound
from . import marks
from .catalogue import InputField
from .model import Array, Report
from .steps import Batch, join

_USUAL_FILLS = np.array(
    [
        *(10.0**digits - last for digits in range(3, 10) for last in (1, 0.1, 0.01)),
        *(2.0**bits - last for bits in (15, 16, 31, 32) for last in (0, 1)),
        *(888, 8888, 88888),
    ],
    np.float32,
)
_HUGE = 1e19
# How many times larger than all other values a fill value is: one of the usual, or any other.
_USUAL_FILL_GAP, _ANY_FILL_GAP = 2, 100
_SAMPLE_CELLS = 1024
_LEAST_LOOK = 1 << 16  # bytes; smaller steps wait for others, as each look has a fixed cost
_MOST_VARIABLES = 256
_MOST_IN_A_PLANE = 32  # a longer axis of a step with only two is taken for a direction in space
_ORDERS_APART = 100  # the largest stacked variable over the smallest
_ABRUPT = 8  # one slice over the next; along a direction in space, sizes change gradually
_CROSSING = 0.25  # a slice that its neighbours predict to be this much smaller is a zero crossing


class SwampWatch:
    """Warns once of each kind of trouble in one compressed field."""

    def __init__(
        self, name: str, field: InputField, bound: Bound, has_variable_axis: bool, report: Report
    ) -> None:
        self._name, self._field, self._report = name, field, report
        self._seeks_fill = field.dtype.kind == "f"
        may_swamp = bound.scales_with_step and not has_variable_axis
        self._stack_axes = _stack_axes(field) if may_swamp else []
        self._waiting: list[Batch] = []
        self._waiting_bytes = 0

    def see(self, batch: Batch) -> None:
        if self._seeks_fill or self._stack_axes:
            self._waiting.append(batch)
            self._waiting_bytes += batch.values.nbytes
        if self._waiting_bytes >= _LEAST_LOOK:
            self.catch_up()

    def catch_up(self) -> None:
        """Look at the steps that are waiting."""
        if not self._waiting:
            return
        batch, self._waiting, self._waiting_bytes = join(self._waiting), [], 0
        values, missing = batch.values, self._field.missing
        if missing is not None and not math.isnan(missing):
            values = np.where(values == missing, math.nan, values)
        if self._seeks_fill and self._warns_of_fill(values, batch.steps):
            self._seeks_fill, self._stack_axes = False, []
        if any(self._warns_of_stack(values, batch.steps, axis) for axis in self._stack_axes):
            self._stack_axes = []

    def _warns_of_fill(self, values: Array, steps: Array) -> bool:
        axes = tuple(range(1, values.ndim))
        peaks = np.fmax(np.fmax.reduce(values, axes), -np.fmin.reduce(values, axes))[:, None]
        with np.errstate(over="ignore"):
            is_usual = (peaks > _HUGE) | (peaks.astype(np.float32) == _USUAL_FILLS).any(1)[:, None]
        floors = peaks / np.where(is_usual, _USUAL_FILL_GAP, _ANY_FILL_GAP)
        sample = np.abs(_thinned(values)).reshape(len(values), -1)
        is_clear = ((floors <= sample) & (sample < peaks)).any(1) | ~np.isfinite(peaks[:, 0])
        for row in np.flatnonzero(~is_clear):
            sizes = np.abs(values[row])
            rest = sizes.max(where=sizes < peaks[row, 0], initial=0)
            cells = values[row][sizes == peaks[row, 0]]
            # A lone cell with a fraction is a spike, since nobody would choose it as a marker.
            is_chosen = is_usual[row, 0] or cells.size > 1 or cells[0].is_integer()
            if is_chosen and 0 < rest < floors[row, 0]:
                self._report(
                    "warning",
                    f'"{self._name}" has {cells.size} cells of {cells[0]!s} at step {steps[row]}, '
                    "far from all its other values. If that marks missing cells, give --missing "
                    f"{self._name}={cells[0]!s}; otherwise it counts in the norm and the range, "
                    "and loosens the bound on the rest.",
                )
                return True
        return False

    def _warns_of_stack(self, values: Array, steps: Array, axis: int) -> bool:
        sample = _thinned(values, keep=axis + 1)
        sample_peaks = _slice_peaks(sample, axis + 1)
        dim = _dim_name(self._field, axis)
        is_named = dim is not None and marks.names_variables(dim)
        for row in np.flatnonzero(_are_stacked(sample_peaks, is_named)):
            slices = np.nan_to_num(np.moveaxis(sample[row], axis, 0))
            if not is_named and is_zero_crossing(slices, int(np.nanargmin(sample_peaks[row]))):
                continue
            peaks = _slice_peaks(values[row : row + 1], axis + 1)
            if _are_stacked(peaks, is_named)[0]:
                small, large = int(np.nanargmin(peaks)), int(np.nanargmax(peaks))
                self._report(
                    "warning",
                    f'along axis {dim or axis} of "{self._name}", slice {large} reaches '
                    f"{peaks[0, large]:.3g} at step {steps[row]}, and slice {small} only "
                    f"{peaks[0, small]:.3g}, which one bound for both may lose. If they are "
                    f"different variables, give --variable-axis {self._name}={dim or axis}.",
                )
                return True
        return False


def is_zero_crossing(slices: Array, index: int) -> bool:
    """Whether the three slices on one side lead up to zero there, as at a node or a wall."""
    for side in (-1, 1):
        if 0 <= index + 3 * side < len(slices):
            near, middle, far = (slices[index + k * side] for k in (1, 2, 3))
            with np.errstate(over="ignore", invalid="ignore"):
                predicted = 3 * near - 3 * middle + far
            if np.abs(predicted).max() < _CROSSING * np.abs(near).max():
                return True
    return False


def _dim_name(field: InputField, axis: int) -> str | None:
    return field.dims[axis] if field.dims and "dim_" not in field.dims[axis] else None


def _stack_axes(field: InputField) -> list[int]:
    """Variables lie along a short axis that is not a direction in space."""
    shape, found = field.shape, []
    for axis, length in enumerate(shape):
        dim = _dim_name(field, axis)
        if dim is None:
            most = min(_MOST_VARIABLES if len(shape) > 2 else _MOST_IN_A_PLANE, max(shape) - 1)
        else:
            most = 0 if marks.is_space(dim) or len(shape) == 1 else _MOST_VARIABLES
        if 1 < length <= most:
            found.append(axis)
    return found


def _thinned(values: Array, keep: int = 0) -> Array:
    """About _SAMPLE_CELLS of each step, or of each slice along the axis `keep`."""
    cuts = [slice(None)] * values.ndim
    axes = sorted(set(range(1, values.ndim)) - {keep}, key=lambda axis: values.shape[axis])
    allowed = float(_SAMPLE_CELLS)
    for done, axis in enumerate(axes):
        count = min(values.shape[axis], allowed ** (1 / (len(axes) - done)))
        cuts[axis] = slice(None, None, round(values.shape[axis] / count))
        allowed /= count
    return values[tuple(cuts)]


def _slice_peaks(values: Array, axis: int) -> Array:
    """For each step and slice, its largest magnitude, or NaN if it has nothing to lose."""
    others = tuple(k for k in range(1, values.ndim) if k != axis)
    peaks = np.fmax.reduce(np.abs(values), others).astype(np.float64)
    return np.where(np.isfinite(peaks) & (peaks > 0), peaks, np.nan)


def _are_stacked(peaks: Array, is_named: bool) -> Array:
    """For each step, whether its slices are variables that lie orders apart.

    Unless the axis `is_named` as one of variables, that takes an abrupt drop from a large slice.
    """
    shares = peaks / np.fmax.reduce(peaks, 1)[:, None]
    filled = np.nan_to_num(shares)
    larger = np.maximum(filled[:, 1:], filled[:, :-1])
    smaller = np.minimum(filled[:, 1:], filled[:, :-1])
    is_abrupt = ((larger > _ABRUPT * smaller) & (larger * _ORDERS_APART >= 1)).any(1)
    return np.asarray((is_abrupt | is_named) & (np.fmin.reduce(shares, 1) * _ORDERS_APART <= 1))
