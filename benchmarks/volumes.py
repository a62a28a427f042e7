"""Large fields: a small box of a newly opened archive, and what a second thread gains."""

import itertools
import os
import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from .datasets import Dataset
from .flow_fields import derived, fronts
from .isolation import cpu_of, isolated
from .markdown import extents, number, table
from .section import TOLERANCE, Measurements, Records, Run, Target, Unavailable
from .trials import DEFAULT, load_package, write_steps

_STEPS, _BOX = 32, 32
_REPEATS = 6  # the first few may wait for the system to find fresh memory
_AIMS = {"write": 1.5, "step": 1.7, "all": 1.7}


def _octants(x: np.ndarray) -> np.ndarray:
    """Twice as large along each axis, of copies that are each turned or mirrored another way."""
    cube = x[-_STEPS:, *[slice(min(x.shape[1:]))] * 3]
    turned = [cube.transpose(0, *axes) for axes in itertools.permutations((1, 2, 3))]
    a, b, c, d, e, f = turned
    return np.block([[[a, b], [c, d]], [[e, f], [a[:, ::-1], d[:, ::-1]]]])


def measure(run: Run) -> Measurements:
    if len(os.sched_getaffinity(0)) < 2:
        raise Unavailable("it needs two cores")
    dense, shocks = run.cubes["dense"], fronts(run)
    for data in (
        replace(dense, shape=(min(_STEPS, dense.shape[0]), *dense.shape[1:])),
        derived(run, f"{shocks.name}/eightfold", shocks, _octants),
    ):
        one, two = (isolated(_time, data, n, run.scratch / "volume.bp") for n in (1, 2))
        gains = {what: one[what] / two[what] for what in _AIMS}
        yield data.name, one | {"shape": data.shape, "gains": gains}


def _wall(action: Callable[[], object]) -> float:
    def once() -> float:
        began = time.perf_counter()
        action()
        return time.perf_counter() - began

    return min(once() for _ in range(_REPEATS))


def _time(data: Dataset, threads: int, path: Path) -> dict:
    """On as many cores as threads, since even one thread has helpers in the background."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:threads])
    x, ts = data.for_us(), load_package()
    middle, box = len(x) // 2, [slice(n // 3, n // 3 + _BOX) for n in x.shape[1:]]

    def read(*index: object) -> np.ndarray:
        with ts.open(path, threads=threads) as archive:
            return archive["u"][index]

    record = {"write": _wall(lambda: write_steps(path, x, tolerance=TOLERANCE, threads=threads))}
    DEFAULT.check([x[middle]], [read(middle)])
    record |= {"step": _wall(lambda: read(middle)), "all": _wall(lambda: read(...))}
    record["box"] = min(cpu_of(read, middle, *box) for _ in range(_REPEATS))
    with ts.open(path) as archive:
        codecs = sorted({segment.codec for segment in archive["u"].segments})
    shutil.rmtree(path)
    return record | {"codecs": codecs}


def render(records: Records) -> dict[str, str]:
    header = ["Field", "Steps × cells", "Codec", f"A {_BOX}³ box, ms", "One step, ms"]
    header += ["Two threads: writing", "Reading one step", "Reading all"]
    rows = [
        [f"`{name}`", extents(r["shape"]), ", ".join(r["codecs"])]
        + [number(1e3 * r[what], 2) for what in ("box", "step")]
        + [f"{r['gains'][what]:.2f}×" for what in _AIMS]
        for name, r in records.items()
    ]
    return {"volumes": table(header, rows, 3)}


def targets(records: Records) -> Iterator[Target]:
    for (name, r), (what, aim) in itertools.product(records.items(), _AIMS.items()):
        yield Target(f"{name}: {what}, gain of two threads", r["gains"][what], aim, at_least=True)
    if len(records) == 2:
        smooth, shocks = records.values()
        yield Target("A box of the shocks ÷ one of turbulence", shocks["box"] / smooth["box"], 3)
