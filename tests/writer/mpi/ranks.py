"""The ranks' side of test_ranks.py: `mpiexec python ranks.py SCENE...`, in an empty directory.

Starting ranks is slow, so one job plays many scenes. Each writes SCENE.bp, and what each rank's
scene returns goes into SCENE.json.
"""

import json
import os
import resource
import signal
import sys
import threading
import time
import warnings
from pathlib import Path

import numpy as np

import tuckerstream as ts
from support.interrupts import Alarm, interrupted_at
from support.kept import between_walls
from support.waves import waves

T = waves(12, (19, 23))
Y = np.stack([1e5 * T, 1e-200 * T[::-1], 1e250 * T**2], 1)
SEA = np.where(np.arange(23) < 12, np.nan, T).astype(np.float32)  # whole blocks are missing
LAND = np.where(np.arange(23) < 3, 1e20, 280 + T)
NOISE = np.random.default_rng(0).standard_normal((12, 40, 60))
BUSY = 300 + 5 * NOISE
LAYERS = np.linspace(290, 310, 40)[:, None]
QUIET = np.concatenate([1e-7 * NOISE, waves(12, (40, 60))], 1)
CELL_BOUNDS = {
    "absolute": (BUSY, {"max_error": 0.5, "tolerance": 5e-4}),
    "ranged": (Y, {"max_error_of_range": 1e-3, "variable_axis": 0}),
    "steps": (NOISE / 100 + 100 * (np.arange(60) == 59), {"max_error_of_range": 1e-2}),
    "sea": (SEA, {"max_error_of_range": 1e-2, "missing": np.nan}),
    "relative": (np.exp(9 * T), {"max_error_of_value": 1e-2}),
    "fraction": (
        (T - T.mean()).clip(0),
        {"tolerance": 1e-2, "keep_range": True, "keep_zeros": True},
    ),
    "psi": (np.exp(3j * T), {"max_error": 1e-2, "compress_complex": True}),
    "mass": (T.astype(np.float32), {"tolerance": 1e-2, "keep_sum": True}),
    "split layers": (between_walls(T, 1), {"tolerance": 1e-3, "layer_axis": 1}),
    "shared layers": (
        between_walls(Y, 1),
        {"tolerance": 1e-3, "layer_axis": 1, "variable_axis": 0, "keep_sum": True},
    ),
    "sea layers": (SEA, {"max_error_of_range": 1e-2, "missing": np.nan, "layer_axis": 0}),
    "stepped layers": (
        between_walls(NOISE / 100 + 100 * (np.arange(60) == 59)),
        {"max_error_of_range": 1e-2, "tolerance": 1e-2, "layer_axis": 0},
    ),
}


def piece(step, comm, axis=0, ranks=None):
    """Arguments of `put` for this rank's share of a step, cut unevenly among the first `ranks`."""
    ranks = ranks or comm.size
    cuts = [round(step.shape[axis] * min(k / ranks, 1) ** 1.3) for k in (comm.rank, comm.rank + 1)]
    start = [0] * step.ndim
    start[axis] = cuts[0]
    block = step[(slice(None),) * axis + (slice(*cuts),)]
    return {"array": block, "start": start, "shape": step.shape}


def feed(w, comm, steps):
    for step in steps:
        w.put("T", **piece(step, comm))
        w.end_step()


def failure(call, *arguments, **keywords):
    try:
        call(*arguments, **keywords)
    except ts.Error as error:
        return f"{type(error).__name__}: {error}"
    return None


def children():
    return sum(len(f.read_text().split()) for f in Path("/proc/self/task").glob("*/children"))


