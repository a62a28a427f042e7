"""Statistics taken from the factors, against decompressing first and asking NumPy."""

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
    """Each timing starts from a newly opened archive, which has decoded nothing yet."""
    ways = {
        "factors": lambda field: getattr(field, statistic)(),
        "numpy": lambda field: _WITH_NUMPY[statistic](field[...].reshape(data.shape[0], -1)),
    }
    seconds, answers = {way: [] for way in ways}, {}

    def ask(way: str, field: object) -> None:
        answers[way] = ways[way](field)

    for _ in range(_REPEATS):
        for way in ways:
            with ts.open(path) as archive:
                seconds[way].append(timed(ask, way, archive["u"]))
    difference = np.linalg.norm(answers["factors"].ravel() - answers["numpy"])
    return {
        "field": data.name,
        "statistic": statistic,
        "difference": float(difference / np.linalg.norm(answers["numpy"])),
        **{way: median(times) for way, times in seconds.items()},
    }


def render(records: Records) -> dict[str, str]:
    rows = [
        [
            f"`{r['field']}`",
            f"`{r['statistic']}()`",
            number(1e3 * r["factors"]),
            number(1e3 * r["numpy"]),
            f"{r['numpy'] / r['factors']:.1f}×",
            power(r["difference"], 1),
        ]
        for r in records.values()
    ]
    header = ["Field", "Call", "On the factors (ms)", "Decompressing first (ms)", "Speed-up"]
    return {"analysis": table([*header, "Relative difference"], rows, 2)}


def targets(records: Records) -> Iterator[Target]:
    for statistic in _WITH_TARGET:
        if record := records.get(f"thermal {statistic}"):
            case = f"`thermal`: speed-up of `{statistic}()` over decompressing first"
            yield Target(case, record["numpy"] / record["factors"], 10, at_least=True)
