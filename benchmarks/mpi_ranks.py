"""The ranks' side of the MPI benchmark: `mpiexec python -m benchmarks.mpi_ranks TASK OUT ...`.

Rank 0 prints the result as JSON.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

import tuckerstream as ts

from .fields import low_rank

TOLERANCE = 1e-3
SIDE, RANK, STEPS = 192, 16, 24
_WARM_UP = 4  # steps in which the bases are found
_CALLS = 2000


def quarters(comm, out: str, *sources: str) -> list[int]:
    """Bytes of each .npy field's archive, with its last two axes split 2×2 among four ranks."""
    sizes = []
    for source in sources:
        x = np.load(source, mmap_mode="r")
        shape = x.shape[1:]
        halves = zip(divmod(comm.rank, 2), shape[-2:], strict=True)
        rows, columns = (slice(k * n // 2, (k + 1) * n // 2) for k, n in halves)
        start = (0,) * (len(shape) - 2) + (rows.start, columns.start)
        with ts.Writer(out, tolerance=TOLERANCE, mode="overwrite", comm=comm) as w:
            for step in x:
                w.push({"x": step[..., rows, columns]}, start=start, shape=shape)
        archive = ts.open(out)
        for step, read in zip(x, archive["x"], strict=True) if comm.rank == 0 else ():
            exact = step.astype(np.float64)
            assert np.linalg.norm(exact - read) <= TOLERANCE * np.linalg.norm(exact), source
        sizes.append(archive.nbytes)
    return sizes


def weak(comm, out: str, sharing: str) -> float:
    """Median seconds that the slowest rank spends on a steady step, with a block for each."""
    team = comm
    if sharing == "apart":
        team, out = comm.Split(comm.rank), f"{out}.{comm.rank}"
    where = {"start": (team.rank * SIDE, 0, 0), "shape": (team.size * SIDE, SIDE, SIDE)}
    seconds = []
    with ts.Writer(out, tolerance=TOLERANCE, mode="overwrite", comm=team) as w:
        for step in low_rank(STEPS, (SIDE,) * 3, (RANK,) * 4, seed=comm.rank):
            comm.Barrier()
            began = time.perf_counter()
            w.push({"x": step}, **where)
            seconds.append(time.perf_counter() - began)
    return float(np.median(np.max(comm.allgather(seconds), 0)[_WARM_UP:]))


def constants(comm, out: str) -> dict[str, float]:
    """What the cost model is built on, from two ranks that each write a part."""
    options = {"tolerance": TOLERANCE, "mode": "overwrite", "comm": comm, "writers": comm.size}
    with ts.Writer(out, flush_seconds=None, **options) as w:
        w.push({"x": np.ones(8)}, start=(8 * comm.rank,), shape=(8 * comm.size,))
        loaded = _loaded_files()
        comm.Barrier()
        began = time.perf_counter()
        for _ in range(_CALLS):
            w.end_step()
        seconds = (time.perf_counter() - began) / _CALLS
    second_writer = [f for f in Path(out).rglob("*") if f.is_file() and "tks.0.1." in str(f)]
    return {
        "reduction_seconds": seconds,
        "loaded_files": len(loaded),
        "writer_files": len(second_writer),
        "writer_bytes": sum(file.stat().st_size for file in second_writer),
    }


def _loaded_files() -> set[str]:
    """Python's modules and libraries that a solver would not have opened anyway."""
    modules = (m for name, m in sys.modules.items() if not name.startswith(("benchmarks", "json")))
    files = {getattr(module, "__file__", None) for module in modules}
    mapped = {line.split(None, 5)[-1] for line in Path("/proc/self/maps").read_text().splitlines()}
    return {file for file in files if file} | {m for m in mapped if "python" in m.lower()}


if __name__ == "__main__":
    from mpi4py.MPI import COMM_WORLD

    task = {"quarters": quarters, "weak": weak, "constants": constants}[sys.argv[1]]
    result = task(COMM_WORLD, *sys.argv[2:])
    if COMM_WORLD.rank == 0:
        print(json.dumps(result))
