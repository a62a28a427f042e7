"""Batch and streaming decompositions in memory, measured the way the paper measures them."""

import math
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import tuckerstream as ts

from .. import baseline
from ..isolation import Meter
from ..markdown import megabytes, number, power

_CHUNK_CELLS = 1 << 19
HEADER = ["Ranks", "Memory (MB)", "Time (s)", "Relative error", "Worst step"]


class Algorithm(NamedTuple):
    """The kind is "batch", "printed" or "ours". The last two begin with `start` steps."""

    kind: str
    start: int = 0

    def __str__(self) -> str:
        if self.kind == "batch":
            return "`ts.sthosvd`, batch"
        name = "The paper's algorithm" if self.kind == "printed" else "`ts.StreamingTucker`"
        return f"{name}, from {self.start} steps" if self.start else f"{name}, cold start"

    def models(self, x: np.ndarray, tolerance: float, stops: Sequence[int]) -> Iterator[Any]:
        """The model of `x[:stop]`, for each stop in turn."""
        if self.kind == "batch":
            order = range(x.ndim)[::-1]  # the paper's
            yield from (ts.sthosvd(x[:stop], tolerance, mode_order=order) for stop in stops)
            return
        for stream in self.streams(x, tolerance, stops):
            yield stream.model()

    def streams(self, x: np.ndarray, tolerance: float, stops: Sequence[int]) -> Iterator[Any]:
        """One streaming object, each time that it has been fed up to the next stop."""
        if self.kind == "printed":
            stream = baseline.Streaming(x[: self.start], tolerance)
        else:
            stream = ts.StreamingTucker(tolerance=tolerance)
            if self.start:
                stream.update_many(x[: self.start])
        for begin, stop in zip((self.start, *stops), stops, strict=False):
            for step in x[begin:stop]:
                stream.update(step)
            yield stream


def decompose(file: Path, algorithm: Algorithm, tolerance: float, shown: int | None = None) -> dict:
    """Memory is what the algorithm adds, plus the raw steps that it must be given at once.

    The model's version of the step `shown`, if any, is returned under that name.
    """
    x = np.load(file)
    held = x.nbytes if algorithm.kind == "batch" else x[: algorithm.start or 1].nbytes
    meter = Meter()
    (model,) = algorithm.models(x, tolerance, [len(x)])
    record = meter.read()
    whole, worst = errors(x, model)
    if shown is not None:
        record["shown"] = _rebuild(model, slice(shown, shown + 1))[0]
    return record | {
        "algorithm": str(algorithm),
        "tolerance": tolerance,
        "memory": record["memory"] + held,
        "ranks": model.ranks[::-1],  # time last, as the paper has it
        "numbers": sum(array.size for array in (model.core, *model.factors)),
        "error": whole,
        "worst": worst,
    }


def history(file: Path, algorithm: Algorithm, tolerance: float, stops: Sequence[int]) -> dict:
    """Time rank, error and seconds at each stop. The clock runs in a pass without interruptions."""
    x = np.load(file)
    began = time.perf_counter()
    seconds = [time.perf_counter() - began for _ in algorithm.streams(x, tolerance, stops)]
    record = {"steps": stops, "seconds": seconds, "ranks": [], "errors": []}
    for stop, model in zip(stops, algorithm.models(x, tolerance, stops), strict=True):
        record["ranks"].append(model.ranks[0])
        record["errors"].append(errors(x[:stop], model)[0])
    return record


def _rebuild(model: Any, steps: slice) -> np.ndarray:
    """From the core and factors alone, with none of the package's code."""
    return baseline.Model(model.core, [model.factors[0][steps], *model.factors[1:]]).reconstruct()


def errors(x: np.ndarray, model: Any) -> tuple[float, float]:
    """The relative error of the whole array, and that of its worst step."""
    count, missed, norms = max(_CHUNK_CELLS // x[0].size, 1), [], []
    for begin in range(0, len(x), count):
        steps = slice(begin, begin + count)
        given = np.asarray(x[steps], np.float64)
        for squares, values in ((missed, _rebuild(model, steps) - given), (norms, given)):
            rows = values.reshape(len(values), -1)
            squares.extend(np.vecdot(rows, rows))
    worst = max(part / norm for part, norm in zip(missed, norms, strict=True) if part or norm)
    return math.sqrt(sum(missed) / sum(norms)), math.sqrt(worst)


def cells(record: dict) -> list[str]:
    """The columns of `HEADER`."""
    ranks, memory = ", ".join(map(str, record["ranks"])), megabytes(record["memory"])
    errors = (power(record[which], 2) for which in ("error", "worst"))
    return [ranks, memory, number(record["wall"]), *errors]
