"""What frequent flushes, many fields and a memory limit cost."""

import itertools
import shutil
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from .datasets import Dataset
from .fields import blast, white_noise
from .isolation import Meter, cpu_of, isolated
from .markdown import extents, number, table
from .section import OURS, TOLERANCE, Measurements, Records, Run, Target
from .trials import DEFAULT, directory_bytes, load_package, trial

_DEFAULT_LIMIT, _SMALL_LIMIT = 256_000_000, 64_000_000
_STEPS = 40
_SMALL_FIELDS, _SMALL_SHAPE, _SMALL_STEPS, _FLUSH_EVERY = 300, (24, 32), 20, 4


def measure(run: Run) -> Measurements:
    whole, block, path = run.cubes["dense"], run.cubes["dense/block"], run.scratch / "limits.bp"
    yield "flushes", [trial(run, OURS, block, flush_every=every) for every in (None, 1)]
    yield "small fields", isolated(_small_fields, block, path)
    cases = {
        "eight fields": (_octants, _DEFAULT_LIMIT),
        "eight fields, small limit": (_octants, _SMALL_LIMIT),
        "smooth": (_smooth, _DEFAULT_LIMIT),
        "noise, small limit": (_noise, _SMALL_LIMIT),
    }
    for name, (make, limit) in cases.items():
        yield f"memory: {name}", isolated(_memory, make, whole, limit, path)
    shutil.rmtree(path)


def _octants(whole: Dataset) -> tuple[str, dict[str, np.ndarray]]:
    x, half = whole.load()[:_STEPS], whole.shape[1] // 2
    boxes = itertools.product((slice(half), slice(half, 2 * half)), repeat=3)
    fields = {f"u{i}": x[:, *box].astype(np.float64) for i, box in enumerate(boxes)}
    return "Eight float64 blocks of `dense`", fields


def _smooth(whole: Dataset) -> tuple[str, dict[str, np.ndarray]]:
    return "A smooth shell", {"u": np.stack(list(blast(_STEPS, whole.shape[1] // 2)))}


def _noise(whole: Dataset) -> tuple[str, dict[str, np.ndarray]]:
    return "White noise", {"u": np.stack(list(white_noise(96, [whole.shape[1] // 2] * 3)))}


def _memory(make: Any, whole: Dataset, limit: int, path: Path) -> dict:
    """The peak that a first writer adds to a new process, from open until close has returned."""
    (label, fields), ts = make(whole), load_package()
    first = next(iter(fields.values()))
    meter = Meter()
    options = {} if limit == _DEFAULT_LIMIT else {"memory_limit": limit}
    with ts.Writer(path, tolerance=TOLERANCE, mode="overwrite", **options) as writer:
        for t in range(len(first)):
            writer.push({name: x[t] for name, x in fields.items()})
    record = meter.read()
    with ts.open(path) as archive:
        for name, x in fields.items():
            DEFAULT.check(x, archive[name])
        # The last window is as long as the run leaves it.
        segments = [segment for name in fields for segment in archive[name].segments]
        lengths = [len(s.steps) for s in segments if s.steps[-1] < len(first) - 1]
    return record | {
        "label": f"{label}, {extents(first.shape)}",
        "limit": limit,
        "window": int(median(lengths or [len(first)])),
        "raw": sum(x.nbytes for x in fields.values()),
        "bytes": directory_bytes(path),
    }


def _small_fields(block: Dataset, path: Path) -> dict:
    """CPU seconds for each field: in a step, in a flush, and in close."""
    x, (rows, columns), ts = block.load()[:_SMALL_STEPS], _SMALL_SHAPE, load_package()
    fields = {}
    for i in range(_SMALL_FIELDS):
        shift, plane = divmod(i, x.shape[1])
        fields[f"f{i}"] = np.roll(x[:, plane], 8 * shift, 1)[:, :rows, :columns].copy()
    writer = ts.Writer(path, tolerance=TOLERANCE, mode="overwrite")
    steps, flushes = [], []
    for t in range(len(x)):
        steps.append(cpu_of(writer.push, {name: field[t] for name, field in fields.items()}))
        if t % _FLUSH_EVERY == 1:
            flushes.append(cpu_of(writer.flush))
    seconds = {"step": np.mean(steps), "flush": np.mean(flushes), "close": cpu_of(writer.close)}
    with ts.open(path) as archive:
        for name, field in fields.items():
            DEFAULT.check(field, archive[name][...])
    return {what: float(total) / len(fields) for what, total in seconds.items()}


def _memories(records: Records) -> dict[str, dict]:
    return {key: record for key, record in records.items() if key.startswith("memory")}


def render(records: Records) -> dict[str, str]:
    rows = []
    for r in _memories(records).values():
        limit, added, worker = (round(r[what] / 1e6) for what in ("limit", "memory", "worker"))
        rows.append([r["label"], limit, added, r["window"], number(r["raw"] / r["bytes"]), worker])
    header = ["Field", "`memory_limit` (MB)", "Peak added", "Steps in a window", "Raw ÷ stored"]
    blocks = {"memory": table([*header, "Storage worker (MB)"], rows)}
    if "small fields" in records:
        (without, flushed), small = records["flushes"], records["small fields"]
        step, flush, close = (number(1e3 * small[what], 2) for what in ("step", "flush", "close"))
        blocks["flushes"] = (
            "A flush after every step of `dense/block` multiplies the CPU time by"
            f" {flushed['cpu'] / without['cpu']:.1f}, and the bytes by"
            f" {flushed['bytes'] / without['bytes']:.2f}. Each of {_SMALL_FIELDS} fields of"
            f" {extents(_SMALL_SHAPE)} cells takes {step} ms in a step, {flush} ms in a flush"
            f" and {close} ms at close."
        )
    return blocks


def targets(records: Records) -> Iterator[Target]:
    if "small fields" in records:
        without, flushed = records["flushes"]
        yield Target("A flush after every step ÷ none", flushed["cpu"] / without["cpu"], 2)
        for what in ("flush", "close"):
            yield Target(
                f"Each small field's {what}", 1e3 * records["small fields"][what], 1, " ms"
            )
    if eight := records.get("memory: eight fields"):
        yield Target("Steps in a window of eight fields", eight["window"], 16, "", at_least=True)
    for key, record in _memories(records).items():
        yield Target(f"{key} ÷ memory_limit", record["memory"] / record["limit"], 1)
