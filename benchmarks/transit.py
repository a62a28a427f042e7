"""The two in-transit routes: the throughput of `stage`, and the bytes that each route stores."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tuckerstream import transit

from . import loopback
from .markdown import extents, megabytes, number, power, table
from .section import Measurements, Records, Run, Target, Unavailable
from .transit_programs import SHAPE, STEPS

TOLERANCE = 1e-3  # as in examples/adios2/operator.xml
ROUNDS = 2
FIELDS = ("thermal", "ignition/OH", "shocks")
EXAMPLE = Path(__file__).parents[1] / "examples" / "adios2"
PROGRAMS = [sys.executable, Path(__file__).with_name("transit_programs.py")]
STAGE = [sys.executable, "-m", "tuckerstream", "stage", "--quiet", f"--tolerance={TOLERANCE}"]
ROUTES = ("plain", "operator", "stage")


def measure(run: Run) -> Measurements:
    if shutil.which("cmake") is None:
        raise Unavailable("needs CMake: pip install cmake")
    yield "throughput", _throughput(run.scratch)

    os.environ["TUCKERSTREAM_PLUGIN_DIR"] = str(run.scratch / "plugin")
    os.environ["ADIOS2_PLUGIN_PATH"] = str(transit.build_plugin())
    solver = _build_solver(run.scratch / "solver")
    yield "size/example solver", _sizes(run.scratch, lambda config, out: [solver, config, out])
    for name in FIELDS:
        if data := run.datasets.get(name):
            replay = [*PROGRAMS, "replay", f"{data.stem}.npy"]
            yield f"size/{name}", _sizes(run.scratch, lambda *paths, r=replay: [*r, *paths])


def _throughput(scratch: Path) -> dict[str, dict[str, float]]:
    """The best of alternating rounds, so that a disturbance favours neither reader."""
    stream, archive = scratch / "stream", scratch / "staged.bp"
    readers = {
        "receive": [*PROGRAMS, "receive", stream],
        "stage": [*STAGE, "--overwrite", stream, archive],
    }
    rounds = {name: [] for name in readers}
    for _ in range(ROUNDS):
        for name, reader in readers.items():
            command = loopback.wrap([*PROGRAMS, "send", EXAMPLE / "stage.xml", stream, *reader])
            rounds[name].append(json.loads(_output(command)))
    return {name: min(found, key=lambda r: r["seconds"]) for name, found in rounds.items()}


def _sizes(scratch: Path, writer) -> dict:
    """`writer(config, output)` is the command that writes the field "U" through ADIOS2."""
    paths = {route: scratch / f"{route}.bp" for route in ROUTES}
    for route in ("plain", "operator"):
        _output(writer(EXAMPLE / f"{route}.xml", paths[route]))
    _output([*STAGE, "--engine=BP5", paths["plain"], paths["stage"]])
    record = json.loads(_output([*PROGRAMS, "compare", *paths.values()]))
    if record["error"] > TOLERANCE:
        raise AssertionError(f"a step has the error {record['error']}, beyond {TOLERANCE}")
    for route, path in paths.items():
        record[route] = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
        shutil.rmtree(path)
    return record


def _build_solver(build: Path) -> Path:
    wheel = Path(importlib.util.find_spec("adios2").origin).parent
    settings = ["-DCMAKE_BUILD_TYPE=Release", f"-DADIOS2_DIR={wheel / 'cmake' / 'adios2'}"]
    _output(["cmake", "-S", EXAMPLE, "-B", build, *settings])
    _output(["cmake", "--build", build])
    return build / "solver"


def _output(command: list) -> str:
    return subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=600).stdout


def render(records: Records) -> dict[str, str]:
    blocks = {}
    if readers := records.get("throughput"):
        total = STEPS * int(np.prod(SHAPE)) * 8
        labels = {"receive": "A reader that only receives", "stage": "`stage`"}
        blocks["transit-throughput"] = table(
            ("Reader", "MB/s", "Share", "Memory at half time, MB", "At the last step, MB"),
            (
                (
                    labels[name],
                    megabytes(total / r["seconds"]),
                    f"{readers['receive']['seconds'] / r['seconds']:.0%}",
                    *map(megabytes, r["memory"]),
                )
                for name, r in readers.items()
            ),
        )
    if sizes := {k.removeprefix("size/"): r for k, r in records.items() if k.startswith("size/")}:
        blocks["transit-sizes"] = table(
            ("Field", "Steps × cells", "Plain BP5", "Operator", "`stage`", "Worst step error"),
            (
                (
                    name,
                    extents(r["shape"]),
                    number(r["plain"]),
                    *(f"{number(r[k])} ({number(r['plain'] / r[k])}×)" for k in ROUTES[1:]),
                    power(r["error"], 4),
                )
                for name, r in sizes.items()
            ),
            text_columns=2,
        )
    return blocks


def targets(records: Records) -> Iterator[Target]:
    if readers := records.get("throughput"):
        share = 100 * readers["receive"]["seconds"] / readers["stage"]["seconds"]
        case = "`stage` on 32 MB steps: throughput against a reader that only receives"
        yield Target(case, share, 70, "%", at_least=True)
