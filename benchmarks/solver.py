"""What storing adds to the compiled example solvers, when they keep every core busy."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from . import programs
from .markdown import number, table
from .section import Measurements, Records, Run
from .trials import directory_bytes, load_package

_METER = Path(__file__).with_name("meter.cpp")
_METERED = ("tks_open", "tks_put", "tks_put_patch", "tks_end_step", "tks_close")
_CELL_BYTES = 8


class Simulation(NamedTuple):
    label: str
    solver: str
    arguments: tuple[int, ...]  # the first is the number of outputs
    steps_apart: int


SIMULATIONS = {
    "channel": Simulation("Turbulent channel, 48³", "channel", (256, 48, 4), 4),
    "blast": Simulation("Blast wave, 64³ in blocks of 8³", "blast", (40, 64, 1), 3),
    "adaptive": Simulation("Blast wave, three levels over 32³", "blast", (48, 32, 3), 3),
}


def measure(run: Run) -> Measurements:
    cores = len(os.sched_getaffinity(0))
    for name, simulation in SIMULATIONS.items():
        program = build(simulation.solver, run.scratch)
        paths = [run.scratch / f"{name}-{core}.bp" for core in range(cores)]
        with ThreadPoolExecutor(cores) as pool:
            copies = list(pool.map(partial(solve, program, simulation.arguments), paths))
        yield name, {key: fmean(copy[key] for copy in copies) for key in copies[0]}


def build(solver: str, directory: Path) -> Path:
    wraps = [f"-Wl,--wrap={call}" for call in _METERED]
    return programs.build_example(solver, directory, _METER, *wraps)


def solve(program: Path, arguments: tuple[int, ...], path: Path) -> dict[str, float]:
    record = json.loads(programs.output(program, path, *arguments))
    with load_package().open(path) as archive:
        if archive.check() or len(archive.times) != arguments[0]:
            raise RuntimeError(f"{program.name} did not store all of its {arguments[0]} outputs")
        return record | {"fields": len(archive), "bytes": directory_bytes(path)}


def render(records: Records) -> dict[str, str]:
    header = [
        "Solver",
        "Fields",
        "Steps between outputs",
        "Its ns for a cell and a step",
        "Our ns for a stored value",
        "CPU time added",
        "Wall time added",
        "Raw ÷ stored",
        "`tks_open`, s",
    ]
    rows = [_row(SIMULATIONS[name], records[name]) for name in SIMULATIONS if name in records]
    return {"solver": table(header, rows)}


def _row(simulation: Simulation, r: dict[str, float]) -> list[object]:
    values = r["raw"] / _CELL_BYTES
    updates = values / r["fields"] * simulation.steps_apart
    return [
        simulation.label,
        round(r["fields"]),
        simulation.steps_apart,
        number(1e9 * r["own"] / updates, 2),
        number(1e9 * (r["cpu"] - r["own"]) / values, 2),
        *(f"{r[clock] / r['own'] - 1:.1%}" for clock in ("cpu", "wall")),
        number(r["raw"] / r["bytes"], 2),
        number(r["opening"], 2),
    ]
