"""The size of the model on fields whose structure keeps changing, which the paper did not try."""

from collections.abc import Iterator

from ..isolation import isolated
from ..markdown import number, table
from ..methods import first_batch
from ..section import Measurements, Records, Run, Target
from .models import HEADER, Algorithm, cells, decompose

FIELDS = ("thermal", "ignition/OH", "fronts")
_TOLERANCE = 1e-2
_COLD = Algorithm("ours")
_LIMITS = {"thermal": 147_500, "ignition/OH": 128_000}


def measure(run: Run) -> Measurements:
    for name in FIELDS:
        if data := run.datasets.get(name):
            printed = Algorithm("printed", first_batch(data.shape[0]))
            for algorithm in (Algorithm("batch"), printed, _COLD):
                record = isolated(decompose, data.file, algorithm, _TOLERANCE)
                yield f"{name} {algorithm}", {"field": name} | record


def render(records: Records) -> dict[str, str]:
    rows = [
        [f"`{r['field']}`", r["algorithm"], *cells(r), number(r["numbers"])]
        for r in records.values()
    ]
    return {"paper-evolving": table(["Field", "Algorithm", *HEADER, "Numbers held"], rows, 3)}


def targets(records: Records) -> Iterator[Target]:
    for name, limit in _LIMITS.items():
        if record := records.get(f"{name} {_COLD}"):
            yield Target(f"`{name}`, {_COLD}: numbers held", record["numbers"], limit, "")
