"""How our lead over SZ3 fades as the outputs lie further apart, with a bound on each cell."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from .datasets import Dataset
from .flow_fields import STREAM, derived, fronts, solved
from .isolation import cpu_seconds
from .net_time import NetTimer, usual_limit
from .peers import WINDOW
from .section import OURS, Measurements, Records, Run, by_case
from .tuning import tuned

_STRIDES = (1, 2, 4, 8)
_RIVALS = {"sz3": "SZ3, step by step", "sz3-window": f"SZ3 on windows of {WINDOW} steps"}
_PLOT = "spacing.png"


def _sources(run: Run) -> Iterator[Dataset]:
    yield from (solved(run, STREAM), fronts(run))
    yield from run.datasets("dense/block", "shocks")


def _thinned(stride: int, x: np.ndarray) -> np.ndarray:
    return x[::stride]


def measure(run: Run) -> Measurements:
    timer = NetTimer(run.scratch, cpu_seconds)
    for source in _sources(run):
        limit = usual_limit("max_error", source.load())
        for stride in _STRIDES:
            data = derived(run, f"every-{stride}", source, partial(_thinned, stride), source.masked)
            record = {rival: tuned(run, rival, data, limit).nbytes for rival in _RIVALS}
            yield f"{source.name}: {stride}", record | {OURS: timer(data.for_us(), limit)["bytes"]}


def render(records: Records) -> dict[str, str]:
    return {"spacing": f"\n![SZ3's bytes over ours, as fewer outputs are kept](results/{_PLOT})"}


def draw(records: Records, directory: Path) -> None:
    from .plots import lead_against_spacing

    panels = {
        title: {
            name: {int(stride): r[rival] / r[OURS] for stride, r in own.items()}
            for name, own in by_case(records).items()
        }
        for rival, title in _RIVALS.items()
    }
    lead_against_spacing(panels, directory / _PLOT)