def fields(path, comm, **options):
    own = {
        "Y": {"variable_axis": 0},
        "Z": {"variable_axis": 0},
        "sea": {"missing": np.nan},
        "particles": {"exact": True},
    }
    with ts.Writer(path, tolerance=1e-3, fields=own, comm=comm, **options) as w:
        w.describe("T", attrs={"rank": comm.rank})
        for k in range(len(T)):
            w.put("T", **piece(T[k], comm))
            w.put("Y", **piece(Y[k], comm, axis=2))
            w.put("Z", **piece(Y[k], comm, axis=0))
            w.put("sea", **piece(SEA[k], comm, axis=1))
            w.put("first rank only", **piece(T[k], comm, ranks=1))
            w.put("rebalanced", **piece(T[k], comm, axis=k // 5 % 2))
            w.put("particles", **piece(T[k, : k % 4], comm))
            w.push({"replica": T[k], "dt": 0.5 * k}, time=0.1 * k)
            if k == 4:
                w.flush()
        return children()


def fields_by_two(path, comm):
    return fields(path, comm, writers=2, memory_limit="200kB")


def cell_bounds(path, comm):
    fields = {name: options for name, (_, options) in CELL_BOUNDS.items()}
    with ts.Writer(path, fields=fields, comm=comm) as w:
        for k in range(len(T)):
            for name, (values, _) in CELL_BOUNDS.items():
                w.put(name, **piece(values[k], comm, axis=values.ndim - 2))
            w.end_step()
            if k == 4:
                w.flush()


def quiet(path, comm):
    with ts.Writer(path, tolerance=1e-3, comm=comm) as w:
        for step in QUIET:
            w.put("T", **piece(step, comm, ranks=2))
            w.end_step()


def layered(path, comm):
    """Rank 0 has only a background, which is as large as the other rank's field."""
    block = BUSY if comm.rank else np.broadcast_to(LAYERS, BUSY.shape)
    with ts.Writer(path, tolerance=1e-3, comm=comm) as w:
        for step in block:
            w.push({"T": step}, start=(40 * comm.rank, 0), shape=(80, 60))


def split(path, comm):
    half = comm.Split(comm.rank % 2, -comm.rank)
    w = ts.Writer(f"{comm.rank % 2}{path}", tolerance=1e-3, comm=half)
    own = half.Dup()
    half.Free()  # the writer has its own duplicate
    feed(w, own, T[comm.rank % 2 :: 2])
    w.close()


def refusals(path, comm):
    last = comm.rank == comm.size - 1
    errors = {"option": failure(ts.Writer, path, tolerance=2 if last else 1e-3, comm=comm)}
    errors["tolerance"] = failure(ts.Writer, path, tolerance=0.1 if last else 1e-3, comm=comm)
    with ts.Writer(path, tolerance=1e-3, comm=comm) as w:
        errors["exists"] = failure(ts.Writer, path, tolerance=1e-3, comm=comm)
        feed(w, comm, T[:3])
        own, spoiled = piece(T[3], comm), T[3].copy()
        spoiled[18, 7] = np.nan

        def put(name="T", **changes):
            return failure(w.put, name, **own | (changes if last else {}))

        errors["nan"] = failure(w.put, "T", **piece(spoiled, comm))
        errors["overlap"] = put(start=[own["start"][0] - 1, 0])
        errors["hole"] = put(array=own["array"][:-1])
        errors["type"] = put(array=own["array"].astype("f4"))
        errors["shape"] = put("new", shape=(20, 23))
        errors["name"] = put("u" if last else "T")
        errors["call"] = failure(w.flush if last else w.end_step)
        errors["unplaced"] = failure(w.put, "new", T[comm.rank])
        errors["time"] = failure(w.end_step, np.nan if last else 1.0)
        both = {"T": -own["array"], "new": piece(spoiled, comm)["array"]}
        errors["push"] = failure(w.push, both, start=own["start"], shape=own["shape"])
        feed(w, comm, T[3:6])
    return errors


def full_disk(path, comm):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if comm.rank == comm.size - 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, limits[1]))
    w = ts.Writer(path, tolerance=1e-9, comm=comm, writers=comm.size)
    feed(w, comm, NOISE[:1])
    w.flush()
    feed(w, comm, NOISE[1:])
    errors = [failure(call) for call in (w.flush, w.end_step, w.close)]
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    return errors


def one_rank_raises(path, comm):
    try:
        with ts.Writer(path, tolerance=1e-3, comm=comm) as w:
            feed(w, comm, T[:4])
            if comm.rank == 1:
                raise RuntimeError("the solver diverged")
            feed(w, comm, T[4:])
    except (RuntimeError, ts.Error) as error:
        return str(error)


def timed_flush(path, comm):
    with ts.Writer(path, tolerance=1e-3, comm=comm, writers=2, flush_seconds=0.01) as w:
        time.sleep(0.02)
        feed(w, comm, T[:1])
        deadline = time.monotonic() + 30
        while not len(ts.open(path).times) and time.monotonic() < deadline:
            time.sleep(0.05)
        return len(ts.open(path).times)


