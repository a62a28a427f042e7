"""A field of 32 GB, generated step by step."""

from . import lowrank
from .section import OURS, Measurements, Records, Run

targets = lowrank.targets


def measure(run: Run) -> Measurements:
    return lowrank.measure_generated(run, "32 GB", lowrank.COMBUSTION)


def render(records: Records) -> dict[str, str]:
    record = records.get(f"32 GB: {OURS}")
    return {"large": f"- {lowrank.describe(record)}"} if record else {}
