"""Jobs of up to 32 ranks on simulated nodes, and a model of 10,000 ranks fitted to them."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean, linear_regression, median
from typing import NamedTuple

import numpy as np

from .markdown import number, table
from .ranks import Job, build_host
from .section import Measurements, Records, Run
from .trials import directory_bytes

GRIDS = ((2, 2, 2), (2, 2, 4), (2, 4, 4))
RANKS_PER_NODE, FIELDS, _STEPS = 8, 5, 32
_MODELLED = {"ranks": 10_000, "nodes": 100}


class Law(NamedTuple):
    """A quantity is taken to be a straight line in `of(job)`, or the same in every job."""

    label: str
    words: str
    of: Callable[[dict], float] | None = None
    unit: float = 1


def _rounds(job: dict) -> float:
    return math.ceil(math.log2(job["ranks"]))


LAWS = {
    "bytes": Law("Archive (MB)", "Linear in ranks", lambda job: job["ranks"], 1e6),
    "files": Law("Files", "Linear in nodes", lambda job: job["nodes"]),
    "messages": Law(
        "Messages that the busiest rank sends in a step", "Linear in log ranks", _rounds
    ),
    "sent": Law("kB that the mean rank sends in a step", "The largest job's", unit=1e3),
    "memory": Law("MB added to the median rank", "The largest job's", unit=1e6),
    "writer memory": Law("MB added to rank 0", "The largest job's", unit=1e6),
    "cpu": Law("CPU ms of the median rank in a step", "Linear in log ranks", _rounds, 1e-3),
}


def measure(run: Run) -> Measurements:
    host, x = build_host(run.scratch), run.cubes["dense"].load()[:_STEPS]
    for grid in GRIDS:
        record = observe(job_on(host, x, grid, run.scratch / "cluster.bp"))
        yield f"{record['ranks']} ranks", record


def job_on(host: Path, x: np.ndarray, grid: tuple[int, ...], archive: Path) -> Job:
    """Each rank has a cube of `x`, whose side is a quarter of the last axis."""
    part = x[:, *(slice(n * (x.shape[-1] // 4)) for n in grid)]
    return Job(host, part, grid, archive, math.prod(grid) // RANKS_PER_NODE, FIELDS)


def observe(job: Job) -> dict:
    """Open MPI itself counts the messages, those inside its collective calls too."""
    counts = job.archive.with_suffix(".messages")
    settings = {"enable": 1, "enable_output": 3, "filename": counts}
    flags = [word for k, v in settings.items() for word in ("--mca", f"pml_monitoring_{k}", v)]
    reports, steps = job.run(before=flags), len(job.x)
    nbytes, messages = zip(
        *(_sent(Path(f"{counts}.{r['rank']}.prof")) for r in reports), strict=True
    )
    return {
        "ranks": len(reports),
        "nodes": len({report["host"] for report in reports}),
        "bytes": directory_bytes(job.archive),
        "files": sum(path.is_file() for path in job.archive.rglob("*")),
        "messages": max(messages) / steps,
        "sent": fmean(nbytes) / steps,
        "memory": median(report["memory"] for report in reports),
        "writer memory": reports[0]["memory"],
        "cpu": median(report["cpu"] for report in reports) / steps,
    }


def _sent(profile: Path) -> tuple[int, int]:
    """Bytes and messages, from lines such as "E<tab>0<tab>1<tab>96 bytes<tab>2 msgs sent"."""
    rows = [line.split() for line in profile.read_text().splitlines() if line.startswith("E\t")]
    return sum(int(row[3]) for row in rows), sum(int(row[5]) for row in rows)


def predict(quantity: str, jobs: Sequence[dict], job: dict) -> float:
    """For a `job` of which only the ranks and nodes are known, by least squares on `jobs`."""
    if (of := LAWS[quantity].of) is None:
        return jobs[-1][quantity]
    slope, intercept = linear_regression([of(j) for j in jobs], [j[quantity] for j in jobs])
    return intercept + slope * of(job)


def render(records: Records) -> dict[str, str]:
    jobs, rows = list(records.values()), []
    if len(jobs) < len(GRIDS):
        return {}
    for quantity, law in LAWS.items():
        values = [*(job[quantity] for job in jobs), predict(quantity, jobs, _MODELLED)]
        cells = (round(v) if quantity == "files" else v / law.unit for v in values)
        rows.append([law.label, law.words, *map(number, cells)])
    return {"mpi-model": table(["Quantity", "Model", *records, "10,000, modelled"], rows, 2)}
