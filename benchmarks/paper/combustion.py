"""Batch against streaming on many variables. Other fields stand in for the paper's HCCI data."""

from collections.abc import Iterator

import numpy as np

from ..fields import reacting
from ..isolation import isolated
from ..markdown import extents, power, table
from ..plots import side_by_side
from ..section import Measurements, Records, Run
from .models import HEADER, Algorithm, cells, decompose

IGNITION = ("ignition/T", "ignition/OH", "ignition/HO2")
_TOLERANCES = (1e-1, 1e-2)
_STEPS, _VARIABLES, _CELLS = 268, 33, 96
_STARTS = (100, 150)
_COLD = Algorithm("ours")
_SHOWN_STEP = 150


def measure(run: Run) -> Measurements:
    file = run.scratch / "variables.npy"
    for name, x in _stand_ins(run):
        x /= np.maximum(x.max((0, 2, 3)), -x.min((0, 2, 3)))[:, None, None]
        np.save(file, x)
        starts = [round(start * len(x) / _STEPS) for start in _STARTS]
        streaming = [Algorithm(kind, start) for kind in ("printed", "ours") for start in starts]
        pictures = {}
        for tolerance in _TOLERANCES:
            for algorithm in (Algorithm("batch"), *streaming, _COLD):
                shown = _SHOWN_STEP if (name, algorithm) == ("reacting", _COLD) else None
                record = isolated(decompose, file, algorithm, tolerance, shown)
                if shown:
                    pictures[f"Tolerance {power(tolerance)}"] = record.pop("shown")[0]
                case = {"field": name, "shape": x.shape[::-1]}
                yield f"{name} {power(tolerance)} {algorithm}", case | record
        if pictures:
            pictures["Original"] = x[_SHOWN_STEP, 0]
            side_by_side(pictures, run.pictures / "paper-temperature.png")


def _stand_ins(run: Run) -> Iterator[tuple[str, np.ndarray]]:
    """With the axes (step, variable, y, x)."""
    step = np.dtype((np.float64, (_VARIABLES, _CELLS, _CELLS)))
    yield "reacting", np.fromiter(reacting(_STEPS, _VARIABLES, _CELLS), step, _STEPS)
    if all(name in run.others for name in IGNITION):
        yield "ignition", np.stack([run.others[n].load() for n in IGNITION], 1, dtype=np.float64)


def render(records: Records) -> dict[str, str]:
    parts = []
    for name, shape in {r["field"]: r["shape"] for r in records.values()}.items():
        chosen = (r for r in records.values() if r["field"] == name)
        rows = [[power(r["tolerance"]), r["algorithm"], *cells(r)] for r in chosen]
        parts += [
            f"`{name}`, {extents(shape)}:",
            table(["Tolerance", "Algorithm", *HEADER], rows, 3),
        ]
    return {"paper-combustion": "\n\n".join(parts)}
