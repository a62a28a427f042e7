"""One method on one field: write it to disk, read it back, and check it against the original."""

import math
import os
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .bounds import Limit
from .datasets import Dataset, cached, fingerprint
from .isolation import Meter, cpu_of, isolated
from .peers import peer_type, portions
from .section import HIGH, OURS, RELEASE, TOLERANCE, Run
from .tuning import Knobs, Layout, tuned

DEFAULT = Limit("tolerance", TOLERANCE)
_REPEATS, _ENOUGH = 3, 3.0  # a trial is repeated until it has taken so many CPU seconds


def directory_bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())


def load_package() -> Any:
    """tuckerstream with its writer and reader imported, which no clock is to include."""
    import tuckerstream.archive
    import tuckerstream.writer

    return tuckerstream


def write_steps(path: Path, steps: Iterable[np.ndarray], **options: Any) -> Path:
    """An archive with the field "u"."""
    with load_package().Writer(path, mode="overwrite", **options) as writer:
        for step in steps:
            writer.push({"u": step})
    return path


class Ours:
    """tuckerstream, from Python, or through the C calls if the field lies inside ghost cells."""

    def __init__(self, data: Dataset, options: Mapping[str, Any]) -> None:
        self._ts, self._solver = load_package(), None
        self._options = {**options, "missing": math.nan} if data.masked else options
        if data.ghosted:
            from tuckerstream.testing.solver import MockSolver, c_interface

            c_interface()
            self._solver = MockSolver

    def write(self, path: Path, x: np.ndarray) -> None:
        if self._solver is None:
            write_steps(path, x, **self._options)
            return
        with self._solver(path, ",".join(f"{k}={v}" for k, v in self._options.items())) as solver:
            for t, step in enumerate(x):
                solver.put("u", step)
                solver.end_step(t)

    def read(self, path: Path, out: np.ndarray) -> None:
        with self._ts.open(path) as archive:
            field = archive["u"]
            for t in range(len(out)):
                out[t] = field[t]

    def describe(self, path: Path) -> dict[str, float]:
        with self._ts.open(path) as archive:
            segments = archive["u"].segments
            return {
                "bytes": directory_bytes(path),
                "segments": len(segments),
                "models": sum(bool(segment.ranks) for segment in segments),
            }


class Theirs:
    """A peer's payloads in one file, synced at the end. It is charged for no framing."""

    def __init__(self, method: str, knobs: Knobs) -> None:
        self._peer, self._layout = peer_type(method)(knobs.variant), Layout(knobs.layout)
        self._method, self._settings, self._sizes = method, knobs.settings, []

    def write(self, path: Path, x: np.ndarray) -> None:
        with path.open("xb") as file:
            for part, setting in zip(self._parts(x), self._settings, strict=True):
                given, scales = self._layout.apply(part)
                self._sizes.append(file.write(scales + self._peer.compress(given, setting)))
            file.flush()
            os.fsync(file.fileno())

    def read(self, path: Path, out: np.ndarray) -> None:
        with path.open("rb") as file:
            for part, size in zip(self._parts(out), self._sizes, strict=True):
                self._layout.restore(self._peer, file.read(size), part)

    def describe(self, path: Path) -> dict[str, float]:
        return {"bytes": path.stat().st_size}

    def _parts(self, x: np.ndarray) -> Iterable[np.ndarray]:
        return [x[steps] for steps in portions(self._method, len(x))]


def trial(run: Run, method: str, data: Dataset, limit: Limit = DEFAULT, **options: Any) -> dict:
    """Bytes, the share of the bound that is used, CPU seconds to write and to read, and memory.

    The record is empty for a peer that cannot keep the bound.
    """
    if method in (OURS, HIGH, RELEASE):
        options |= {limit.option: limit.value} | ({"effort": "high"} if method == HIGH else {})
        driver, arguments = Ours, (data, options)
    elif knobs := tuned(run, method, data, limit):
        driver, arguments = Theirs, (method, knobs)
    else:
        return {}
    folder, records = run.scratch / "trial", []
    while len(records) < _REPEATS and sum(r["cpu"] + r["read"] for r in records) < _ENOUGH:
        folder.mkdir()
        try:
            job = (round_trip, driver, arguments, data, limit, folder / "run.bp")
            records.append(isolated(*job, python=run.python(method)))
        finally:
            shutil.rmtree(folder)
    return records[0] | {what: min(r[what] for r in records) for what in ("wall", "cpu", "read")}


def round_trip(driver: type, arguments: tuple, data: Dataset, limit: Limit, path: Path) -> dict:
    x = data.for_peers() if driver is Theirs else data.for_us()
    method = driver(*arguments)
    meter = Meter()
    method.write(path, x)
    record = meter.read()
    x = x if x.flags.c_contiguous else np.empty(x.shape, x.dtype)
    x.fill(np.nan)  # so that a cell that is not read cannot pass for right
    record["read"] = cpu_of(method.read, path, x)
    # A peer's knobs were found in float32, and may take it a little past the bound in float64.
    check = limit.share if driver is Theirs and data.ghosted else limit.check
    return record | method.describe(path) | {"raw": data.nbytes, "share": check(data.load(), x)}


def bytes_only(run: Run, method: str, data: Dataset, limit: Limit = DEFAULT) -> dict:
    """The record of a peer or of the other release, from the cache, without any times."""
    if method == RELEASE:
        return {"bytes": directory_bytes(release_archive(run, data)), "raw": data.nbytes}
    knobs = tuned(run, method, data, limit)
    return {"bytes": knobs.nbytes, "raw": data.nbytes, "share": knobs.share} if knobs else {}


def release_archive(run: Run, data: Dataset) -> Path:
    """The field as the other release stores it, at the usual tolerance."""
    name = f"{data.key}{'-f64' * data.ghosted}-{fingerprint(run.release, run.release)}.bp"
    return cached(
        run.cache / "release" / name, lambda path: isolated(store, data, path, python=run.release)
    )


def store(data: Dataset, path: Path) -> dict:
    x = data.for_us() if data.ghosted else data.load()
    Ours(data, {"tolerance": TOLERANCE}).write(path, x)
    return {}
