"""The docs' pictures. They need no display."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from .markdown import power
from .methods import LABELS, OFFLINE, OURS

_DPI = 100
_COLUMNS = 4
_COLOURS = {  # Okabe and Ito's, which colour-blind readers can tell apart
    OURS: "#000000",
    "sz3": "#0072B2",
    "zfp": "#009E73",
    "sperr": "#D55E00",
    "paper": "#CC79A7",
    "pyttb": "#E69F00",
}


def _save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=_DPI, metadata={"Software": None})


def size_against_error(
    curves: Mapping[str, Mapping[str, Sequence[tuple[float, float]]]], path: Path
) -> None:
    """A panel for each field. A method's curve has the points (tolerance, raw ÷ stored bytes)."""
    rows = math.ceil(len(curves) / _COLUMNS)
    figure = Figure(figsize=(12, 2.7 * rows + 0.9), layout="constrained")
    handles = {}
    for index, (field, methods) in enumerate(curves.items()):
        axes = figure.add_subplot(
            rows, _COLUMNS, index + 1, xscale="log", yscale="log", title=field
        )
        for method, points in methods.items():
            colour = _COLOURS[method.removesuffix("-offline")]
            style = {"lw": 2.2, "ms": 5, "zorder": 3} if method == OURS else {"lw": 1.1, "ms": 4}
            if method in OFFLINE:
                style |= {"ls": "--", "markerfacecolor": "white"}
            (handles[method],) = axes.plot(
                *zip(*points, strict=True), marker="o", c=colour, **style
            )
        tolerances = [tolerance for tolerance, _ in methods[OURS]]
        axes.set_xticks(tolerances, map(power, tolerances))
        axes.set_xticks([], minor=True)
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1,) if high > 60 * low else (1, 2, 5)))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.25)
    figure.supxlabel("Tolerance: the relative error that no step may pass")
    figure.supylabel("Raw bytes ÷ stored bytes (higher is better)")
    labels = [LABELS[method] for method in handles]
    figure.legend(handles.values(), labels, loc="outside upper center", ncols=5, frameon=False)
    _save(figure, path)


def histories(runs: Mapping[str, Mapping[str, list]], tolerance: float, path: Path) -> None:
    """Each run's time rank, error and running time, against the steps that it has seen."""
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    rank, error, seconds = panels = figure.subplots(1, 3)
    styles = [(_COLOURS["paper"], "-"), (_COLOURS["sz3"], "-"), (_COLOURS[OURS], "--")]
    for (label, run), (colour, line) in zip(runs.items(), styles, strict=True):
        rank.step(run["steps"], run["ranks"], line, c=colour, where="post", label=label)
        error.plot(run["steps"], run["errors"], line, c=colour)
        seconds.plot(run["steps"], run["seconds"], line, c=colour)
    error.axhline(tolerance, c="grey", ls=":")
    error.annotate("tolerance", (0.02, tolerance), xycoords=("axes fraction", "data"), va="bottom")
    error.set_ylim(0, 1.15 * tolerance)
    rank.yaxis.get_major_locator().set_params(integer=True)
    titles = ("Rank in time", "Relative error of all steps so far", "Seconds so far")
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, xlabel="Steps")
        axes.grid(alpha=0.25)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    _save(figure, path)


def side_by_side(pictures: Mapping[str, np.ndarray], path: Path) -> None:
    """Filled contours, on the levels of the last picture."""
    figure = Figure(figsize=(12, 3.9), layout="constrained")
    panels = figure.subplots(1, len(pictures))
    original = list(pictures.values())[-1]
    levels = np.linspace(original.min(), original.max(), 15)
    for axes, (title, picture) in zip(panels, pictures.items(), strict=True):
        contours = axes.contourf(picture, levels, cmap="inferno", extend="both")
        axes.set(title=title, xticks=[], yticks=[], aspect="equal")
    figure.colorbar(contours, ax=panels, format="%.2f")
    _save(figure, path)
