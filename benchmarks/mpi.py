"""What splitting a field among MPI ranks costs in bytes and time, and a model of a large job."""

import importlib.util
import itertools
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import tuckerstream as ts
from tuckerstream.writer.blocks import Block, check_tiling
from tuckerstream.writer.wording import Wording

from . import loopback
from .markdown import number, table
from .mpi_ranks import SIDE, TOLERANCE
from .section import Measurements, Records, Run, Target, Unavailable

_TARGETED = ("thermal", "ignition/T", "ignition/OH", "ignition/HO2")
_HALF = "thermal, left half"
_FIELDS = (*_TARGETED, _HALF, "vortices")
_ROUNDS = 5
_WEAK = {"1": (1, "together"), "2": (2, "together"), "2, with an archive each": (2, "apart")}
_OPEN_MPI = {  # other launchers need no leave for these
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
}

# The job that is modelled.
_GRID, _RANKS_PER_NODE, _FIELD_COUNT = (25, 20, 20), 100, 5


def measure(run: Run) -> Measurements:
    if not (shutil.which("mpiexec") and importlib.util.find_spec("mpi4py")):
        raise Unavailable("needs mpiexec and mpi4py")
    out = run.scratch / "mpi.bp"
    files = {name: str(run.others[name].file) for name in _FIELDS if name in run.others}
    if "thermal" in files:
        whole, files[_HALF] = run.others["thermal"].load(), str(run.scratch / "half.npy")
        np.save(files[_HALF], whole[..., : whole.shape[-1] // 2])
    split = _launch(4, "quarters", out, *files.values())
    for (name, file), size in zip(files.items(), split, strict=True):
        with ts.Writer(out, tolerance=TOLERANCE, mode="overwrite") as w:
            for step in np.load(file, mmap_mode="r"):
                w.push({"x": step})
        yield f"size {name}", {"serial": w.stats().stored_bytes, "split": size}
    rounds = [[_launch(n, "weak", out, how) for n, how in _WEAK.values()] for _ in range(_ROUNDS)]
    yield "weak", [statistics.median(seconds) for seconds in zip(*rounds, strict=True)]
    yield "constants", _launch(2, "constants", out) | {"tiling_seconds": _time_tiling()}


def _launch(ranks: int, *arguments: object) -> Any:
    program = [sys.executable, "-m", "mpi4py", "-m", "benchmarks.mpi_ranks", *map(str, arguments)]
    done = subprocess.run(
        loopback.wrap(["mpiexec", "-n", str(ranks), *program]),
        cwd=Path(__file__).parents[1],
        env=os.environ | _OPEN_MPI,
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def _time_tiling() -> float:
    shape = tuple(SIDE * n for n in _GRID)
    starts = itertools.product(*(range(0, n, SIDE) for n in shape))
    blocks = [Block(shape, start, (SIDE,) * 3) for start in starts]
    began = time.perf_counter()
    check_tiling(blocks, Wording())
    return time.perf_counter() - began


def render(records: Records) -> dict[str, str]:
    blocks = {}
    if sizes := _sizes(records):
        rows = [(name, *map(number, (one, four, four / one))) for name, one, four in sizes]
        blocks["mpi-size"] = table(["Field", "One rank", "2×2 ranks", "Ratio"], rows)
    if "weak" in records:
        times = records["weak"]
        pairs = zip(_WEAK, times, strict=True)
        rows = [(ranks, number(1e3 * t), f"{times[0] / t:.0%}") for ranks, t in pairs]
        blocks["mpi-scaling"] = table(["Ranks", "ms for a step", "Efficiency"], rows)
    if "constants" in records:
        header = ["Quantity", "Constant", "Model at 10,000 ranks"]
        blocks["mpi-model"] = table(header, _model(records["constants"]), text_columns=3)
    return blocks


def _model(measured: dict[str, float]) -> list[tuple[str, str, str]]:
    ranks = math.prod(_GRID)
    writers, rounds = ranks // _RANKS_PER_NODE, math.ceil(math.log2(ranks))
    reductions, micros = 2 * _FIELD_COUNT + 1, 1e6 * measured["reduction_seconds"]
    files, overhead, loaded = (
        measured[k] for k in ("writer_files", "writer_bytes", "loaded_files")
    )
    return [
        (
            "Messages in a step",
            "2 reductions for each field, and 1 more",
            f"{reductions} reductions; each rank sends {reductions * rounds} messages",
        ),
        (
            "Time in those",
            f"{number(micros, 2)} µs for an empty step on 2 ranks, which is 1 round",
            f"{number(reductions * rounds * micros / 1e3, 2)} ms a step, in {rounds} rounds each",
        ),
        (
            "Checking the blocks",
            f"{number(1e3 * measured['tiling_seconds'], 2)} ms for {ranks:,} blocks",
            "The same, on rank 0, once for each field",
        ),
        (
            "Files",
            f"{files} for each writer",
            f"{writers * files:,} files, and {writers} storage processes",
        ),
        (
            "Bytes of a writer",
            f"{overhead:,} with next to no data",
            f"That, and the compressed blocks of its {_RANKS_PER_NODE} ranks",
        ),
        (
            "Files opened at start-up",
            f"{loaded} modules and libraries in each rank",
            f"{ranks * loaded:,} opens; {writers * loaded:,} reads if each node caches them",
        ),
    ]


def targets(records: Records) -> Iterator[Target]:
    for name, one, four in _sizes(records):
        if name in _TARGETED:
            yield Target(f"MPI: bytes of {name} split 2×2, against serial", four / one, 1.35)
    if "weak" in records:
        one, two, _ = records["weak"]
        yield Target("MPI: weak scaling from 1 to 2 ranks", 100 * one / two, 90, "%", at_least=True)


def _sizes(records: Records) -> list[tuple[str, int, int]]:
    found = ((name, records.get(f"size {name}")) for name in _FIELDS)
    return [(name, size["serial"], size["split"]) for name, size in found if size]
