"""Statistics taken from the factors, against decompressing first and asking NumPy."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np

import tuckerstream as ts

from .datasets import Dataset
from .isolation import isolated, timed
from .markdown import number, power, table
from .methods import Ours
from .section import Measurements, Records, Run, Target

_FIELDS = ("thermal", "shocks", "wake")
_REPEATS = 5
_STATES = ("newly opened", "already decoded")
_WITH_NUMPY = {  # given the steps as rows
    "time_mean": lambda x: x.mean(0, np.float64),
    "spatial_mean": lambda x: x.mean(1, np.float64),
    "norms": lambda x: np.sqrt(np.einsum("ij,ij->i", x, x, dtype=np.float64)),
    "time_variance": lambda x: x.var(0, np.float64),
}
_WITH_TARGET = ("time_mean", "spatial_mean", "norms")


def measure(run: Run) -> Measurements:
    for name in _FIELDS:
        if data := run.datasets.get(name):
            path = run.scratch / f"analysis-{name}.bp"
            writer = Ours(data, data.tolerance)
            writer.open(path)
            for step in data.load():
                writer.put(step)
            writer.close()
            for statistic in _WITH_NUMPY:
                yield f"{name} {statistic}", isolated(_compare, path, data, statistic)


def _compare(path: Path, data: Dataset, statistic: str) -> dict:
    """Each way is timed on a newly opened archive, and again now that its segments are decoded."""
    ways = {
        "factors": lambda field: getattr(field, statistic)(),
        "numpy": lambda field: _WITH_NUMPY[statistic](field[...].reshape(data.shape[0], -1)),
    }
    seconds, answers = defaultdict(list), {}

    def ask(way: str, field: object) -> None:
        answers[way] = ways[way](field)

    for _ in range(_REPEATS):
        for way in ways:
            with ts.open(path) as archive:
                for state in _STATES:
                    seconds[f"{way} {state}"].append(timed(ask, way, archive["u"]))
    segments = ts.open(path)["u"].segments
    difference = np.linalg.norm(answers["factors"].ravel() - answers["numpy"])
    return {
        "field": data.name,
        "statistic": statistic,
        "models": f"{sum(bool(segment.ranks) for segment in segments)} of {len(segments)}",
        "difference": float(difference / np.linalg.norm(answers["numpy"])),
        **{key: median(times) for key, times in seconds.items()},
    }


def _speedup(record: dict, state: str) -> float:
    return record[f"numpy {state}"] / record[f"factors {state}"]


def render(records: Records) -> dict[str, str]:
    header = ["Field", "Call", "Segments with a model"]
    for state in _STATES:
        header += [f"{state.capitalize()}: call (ms)", "Decompressing first (ms)", "Speed-up"]
    rows = []
    for r in records.values():
        row = [f"`{r['field']}`", f"`{r['statistic']}()`", r["models"]]
        for state in _STATES:
            row += [number(1e3 * r[f"{way} {state}"]) for way in ("factors", "numpy")]
            row.append(f"{_speedup(r, state):.1f}×")
        rows.append([*row, power(r["difference"], 1)])
    return {"analysis": table([*header, "Relative difference"], rows, 2)}


def targets(records: Records) -> Iterator[Target]:
    for state in _STATES:
        for statistic in _WITH_TARGET:
            if record := records.get(f"thermal {statistic}"):
                case = f"`thermal`, {state}: speed-up of `{statistic}()` over decompressing first"
                yield Target(case, _speedup(record, state), 10, at_least=True)
