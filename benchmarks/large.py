"""The shape of the paper's combustion data: 32 GB, generated step by step at the paper's ranks."""

from collections.abc import Iterator
from functools import partial

from .fields import low_rank
from .markdown import megabytes
from .scale import Stream, stream_table, write_and_check
from .section import Measurements, Records, Run, Target

_STREAM = Stream(
    "33 variables of 672×672",
    partial(low_rank, 268, (33, 672, 672), (44, 24, 140, 128)),
    1e-2,
    {"variable_axis": 0},
    stride=16,
)


def measure(run: Run) -> Measurements:
    yield "large", write_and_check(_STREAM, run.scratch / "large.bp")


def _total(record: dict) -> int:
    return record["process"] + record["worker"]


def render(records: Records) -> dict[str, str]:
    record = records["large"]
    return {
        "large": f"{stream_table([record])}\n\nAll together, with the interpreter, the generator"
        f" and the worker, the peak was {megabytes(_total(record))} MB."
    }


def targets(records: Records) -> Iterator[Target]:
    yield Target("The 32 GB field: memory in all", _total(records["large"]) / 1e9, 1.5, " GB")
