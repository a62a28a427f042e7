"""The measures as panels of a picture, for `plot --against` and `advise`."""

from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator, PercentFormatter

from ..sources.model import Array
from .grid import StepGrid
from .measures import SPECTRUM_HOLDS, Measures, percent

STYLE: dict[Any, Any] = {"text.parse_math": False, "axes.formatter.useoffset": False}


def draw_measures(panel: Any, steps: Array, measures: Measures, grid: StepGrid) -> None:
    """Only what the field has gets a panel."""
    histories = {
        f"worst layer's error (at {measures.worst_layer_text(grid)})": measures.layer,
        "gradient's error": measures.gradient,
        "drift of the sum": measures.drift,
    }
    histories = {title: own for title, own in histories.items() if np.isfinite(own).any()}
    weakest = weakest_spectrum(measures)
    row = np.ravel(panel.subplots(1, max(len(histories) + (weakest is not None), 1)))
    for axes, (title, figures) in zip(row, histories.items(), strict=False):
        axes.plot(steps, figures, ".", color="C1", markersize=4)
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.set(title=title, xlabel="step")
        axes.xaxis.set_major_locator(whole_numbers())
        axes.grid(alpha=0.25)
        if figures is measures.drift:
            axes.ticklabel_format(axis="y", style="sci", scilimits=(-2, 2))
        else:
            axes.yaxis.set_major_formatter(PercentFormatter(1))
    if weakest is not None:
        draw_spectra(row[-1], {"decompressed": measures}, grid, *weakest)
        share = percent(measures.worst()["spectrum_share"])
        row[-1].set_title(f"spectrum ({share} of it holds to {percent(SPECTRUM_HOLDS)})")


def weakest_spectrum(measures: Measures) -> tuple[int, int] | None:
    """The axis and the variable whose spectrum holds over the fewest wavenumbers."""
    found = [
        (share, axis, variable)
        for axis, spectra in measures.spectra.items()
        for variable, share in enumerate(spectra.shares)
        if not np.isnan(share)
    ]
    return min(found)[1:] if found else None


def draw_spectra(
    axes: Any, copies: dict[str, Measures], grid: StepGrid, axis: int, variable: int
) -> None:
    """The original's spectrum, and that of each copy under its label."""
    ruler = grid.rulers[axis]
    original = next(iter(copies.values())).spectra[axis].original[variable]
    spacing = ruler.spacing if ruler.is_placed and ruler.spacing else 1.0
    wavenumbers = 2 * np.pi * np.fft.rfftfreq(len(ruler.positions), spacing)[1:]
    original = original / original.max()
    axes.loglog(wavenumbers, original, color="0.7", linewidth=4, label="original")
    for label, measures in copies.items():
        given, read = (power[variable] for power in measures.spectra[axis])
        axes.loglog(wavenumbers, read / given.max(), linewidth=1.2, label=label)
    axes.set_ylim(original[original > 0].min() / 30, 3)  # a loose bound may leave no power at all
    along = ruler.name if ruler.is_placed else f"{ruler.name}, in cells"
    of = "" if grid.variable_axis is None else f" of variable {variable}"
    axes.set(xlabel=f"wavenumber along {along}", ylabel=f"power{of} / its peak")
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    axes.grid(alpha=0.25)
    axes.legend(fontsize="small")
    axes.xaxis.set_major_locator(log_ticks(wavenumbers))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter("{x:.0e}")


def log_ticks(values: Any) -> LogLocator:
    return LogLocator(subs=(1, 2, 5) if max(values) < 200 * min(values) else (1,))


def whole_numbers() -> MaxNLocator:
    return MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10])
