"""The picture that `advise` saves: for each field, its spectra and its errors against size."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, NullFormatter

from ..measure_panels import STYLE, draw_spectra, log_ticks, weakest_spectrum
from ..measures import percent
from .ladder import Ladder
from .report import bounds_text, rungs
from .search import Advice

_ERRORS = {"worst_layer": "worst layer", "gradient_error": "gradient", "sum_drift": "sum drift"}


def draw_advice(advice: Advice) -> Figure:
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(13, 4.2 * len(advice.ladders)), layout="constrained")
        rows = figure.subplots(len(advice.ladders), 2, squeeze=False)
        for ladder, (left, right) in zip(advice.ladders, rows, strict=True):
            _draw_spectra(left, ladder)
            _draw_errors(right, ladder)
    return figure


def _draw_spectra(axes: Any, ladder: Ladder) -> None:
    """Along the axis where the advised bound keeps the least."""
    axes.set_title(f"{ladder.subject.name}: spectrum")
    if weakest := weakest_spectrum(ladder.advised.measures):
        copies = {bounds_text(trial): trial.measures for trial in rungs(ladder)}
        draw_spectra(axes, copies, ladder.grid.cut(ladder.cutouts[0].box), *weakest)
    else:
        axes.text(0.5, 0.5, "no evenly spaced line has one", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])


def _draw_errors(axes: Any, ladder: Ladder) -> None:
    trials = rungs(ladder)
    sizes = [trial.nbytes for trial in trials]
    for key, label in _ERRORS.items():
        errors = np.array([trial.measures.worst()[key] for trial in trials])
        if (errors > 0).any():
            axes.loglog(sizes, np.where(errors > 0, errors, np.nan), marker="o", label=label)
    advised = f"advised: {bounds_text(ladder.advised)}"
    axes.axvline(ladder.advised.nbytes, color="0.4", linestyle="--", label=advised)
    axes.set(title=f"{ladder.subject.name}: errors against size", xlabel="size of a step")
    axes.xaxis.set_major_locator(log_ticks(sizes))
    axes.xaxis.set_major_formatter(EngFormatter("B"))
    axes.yaxis.set_major_formatter(lambda share, _: percent(share))
    for side in (axes.xaxis, axes.yaxis):
        side.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.25)
    axes.legend(fontsize="small")