def resume(path, comm):
    two = comm.Split(comm.rank < 2)
    if comm.rank < 2:
        with ts.Writer(path, tolerance=1e-3, comm=two, writers=2) as w:
            feed(w, two, [*T[:6], -T[6]])
    with ts.Writer(path, tolerance=1e-3, comm=comm, mode="append", resume_step=6) as w:
        feed(w, comm, T[6:])


def labels(path, comm):
    """Returns this rank's warnings."""
    last = comm.rank == comm.size - 1
    with warnings.catch_warnings(record=True, action="always") as caught:
        with ts.Writer(path, tolerance=1e-3, comm=comm) as w:
            w.describe("y", attrs={"units": "m"})
            w.describe("T", dims=("y", "x"))
            w.describe("tmep", attrs={"units": "K"})
            if last:
                w.describe("T", attrs={"_FillValue": 1e20})
            for name, whole in (("y", T[0, :, 0]), ("lon", T[1]), ("holed", T[2])):
                values, start, shape = piece(whole, comm).values()
                if name != "holed" or not last:
                    dims = ("y", "x")[: whole.ndim]
                    w.set_coordinate(name, values, dims=dims, start=start, shape=shape)
            w.set_coordinate("x", T[0, 0], start=[0], shape=[23])  # all share it
            w.set_coordinate("own", [comm.rank], start=[0], shape=[1])
            w.set_coordinate("unplaced", piece(T[0, :, 0], comm)["array"], dims="y")
            feed(w, comm, LAND)
            if last:
                w.describe("T", attrs={"missing_value": -9.0})
        with ts.Writer(path, tolerance=1e-3, comm=comm, mode="append", resume_time=3.0) as w:
            w.describe("T", attrs={"_FillValue": 1e20})
            w.push({"T": LAND[4]}, time=2.5)
    return [str(warning.message) for warning in caught]


def signals(path, comm):
    """A handler raises on one rank, at each point of each call in turn. Returns the steps."""
    with ts.Writer(path, tolerance=1e-3, comm=comm, fields={"Y": {"variable_axis": 0}}) as w:
        for moment in range(0, 400, 7):
            step = w.stats().steps
            block, start, shape = piece(Y[step % 12], comm, axis=1 + step % 2).values()
            while w.stats().steps == step:
                try:
                    with interrupted_at(moment if comm.rank == 1 else -1):
                        w.push({"Y": block}, start=start, shape=shape)
                except Alarm:
                    moment = -1
        return w.stats().steps


def other_thread(path, comm):
    """Returns the warnings, and whether MPI's thread level lets any thread call."""
    from mpi4py import MPI

    caught = warnings.catch_warnings(record=True, action="always")
    with caught as found, ts.Writer(path, tolerance=1e-3, comm=comm) as w:
        thread = threading.Thread(target=feed, args=(w, comm, T))
        thread.start()
        thread.join()
    return [str(each.message) for each in found], MPI.Query_thread() >= MPI.THREAD_SERIALIZED


def left_open(path, comm):
    feed(ts.Writer(path, tolerance=1e-3, comm=comm, writers=2), comm, T)


def stranded(path, comm):
    """One rank fails while the other waits for it in the solver's own code. Ends the job."""
    from tuckerstream.writer.mpi import communicator

    communicator._PATIENCE = 0.1
    try:
        with ts.Writer(path, tolerance=1e-3, comm=comm) as w:
            feed(w, comm, T[:4])
            if comm.rank == 1:
                raise RuntimeError("the solver diverged")
            comm.Barrier()
            feed(w, comm, T[4:])
    except RuntimeError:
        comm.Barrier()  # never reached if leaving the block had waited for ever
    except ts.Error as error:
        print(error)
    sys.exit()


def killed(path, comm):
    w = ts.Writer(path, tolerance=1e-9, comm=comm, writers=2, memory_limit="100kB")
    feed(w, comm, NOISE[:5])
    w.flush()
    feed(w, comm, NOISE[5:])
    if comm.rank == 1:
        os.kill(os.getpid(), signal.SIGKILL)
    w.close()


if __name__ == "__main__":
    from tuckerstream.writer.mpi import world

    everyone = world()
    if everyone is None:
        from mpi4py.MPI import COMM_WORLD as everyone
    for scene in sys.argv[1:]:
        results = everyone.gather(globals()[scene](f"{scene}.bp", everyone))
        if results:
            Path(f"{scene}.json").write_text(json.dumps(results))
