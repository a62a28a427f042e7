"""The docs' pictures. They need no display."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from .peers import OFFLINE, peer_name
from .section import HIGH, OURS

_DPI = 100
_COLOURS = {  # Okabe and Ito's, which colour-blind readers can tell apart
    OURS: "#000000",
    HIGH: "#000000",
    "sz3": "#0072B2",
    "zfp": "#009E73",
    "sperr": "#D55E00",
    "tthresh": "#CC79A7",
}


def _save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=_DPI, metadata={"Software": None})


def size_against_time(panels: Mapping[str, Mapping[str, dict]], path: Path) -> None:
    """A panel for each field, with a point for each method's record."""
    figure = Figure(figsize=(11, 4.3), layout="constrained")
    row = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
    handles = {}
    for axes, (title, methods) in zip(row, panels.items(), strict=True):
        for method, r in methods.items():
            label, style = _point(method)
            seconds, share = r["cpu"] / (r["raw"] / 1e9), 100 * r["bytes"] / r["raw"]
            (handles[label],) = axes.plot(seconds, share, linestyle="", **style)
        axes.set(title=title, xscale="log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.25)
    row[0].set_ylim(bottom=0)
    row[0].set_ylabel("Size, in % of raw")
    figure.supxlabel("CPU seconds to write 1 GB, at a tolerance of 1e-3. Lower left is better.")
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=5, frameon=False)
    _save(figure, path)


def _point(method: str) -> tuple[str, dict]:
    style = {"color": _COLOURS[method.removesuffix("-offline")], "marker": "o", "markersize": 8}
    if method == OURS:
        return "tuckerstream", style | {"marker": "*", "markersize": 15}
    if method == HIGH:
        return "tuckerstream, effort=high", style | {"marker": "D"}
    if method in OFFLINE:
        return f"{peer_name(method)}, finished array", style | {"markerfacecolor": "white"}
    return f"{peer_name(method)}, step by step", style


def lead_against_spacing(panels: Mapping[str, Mapping[str, dict[int, float]]], path: Path) -> None:
    """A panel for each rival, with a line for each field: the rival's bytes over ours."""
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    row = figure.subplots(1, len(panels), sharey=True)
    for axes, (title, fields) in zip(row, panels.items(), strict=True):
        axes.set_prop_cycle(color=list(dict.fromkeys(_COLOURS.values())), marker=list("osD^v"))
        for name, leads in fields.items():
            axes.plot(list(leads), list(leads.values()), label=name)
        axes.set(title=title, xscale="log", xticks=list(leads))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.axhline(1, c="grey", ls=":")
        axes.grid(alpha=0.25)
    row[0].set(ylabel="SZ3's bytes ÷ ours", ylim=(0, None))
    figure.supxlabel("One output in so many is kept")
    entries = row[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=5, frameon=False)
    _save(figure, path)


def histories(runs: Mapping[str, Mapping[str, list]], tolerance: float, path: Path) -> None:
    """Each run's time rank, error and running time, against the steps that it has seen."""
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    rank, error, seconds = panels = figure.subplots(1, 3)
    styles = [(_COLOURS["tthresh"], "-"), (_COLOURS["sz3"], "-"), (_COLOURS[OURS], "--")]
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
