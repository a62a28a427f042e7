"""Memory and time as runs get longer and larger. The fields are made step by step."""

import os
import shutil
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

import tuckerstream as ts
from tuckerstream.testing import sine_waves

from .datasets import worst_error
from .fields import Steps, blast, low_rank, white_noise
from .isolation import Meter, children_peak, isolated, peak_memory, timed
from .markdown import megabytes, number, power, table
from .methods import directory_bytes
from .section import Measurements, Records, Run, Target

_PAPER_MEGABYTES = 18.3
_MEMORY_LIMIT = 32_000_000


@dataclass(frozen=True)
class Stream:
    """A generated run, and the writer's options for it. Every `stride`-th step is checked."""

    label: str
    steps: Callable[[], Steps]
    tolerance: float
    options: dict[str, Any] = field(default_factory=dict)
    stride: int = 1


def _cube(n: int) -> Stream:
    return Stream(f"Rank 12, {n}³ cells", partial(low_rank, 96, (n, n, n), (12,) * 4), 1e-3)


def _noise(tolerance: float) -> Stream:
    steps, options = partial(white_noise, 384, (256, 256)), {"memory_limit": _MEMORY_LIMIT}
    return Stream(
        f"White noise, `memory_limit={_MEMORY_LIMIT / 1e6:g}MB`", steps, tolerance, options
    )


def _large_blast() -> Steps:
    """Made in advance, so that the generator's memory is not taken for the writer's."""
    return iter(list(islice(blast(64, 128), 20, 53)))


STREAMS = {
    "short": Stream("Sine waves", partial(sine_waves, 5_000), 1e-2),
    "long": Stream("Sine waves", partial(sine_waves, 50_000), 1e-2),
    "small": _cube(80),
    "big": _cube(173),
    "blast": Stream("`blast` on 128³ cells", _large_blast, 1e-3),
    "roomy blast": Stream(
        "The same, `memory_limit=1GB`", _large_blast, 1e-3, {"memory_limit": "1GB"}
    ),
    "noise": _noise(1e-3),
    "tight noise": _noise(1e-6),
}


def measure(run: Run) -> Measurements:
    for key, stream in STREAMS.items():
        yield key, write_and_check(stream, run.scratch / "scale.bp")
    yield "traced", isolated(_trace, STREAMS["short"], run.scratch / "traced.bp")


def write_and_check(stream: Stream, path: Path) -> dict:
    record = isolated(_write, stream, path)
    record["error"] = isolated(_check, stream, path)["error"]
    shutil.rmtree(path)
    return record | {"label": stream.label, "tolerance": stream.tolerance}


def _write(stream: Stream, path: Path) -> dict:
    """The generator's time is left out. So is its memory, but for the record's "process"."""
    steps = stream.steps()
    first = next(steps)
    _load_code(path.with_suffix(".first"), stream.tolerance)
    meter, began = Meter(), time.perf_counter()
    writer = ts.Writer(path, tolerance=stream.tolerance, **stream.options)
    opening, idle_worker = time.perf_counter() - began, children_peak()
    in_put, generating, mark = 0.0, 0.0, time.thread_time()
    for step in chain([first], steps):
        generating += time.thread_time() - mark
        in_put += timed(writer.push, {"u": step})
        mark = time.thread_time()
    in_calls = opening + in_put + timed(writer.close)
    record, stats = meter.read(), writer.stats()
    return record | {
        "put": in_put,
        "wall": in_calls,
        "cpu": record["cpu"] - generating,
        "process": peak_memory(),
        "idle worker": idle_worker,
        "steps": stats.steps,
        "raw": stats.raw_bytes,
        "bytes": directory_bytes(path),
    }


def _load_code(path: Path, tolerance: float) -> None:
    """Write a tiny archive, so that the libraries' code is resident and is not taken for data."""
    with ts.Writer(path, tolerance=tolerance) as writer:
        for step in sine_waves(40, (24, 24)):
            writer.push({"u": step})
    shutil.rmtree(path)


def _check(stream: Stream, path: Path) -> dict:
    stacked, worst = "variable_axis" in stream.options, 0.0
    with ts.open(path) as archive:
        for t, step in islice(enumerate(stream.steps()), 0, None, stream.stride):
            pair = (step, archive["u"][t])
            worst = max(worst, worst_error(*(x if stacked else x[np.newaxis] for x in pair)))
    return {"error": worst}


def _trace(stream: Stream, path: os.PathLike) -> dict:
    """The peak of all that Python and NumPy allocate. Tracing is slow, so nothing is timed."""
    tracemalloc.start()
    with ts.Writer(path, tolerance=stream.tolerance) as writer:
        for step in stream.steps():
            writer.push({"u": step})
    return {"memory": tracemalloc.get_traced_memory()[1]}


def _growth(record: dict) -> int:
    """What the engine came to hold: in the solver's process, and in the worker since it started."""
    return record["memory"] + max(record["worker"] - record["idle worker"], 0)


def stream_table(records: list[dict]) -> str:
    rows = [
        [r["label"], power(r["tolerance"]), number(r["steps"]), megabytes(r["raw"])]
        + [number(r["bytes"]), power(r["error"], 3)]
        + [number(1e3 * r[what] / r["steps"]) for what in ("put", "wall", "cpu")]
        + [megabytes(_growth(r)), megabytes(r["idle worker"])]
        for r in records
    ]
    header = ["Field", "Tolerance", "Steps", "Raw (MB)", "Bytes", "Worst step error"]
    header += ["In `put` (ms a step)", "In all calls", "CPU", "Engine (MB)", "Idle worker (MB)"]
    return table(header, rows, 2)


def render(records: Records) -> dict[str, str]:
    text = stream_table([records[key] for key in STREAMS if key in records])
    if traced := records.get("traced"):
        text += (
            "\n\nOn the 5,000 sine-wave steps, `tracemalloc` puts the peak of Python's and NumPy's"
            f" allocations at {megabytes(traced['memory'])} MB."
        )
    return {"scale": text}


def targets(records: Records) -> Iterator[Target]:
    if not STREAMS.keys() <= records.keys():
        return
    short, long, small, big, evolving, _, *noises = (records[key] for key in STREAMS)
    yield Target("Sine waves: the engine's memory", _growth(short) / 1e6, _PAPER_MEGABYTES, " MB")
    for what, name in (("wall", "time"), ("cpu", "CPU time")):
        per_step = (long[what] / long["steps"]) / (short[what] / short["steps"])
        yield Target(f"Ten times the steps: {name} per step", per_step, 1.2)
    totals = [record["memory"] + record["worker"] for record in (long, short)]
    yield Target("Ten times the steps: memory, with the worker's", totals[0] / totals[1], 1.2)
    yield Target("Ten times the cells: time", big["wall"] / small["wall"], 10)
    yield Target("`blast` on 128³ cells: memory ÷ the default limit", _growth(evolving) / 256e6, 1)
    for noise in noises:
        case = f"White noise at {power(noise['tolerance'])}"
        yield Target(f"{case}: memory ÷ `memory_limit`", _growth(noise) / _MEMORY_LIMIT, 1)
        yield Target(f"{case}: bytes ÷ raw", noise["bytes"] / noise["raw"], 1)
