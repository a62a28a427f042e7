"""What compression has done to the quantities that get published: for advise, verify and plot.

With Y a step and E its error, and leaving out missing cells:

    worst cell    max |E|
    worst layer   ‖E‖ / ‖Y‖ within one plane of the grid, along any axis or along `layer_axis`
    sum drift     Σ E / Σ |Y|
    gradient      ‖∇E‖ / ‖∇Y‖, by `numpy.gradient` on the coordinates
    spectrum      the share of the wavenumbers, from the lowest up, whose power holds to 10%

Under `variable_axis`, each figure is that of the worst variable.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..sources.model import Array
from .grid import StepGrid, is_missing

HEADS = ("worst cell", "worst layer", "sum drift", "gradient", "spectrum")
SPECTRUM_HOLDS = 0.1
_SHORTEST_LINE = 8  # cells, for a spectrum
# A spectrum takes an eighth of a step's cells, within these limits. More would change it little.
_SPECTRUM_CELLS = 1 << 13, 1 << 15
_SMALLEST_LAYER = 4  # cells. A smaller one may be near zero by chance


class Spectra(NamedTuple):
    """Power along one axis, summed over lines and steps: a row for each variable, without k = 0."""

    original: Array
    decoded: Array

    @property
    def shares(self) -> Array:
        """For each variable, the share of the wavenumbers below the first that does not hold."""
        holds = np.abs(self.decoded - self.original) <= SPECTRUM_HOLDS * self.original
        is_flat = ~self.original.any(axis=1)  # and so has no spectrum to lose
        return np.where(is_flat, np.nan, np.logical_and.accumulate(holds, axis=1).mean(axis=1))


@dataclass(frozen=True, eq=False)
class Measures:
    """Of some steps. Each array has a figure for each step, or NaN where there is none."""

    cell: Array
    layer: Array
    layer_at: Array  # the axis and the index of that layer
    zeros_lost: Array  # how many layers of zeros are no longer zero
    drift: Array
    gradient: Array
    spectra: dict[int, Spectra]  # by axis

    @staticmethod
    def joined(parts: Sequence["Measures"]) -> "Measures":
        spectra: dict[int, Spectra] = {}
        for part in parts:
            for axis, own in part.spectra.items():
                before = spectra.get(axis)
                spectra[axis] = own if before is None else Spectra(*np.add(before, own))
        names = ("cell", "layer", "layer_at", "zeros_lost", "drift", "gradient")
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return Measures(**arrays, spectra=spectra)

    def worst(self) -> dict[str, float]:
        """Each figure at its worst step or axis, in the order of HEADS."""
        shares = [share for spectra in self.spectra.values() for share in spectra.shares]
        return {
            "worst_cell": _most(self.cell),
            "worst_layer": _most(self.layer),
            "sum_drift": _most(np.abs(self.drift)),
            "gradient_error": _most(self.gradient),
            "spectrum_share": -_most(-np.array(shares)),
        }

    def texts(self) -> list[str]:
        """A table's cells, under HEADS."""
        cell, layer, drift, gradient, spectrum = self.worst().values()
        texts = [
            f"{cell:.3g}",
            percent(layer),
            f"{drift:.1e}",
            percent(gradient),
            percent(spectrum),
        ]
        return ["-" if text.startswith("nan") else text for text in texts]

    def worst_layer_text(self, grid: StepGrid) -> str:
        """Where it lies, as in "z[0]"."""
        if not _most(self.layer) > 0:
            return "-"
        axis, index = self.layer_at[np.nanargmax(self.layer)]
        return f"{grid.rulers[axis].name}[{index}]"


def percent(share: float) -> str:
    """Beyond ten times, nothing is left, and the figure says only how small the values were."""
    return ">999%" if share >= 9.995 else f"{100 * share:.3g}%"


def measures_of(original: Array, decoded: Array, grid: StepGrid) -> Measures:
    """The steps lie along the first axis. Their cells are finite, unless they are missing."""
    steps, rounding = len(original), float(np.finfo(original.dtype).eps)
    if grid.variable_axis is not None:  # each variable becomes a step, with the same axes
        at = 1 + grid.variable_axis
        shape = (-1, *original.shape[1:at], 1, *original.shape[at + 1 :])
        original, decoded = (np.moveaxis(a, at, 1).reshape(shape) for a in (original, decoded))
    gaps = is_missing(original, grid.missing)
    given, error = given_and_error(original, decoded, ~gaps)
    each = tuple(range(1, given.ndim))
    with np.errstate(all="ignore"):
        cell = np.abs(error).max(each)
        peak = np.abs(given).max(each, keepdims=True)  # in its units, squares stay in range
        peak[peak == 0] = 1
        given /= peak
        error /= peak
        total = error.sum(each)
        drift = (np.abs(total) if total.dtype.kind == "c" else total) / np.abs(given).sum(each)
        layer, layer_at, zeros_lost = _layers(given, error, grid, rounding)
        if gaps.any():
            given[gaps] = error[gaps] = np.nan
        energies = [gradient_energy(a, grid, grid.least_spacing) for a in (error, given)]
        gradient = np.sqrt(energies[0] / energies[1])
        gradient[np.isinf(gradient)] = np.nan  # a field without a gradient has none to lose
        spectra = {axis: _spectra(given, error, axis, steps) for axis in _spectral_axes(grid)}
    return Measures(
        cell[_worst_variables(cell, steps)],
        layer[rows := _worst_variables(layer, steps)],
        layer_at[rows],
        zeros_lost.reshape(steps, -1).sum(axis=1),
        drift[_worst_variables(np.abs(drift), steps)],
        gradient[_worst_variables(gradient, steps)],
        spectra,
    )


