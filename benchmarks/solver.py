"""What storing adds to a Navier-Stokes solver that keeps every core busy."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import fmean

import numpy as np

from .datasets import cached
from .isolation import Meter, isolated
from .markdown import number
from .section import TOLERANCE, Measurements, Records, Run
from .trials import DEFAULT, directory_bytes, load_package
from .turbulence import DENSE, Turbulence, developed

_POINTS = 64
_SECONDS = 35  # so that the default timer, of 30 s, flushes once


def prepare(run: Run) -> Path:
    def make(path: Path) -> None:
        np.save(path, developed(_POINTS).modes)

    return cached(run.cache / f"flow-{_POINTS}.npy", make)


def measure(run: Run) -> Measurements:
    start, cores = prepare(run), len(os.sched_getaffinity(0))
    paths = [run.scratch / f"solver-{core}.bp" for core in range(cores)]
    with ThreadPoolExecutor(cores) as pool:
        copies = list(pool.map(lambda path: isolated(solve, start, path, _SECONDS), paths))
    yield "busy", {key: fmean(copy[key] for copy in copies) for key in copies[0]} | {"cores": cores}


def solve(start: Path, path: Path, seconds: float) -> dict:
    """Each run is its own yardstick, as a machine's speed drifts by more than the writer adds."""
    modes, ts = np.load(start), load_package()
    flow = Turbulence(modes.shape[1], modes)
    between, own, outputs = flow.steps_between(DENSE), 0.0, 0
    meter, deadline = Meter(), time.monotonic() + seconds
    with ts.Writer(path, tolerance=TOLERANCE) as writer:
        while not outputs or time.monotonic() < deadline:
            began = time.thread_time()
            flow.advance(between)
            velocity = flow.velocity()
            own += time.thread_time() - began
            writer.push(dict(zip("uvw", velocity, strict=True)))
            outputs += 1
    record = meter.read()
    with ts.open(path) as archive:
        DEFAULT.check(velocity, [archive[name][-1] for name in "uvw"])
    ratio = outputs * velocity.nbytes / directory_bytes(path)
    return record | {"own": own, "outputs": outputs, "between": between, "ratio": ratio}


def render(records: Records) -> dict[str, str]:
    r = records["busy"]
    cpu, wall = (100 * (r[what] / r["own"] - 1) for what in ("cpu", "wall"))
    own, added = (1e3 * seconds / r["outputs"] for seconds in (r["own"], r["cpu"] - r["own"]))
    return {
        "solver": f"Storing adds **{cpu:.1f}%** to its CPU time and {wall:.1f}% to its wall time:"
        f" {number(added, 2)} ms for each output, beside {number(own, 2)} ms for the"
        f" {r['between']:.0f} steps between two outputs. The output shrinks {r['ratio']:.0f} times."
    }
