"""The two in-transit routes: the operator beside SZ3 and ZFP, and the throughput of `stage`."""

import json
import math
import os
import shutil
import sys
from collections.abc import Iterator
from operator import itemgetter
from pathlib import Path

import numpy as np

from . import loopback
from .compare import speeds
from .datasets import Dataset
from .isolation import ROOT, isolated
from .markdown import extents, megabytes, number, table
from .programs import output, require
from .section import TOLERANCE, Measurements, Records, Run, Target, by_case
from .transit_programs import SHAPE, STEPS
from .trials import DEFAULT, directory_bytes, load_package, round_trip, trial

_USUAL = ("dense/block", "enstrophy/block", "thermal", "ignition/OH", "shocks")
_EXAMPLE = ROOT / "examples" / "adios2"  # its operator.xml has the usual tolerance
_PROGRAMS = [sys.executable, Path(__file__).with_name("transit_programs.py")]
_COMMAND = [sys.executable, "-m", "tuckerstream"]
_STAGE = [*_COMMAND, "stage", "--quiet", "--overwrite", f"--tolerance={TOLERANCE}"]
_ROUNDS = 3  # wall time over loopback varies by a third from one to the next
_TIMED = {"operator": "The operator", "sz3": "SZ3", "zfp": "ZFP"}


class ThroughAdios:
    """Writes and reads the variable "U" as a solver would, under one of the example's settings."""

    def __init__(self, route: str) -> None:
        import adios2

        load_package()
        self._adios2, self._config = adios2, str(_EXAMPLE / f"{route}.xml")

    def write(self, path: Path, x: np.ndarray) -> None:
        adios = self._adios2.Adios(self._config)
        with self._adios2.Stream(adios.declare_io("output"), str(path), "w") as out:
            for step in x:
                out.begin_step()
                out.write("U", step, step.shape, (0,) * step.ndim, step.shape)
                out.end_step()

    def read(self, path: Path, out: np.ndarray) -> None:
        with self._adios2.Stream(str(path), "r") as source:
            for t, _ in enumerate(source.steps()):
                source.read_in_buffer("U", out[t])

    def describe(self, path: Path) -> dict[str, float]:
        return {"bytes": directory_bytes(path)}


def measure(run: Run) -> Measurements:
    from tuckerstream.transit import build_plugin

    require("cmake")
    os.environ["TUCKERSTREAM_PLUGIN_DIR"] = str(run.scratch / "plugin")
    os.environ["ADIOS2_PLUGIN_PATH"] = str(build_plugin())
    for data in run.datasets(*_USUAL):
        for method in run.chosen(*_TIMED):
            record = _operator(run, data) if method == "operator" else trial(run, method, data)
            yield f"{data.name}: {method}", record
        if run.chosen("stage"):
            yield f"{data.name}: stage", isolated(_stage_a_file, data, run.scratch)
    if run.chosen("stage") and not run.fields:
        yield "throughput", _throughput(run.scratch)


def _operator(run: Run, data: Dataset) -> dict:
    path = run.scratch / "operator.bp"
    record = isolated(round_trip, ThroughAdios, ("operator",), data, DEFAULT, path)
    shutil.rmtree(path)
    return record


def _stage_a_file(data: Dataset, scratch: Path) -> dict:
    plain, staged = scratch / "plain.bp", scratch / "staged.bp"
    ThroughAdios("plain").write(plain, data.for_us())
    output(*_STAGE, "--engine=BP5", plain, staged)
    with load_package().open(staged) as archive:
        record = {"shape": data.shape, "share": DEFAULT.check(data.load(), archive["U"])}
    record |= {"plain": directory_bytes(plain), "bytes": directory_bytes(staged)}
    shutil.rmtree(plain)
    return record


def _throughput(scratch: Path) -> dict[str, dict[str, float]]:
    stream = scratch / "stream"
    readers = {
        "receive": [*_PROGRAMS, "receive", stream],
        "stage": [*_STAGE, stream, scratch / "staged.bp"],
    }
    sender = [*_PROGRAMS, "send", _EXAMPLE / "stage.xml", stream]
    rounds = [
        {name: json.loads(output(*loopback.wrap(sender + r))) for name, r in readers.items()}
        for _ in range(_ROUNDS)
    ]
    return {name: min((r[name] for r in rounds), key=itemgetter("seconds")) for name in readers}


def render(records: Records) -> dict[str, str]:
    times, sizes = [], []
    for name, methods in by_case(records).items():
        if "operator" in methods:
            cells = [
                f"{speeds(r)}, {number(r['raw'] / r['bytes'])}×" if r else number(None)
                for r in map(methods.get, _TIMED)
            ]
            times.append([f"`{name}`", *cells])
        if "operator" in methods and (staged := methods.get("stage")):
            stored = (methods[route]["bytes"] for route in ("operator", "stage"))
            cells = [f"{number(n)} ({number(staged['plain'] / n)}×)" for n in stored]
            sizes.append([f"`{name}`", extents(staged["shape"]), number(staged["plain"]), *cells])
    header = ["Field", "Steps × cells", "Plain BP5", "Operator", "`stage`"]
    blocks = {
        "transit-time": table(["Field", *_TIMED.values()], times),
        "transit-sizes": table(header, sizes, 2),
    }
    if readers := records.get("throughput"):
        labels = {"receive": "A reader that only receives", "stage": "`stage`"}
        rows = []
        for name, r in readers.items():
            speed = megabytes(8 * STEPS * math.prod(SHAPE) / r["seconds"])
            share = readers["receive"]["seconds"] / r["seconds"]
            rows.append([labels[name], speed, f"{share:.0%}", *map(megabytes, r["memory"])])
        header = ["Reader", "MB/s", "Share", "Memory at half time, MB", "At the last step, MB"]
        blocks["transit-throughput"] = table(header, rows)
    return blocks


def targets(records: Records) -> Iterator[Target]:
    if readers := records.get("throughput"):
        share = 100 * readers["receive"]["seconds"] / readers["stage"]["seconds"]
        yield Target("stage ÷ a reader that only receives", share, 70, "%", at_least=True)
