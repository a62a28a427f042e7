"""The paper's sine-wave table, and its figure of rank, error and running time."""

from pathlib import Path

import numpy as np

from tuckerstream.testing import sine_waves

from ..isolation import isolated
from ..markdown import ABSENT, table
from ..plots import histories
from ..section import Measurements, Records, Run
from .models import HEADER, Algorithm, cells, decompose, history

_TOLERANCE = 1e-2
_BATCH, _PRINTED = Algorithm("batch"), Algorithm("printed", 200)
_OURS = (Algorithm("ours", 200), Algorithm("ours"))
_STOPS = sorted({200, *range(250, 5001, 250), 2510, 2550, 2600, 2675})  # ranks jump after 2500
_PUBLISHED = {
    _BATCH: ["*Published: batch*", "11, 11, 15", "605.7", "194.6", ABSENT, ABSENT],
    _PRINTED: [
        "*Published: streaming, from 200 steps*",
        "11, 11, 18",
        "18.3",
        "2.1",
        ABSENT,
        ABSENT,
    ],
}


def measure(run: Run) -> Measurements:
    file = run.scratch / "sine_waves.npy"
    np.save(file, np.stack(list(sine_waves())))
    for algorithm in (_BATCH, _PRINTED, *_OURS):
        yield str(algorithm), isolated(decompose, file, algorithm, _TOLERANCE)
    for algorithm in (_PRINTED, *_OURS):
        yield f"history of {algorithm}", isolated(history, file, algorithm, _TOLERANCE, _STOPS)


def render(records: Records) -> dict[str, str]:
    rows = []
    for algorithm in (_BATCH, _PRINTED, *_OURS):
        rows += [_PUBLISHED[algorithm]] if algorithm in _PUBLISHED else []
        rows.append([algorithm, *cells(records[str(algorithm)])])
    return {"paper-waves": table(["Algorithm", *HEADER], rows, 2)}


def draw(records: Records, directory: Path) -> None:
    runs = {str(a).replace("`", ""): records[f"history of {a}"] for a in (_PRINTED, *_OURS)}
    histories(runs, _TOLERANCE, directory / "paper-waves.png")
