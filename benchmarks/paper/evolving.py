"""The size of the model on fields whose structure keeps changing, which the paper did not try."""

import numpy as np

from ..datasets import Dataset
from ..fields import fronts
from ..isolation import isolated
from ..markdown import number, table
from ..section import Measurements, Records, Run
from .models import HEADER, Algorithm, cells, decompose

_FIELDS = ("thermal", "ignition/OH", "fronts")
_TOLERANCE = 1e-2
_COLD = Algorithm("ours")


def measure(run: Run) -> Measurements:
    np.save(file := run.scratch / "fronts.npy", np.stack(list(fronts())))
    datasets = run.others | {"fronts": Dataset.of("fronts", file)}
    for name in _FIELDS:
        if data := datasets.get(name):
            printed = Algorithm("printed", data.shape[0] // 10)
            for algorithm in (Algorithm("batch"), printed, _COLD):
                record = isolated(decompose, data.file, algorithm, _TOLERANCE)
                yield f"{name} {algorithm}", {"field": name} | record


def render(records: Records) -> dict[str, str]:
    rows = [
        [f"`{r['field']}`", r["algorithm"], *cells(r), number(r["numbers"])]
        for r in records.values()
    ]
    return {"paper-evolving": table(["Field", "Algorithm", *HEADER, "Numbers held"], rows, 3)}
