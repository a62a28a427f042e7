"""What the ranks of test_patch_ranks.py do. Each scene is a function, named on the command line."""

import os
import signal
import sys

import numpy as np
import pytest

import tuckerstream as ts
from support.meshes import put_step, random_run

SHAPE = (12, 20)
RUN = [  # some patches are far quieter than others
    {key: values * 1e-3 ** (key[1][0] % 2) for key, values in patches.items()}
    for patches in random_run(SHAPE, 14)
]
OPTIONS = {
    "rho": {"tolerance": 1e-3},
    "p": {"max_error_of_range": 1e-3},
    "id": {"exact": True},
    "u": {"tolerance": 1e-3, "layer_axis": 0, "keep_sum": True},
}


def feed(w, comm, steps):
    """The patches move between the ranks, and one rank in turn has none."""
    for step in steps:
        busy = [rank for rank in range(comm.size) if rank != step // 2 % 4] or [0]
        own = {
            k: v for i, (k, v) in enumerate(RUN[step].items()) if busy[i % len(busy)] == comm.rank
        }
        for name in OPTIONS:
            put_step(w, name, own)
        w.put("step", step)
        w.end_step(step)


def killed(comm):
    w = ts.Writer("run.bp", tolerance=0.1, fields=OPTIONS, comm=comm, writers=2)
    w.set_mesh(SHAPE)
    feed(w, comm, range(9))
    w.flush()
    feed(w, comm, range(9, 11))
    if comm.rank == 1:
        os.kill(os.getpid(), signal.SIGKILL)
    w.close()


def resumed(comm):
    with ts.Writer(
        "run.bp", tolerance=0.1, fields=OPTIONS, comm=comm, mode="append", resume_step=7
    ) as w:
        w.set_mesh(SHAPE)
        feed(w, comm, range(7, len(RUN)))


def refusals(comm):
    ones, at = np.ones(4), [4 * comm.rank]
    with ts.Writer("refusals.bp", tolerance=1e-3, comm=comm) as w:
        for shape, values, start, words in [
            ([8], ones, [3 * comm.rank], r"rank 0 at \(0\) .* of rank 1 at \(3\)"),
            ([8], ones[comm.rank :], at, r"hole at index \(7\)"),
            ([8], ones.astype("fd"[comm.rank]), at, "float32 .* on rank 0, but float64"),
            ([8 + comm.rank], ones, at, "rank 1 has a mesh of"),
        ]:
            w.set_mesh(shape)
            w.put_patch("rho", values, start)
            with pytest.raises(ts.InputError, match=words):
                w.end_step()
        w.set_mesh([8])
        marker = [1e20, np.nan][comm.rank]
        w.describe("two markers", attrs={"_FillValue": marker})
        w.put_patch("two markers", ones * marker, at)
        with pytest.raises(ts.InputError, match="neither finite nor missing"):
            w.end_step()
        if comm.rank:
            w.describe("rho", attrs={"_FillValue": -9.0})
            with pytest.raises(ts.InputError, match="NaN"):  # and the other rank need not know
                w.put_patch("rho", ones * np.nan, at)
        w.put_patch("rho", np.array([1, 1, 1, -9.0]), at)
        w.end_step()


def large_coordinate(comm):
    """More than MPI can count in one message."""
    block = np.full(1100 << 20, comm.rank, np.int8)
    with ts.Writer("large.bp", tolerance=1e-3, comm=comm) as w:
        w.set_coordinate("x", block, start=[comm.rank * block.size], shape=[2 * block.size])
        w.push({"step": 0})


if __name__ == "__main__":
    from tuckerstream.writer.mpi import world

    everyone = world()
    for scene in sys.argv[1:]:
        globals()[scene](everyone)