def given_and_error(original: Array, decoded: Array, counted: Array) -> tuple[Array, Array]:
    """In double precision, with zeros in the cells that do not count."""
    wide = np.result_type(original, decoded, np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        given, error = original.astype(wide, order="C"), decoded.astype(wide, order="C")
        error -= given
    if not counted.all():
        given[~counted] = error[~counted] = 0
    return given, error


def gradient_energy(steps: Array, grid: StepGrid, unit: float) -> Array:
    """‖∇Y‖² of each step, with lengths in this `unit`. Differences with a NaN are left out."""
    energy = np.zeros(len(steps))
    for axis in grid.space:
        ruler = grid.rulers[axis]
        spacing = ruler.spacing or ruler.positions
        slopes = np.gradient(steps, spacing / unit, axis=1 + axis).reshape(len(steps), -1)
        squares = np.vecdot(slopes, slopes).real
        energy += np.nansum(np.abs(slopes) ** 2, axis=1) if np.isnan(squares).any() else squares
    return energy


def _layers(
    given: Array, error: Array, grid: StepGrid, rounding: float
) -> tuple[Array, Array, Array]:
    """For each step: its worst layer's error, where that lies, and its lost layers of zeros."""
    axes = [a for a in grid.space if given[0].size >= _SMALLEST_LAYER * given.shape[1 + a]]
    worst, zeros_lost = np.full(len(given), np.nan), np.zeros(len(given), int)
    places = np.zeros((len(given), 2), int)
    squares = [(a * a.conj()).real for a in (given, error)]
    for axis in axes if grid.layer_axis is None else [grid.layer_axis]:
        others = tuple(k for k in range(1, given.ndim) if k != 1 + axis)
        sizes, errors = (np.sqrt(a.sum(others)) for a in squares)
        # At a wall or a node, a solver leaves zeros, or else the rounding of the layers beside it.
        beside = np.pad(sizes, ((0, 0), (1, 1)))
        noise = rounding * np.maximum(beside[:, :-2], beside[:, 2:])
        is_zero = sizes <= noise
        zeros_lost += (is_zero & (errors > noise)).sum(axis=1)
        shares = np.where(is_zero, -1, errors / sizes)
        is_worse = (shares.max(axis=1) >= 0) & ~(shares.max(axis=1) <= worst)
        worst[is_worse] = shares.max(axis=1)[is_worse]
        places[is_worse, 0], places[is_worse, 1] = axis, shares.argmax(axis=1)[is_worse]
    return worst, places, zeros_lost


def _spectral_axes(grid: StepGrid) -> list[int]:
    """A stretched axis has no wavenumbers."""
    return [a for a in grid.space if grid.shape[a] >= _SHORTEST_LINE and grid.rulers[a].spacing]


def _spectra(given: Array, error: Array, axis: int, steps: int) -> Spectra:
    """Of lines along `axis`, but for those that have a missing cell.

    Each line loses its mean and gets a Hann window. Otherwise the jump between the ends of a line
    that is not periodic would give power to every wavenumber, and hide the error's.
    """
    length = given.shape[1 + axis]
    lined: list[Any] = [np.moveaxis(a, 1 + axis, -1)[:, None] for a in (given, error)]
    count = given[0].size // length
    chosen = np.arange(count)
    most = max(int(np.clip(given[0].size // 8, *_SPECTRUM_CELLS)) // length, 1)
    if count > most:  # scattered by the golden ratio, which favours no row of the grid
        chosen = np.sort((np.arange(most) * (math.sqrt(5) - 1) / 2 % 1 * count).astype(int))
    lines, errors = (a[:, *np.unravel_index(chosen, a.shape[1:-1])] for a in lined)
    window, powers = np.sin(np.pi * np.arange(length) / length) ** 2, []
    for own in (lines, lines + errors):
        own = own - own[..., :1]  # which leaves exact zeros of a line that is flat
        own -= own.mean(axis=-1, keepdims=True)
        own *= window
        if own.dtype.kind == "c":
            own = np.concatenate([own.real, own.imag], axis=1)
        modes = np.fft.rfft(own)[..., 1:]
        power = np.nansum(modes.real**2 + modes.imag**2, axis=1)
        powers.append(power.reshape(steps, -1, length // 2).sum(axis=0))
    return Spectra(*powers)


def _worst_variables(figures: Array, steps: int) -> Array:
    """The row of each step's worst variable."""
    by_step = np.where(np.isnan(figures), -1, figures).reshape(steps, -1)
    return np.arange(steps) * by_step.shape[1] + by_step.argmax(axis=1)


def _most(figures: Any) -> float:
    return float(np.fmax.reduce(figures, initial=math.nan))
