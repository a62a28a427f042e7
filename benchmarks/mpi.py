"""What splitting a field among MPI ranks costs in bytes, and what each rank pays at start-up."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .fields import blast
from .markdown import extents, number, table
from .programs import require
from .ranks import Job, build_host
from .section import OURS, RELEASE, Measurements, Records, Run, Target
from .trials import directory_bytes

_USUAL = ("dense/block", "thermal", "ignition/OH")
_ROLES = ("A writer rank", "Any other rank")
_PATH_CALL = re.compile(r'^\d+ +(\w+)\((?:AT_FDCWD, )?"(?!/proc/|/sys/|/dev/|/mark-)([^"]+)"')


def measure(run: Run) -> Measurements:
    require("strace")
    archive = run.scratch / "mpi.bp"
    for method in run.chosen(RELEASE, OURS):
        host = build_host(run.scratch, run.python(method))
        yield f"start-up: {method}", start_up(host, run.scratch / f"{method}.bp")
    for data in run.datasets(*_USUAL) if run.chosen(OURS) else ():
        x = data.load()[:, *(slice(n - n % 2) for n in data.shape[1:])]
        yield f"split: {data.name}", _split(host, x, archive)
        if data.name == "thermal":
            yield "split: thermal, left half", _split(host, x[..., : x.shape[-1] // 2], archive)


def _split(host: Path, x: np.ndarray, archive: Path) -> dict:
    sizes = []
    for grid in ((1,) * (x.ndim - 1), (2,) * (x.ndim - 1)):
        Job(host, x, grid, archive).run()
        sizes.append(directory_bytes(archive))
    return {"grid": grid, "bytes": sizes}


def start_up(host: Path, archive: Path) -> list[dict]:
    """For each of the two roles, what a run with next to no data takes from open to close."""
    job = Job(host, np.stack(list(blast(20, 16))), (2, 1, 1), archive)
    trace = archive.with_suffix(".trace")
    script = 'exec strace -f --seccomp-bpf -e trace=%file -o "$0.$OMPI_COMM_WORLD_RANK" "$@"'
    job.run(before=["/bin/sh", "-c", script, trace])  # also compiles any stale bytecode
    job.run(before=["/bin/sh", "-c", script, trace])
    return [report | _files(Path(f"{trace}.{report['rank']}")) for report in job.run()]


def _files(trace: Path) -> dict[str, int]:
    """Calls that name a path, each of which a shared file system's metadata server may see."""
    lines = trace.read_text().partition("/mark-open")[2].partition("/mark-closed")[0].splitlines()
    calls = [(match[1], line) for line in lines if (match := _PATH_CALL.match(line))]
    opened = sum(call.startswith("open") and " = -1 " not in line for call, line in calls)
    return {"opened": opened, "lookups": len(calls)}


def render(records: Records) -> dict[str, str]:
    blocks, rows = {}, []
    for key, r in records.items():
        if key.startswith("split: "):
            (one, split), name = r["bytes"], key.removeprefix("split: ")
            rows.append(
                [name, extents(r["grid"]), number(one), number(split), f"{split / one:.2f}"]
            )
    blocks["mpi-size"] = table(["Field", "Ranks", "Bytes on one", "Split", "Ratio"], rows, 2)
    if reports := records.get(f"start-up: {OURS}"):
        rows = [
            [role, *map(number, (r["opened"], r["lookups"])), f"{r['open']:.2f}"]
            for role, r in zip(_ROLES, reports, strict=True)
        ]
        for row, r in zip(rows, reports, strict=True):
            row.append(f"{r['memory'] / 1e6:.0f} ({r['private'] / 1e6:.0f})")
        header = ["Rank", "Files opened", "Paths looked up", "CPU seconds in open"]
        blocks["mpi-start"] = table([*header, "MB added (not shared)"], rows)
    return blocks


def targets(records: Records) -> Iterator[Target]:
    ours, theirs = (records.get(f"start-up: {method}") for method in (OURS, RELEASE))
    if ours and theirs:
        yield Target(
            "Files that a rank opens ÷ release", ours[1]["opened"] / theirs[1]["opened"], 0.5
        )
