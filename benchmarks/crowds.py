"""What a field's bytes grow to when it shares the default memory with many others."""

import shutil
from pathlib import Path

import numpy as np

from .bounds import Limit
from .flow_fields import STREAM, fronts, solved
from .markdown import table
from .net_time import BOUNDS, usual_limit
from .section import Measurements, Records, Run, by_case
from .trials import load_package

_COUNTS = (1, 5, 15, 50)  # of fields, in all


def measure(run: Run) -> Measurements:
    for data in (solved(run, STREAM), fronts(run), *run.datasets("dense/block")):
        x = data.load().astype(np.float64)
        for option in BOUNDS:
            limit = usual_limit(option, x)
            sizes = {str(count): _bytes_among(count, x, limit, run.scratch) for count in _COUNTS}
            yield f"{data.name}: {option}", sizes


def _bytes_among(count: int, x: np.ndarray, limit: Limit, scratch: Path) -> int:
    """The other fields are zero, which is quick to store. They get their share of memory anyway."""
    package, path = load_package(), scratch / "crowd.bp"
    others = dict.fromkeys(map(str, range(count - 1)), np.zeros_like(x[0]))
    with package.Writer(path, flush_seconds=None, **{limit.option: limit.value}) as writer:
        for step in x:
            writer.push({"u": step} | others)
    with package.open(path) as archive:
        limit.check(x, archive["u"][:])
        nbytes = archive["u"].nbytes
    shutil.rmtree(path)
    return nbytes


def render(records: Records) -> dict[str, str]:
    def growth(own: Records, count: int) -> str:
        return " / ".join(f"{own[option][str(count)] / own[option]['1']:.2f}" for option in BOUNDS)

    rows = [
        [f"`{name}`", *(growth(own, count) for count in _COUNTS[1:])]
        for name, own in by_case(records).items()
    ]
    return {"crowds": table(["Field", *(f"Among {n} fields" for n in _COUNTS[1:])], rows)}
