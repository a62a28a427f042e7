"""The writer makes as many collective MPI calls as docs/mpi.md says. Each rank runs this file."""

import json
import os
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import tuckerstream as ts
from support import compilers, loopback

pytestmark = pytest.mark.mpi

OPTIONS = {
    "plain": {},
    "exact": {"exact": True},
    "variables": {"variable_axis": 1},
    "range": {"max_error_of_range": 1e-3},
    "layers": {"layer_axis": 0},
    "all": {"variable_axis": 1, "max_error_of_range": 1e-3, "layer_axis": 0},
}
VARIABLES = 3
KINDS = {  # of mpi4py's methods
    **dict.fromkeys(("Allreduce", "Iallreduce", "allreduce"), "reductions"),
    **dict.fromkeys(("Bcast", "bcast"), "broadcasts"),
    "gather": "gathers",
}
LAYOUT_CHECK = Counter(reductions=1, gathers=1, broadcasts=2)  # a size precedes each object
CALLS = []  # that this rank has made


@pytest.fixture(scope="module")
def counted(tmp_path_factory):
    directory = tmp_path_factory.mktemp("collectives")
    command = [*compilers.mpiexec(2), sys.executable, "-m", "mpi4py", __file__]
    tests = Path(__file__).parents[2]
    environment = os.environ | {"PYTHONPATH": f"{tests}{os.pathsep}{tests.parent}"}
    loopback.run(command, timeout=200, check=True, cwd=directory, env=environment)
    return json.loads((directory / "counts.json").read_text())


@pytest.mark.parametrize(
    ("field", "more"),
    [("plain", 0), ("exact", 0), ("variables", 1), ("range", 1), ("layers", 2), ("all", 4)],
)
def test_the_calls_for_an_array(counted, field, more):
    calls, usual = counted[f"array {field}"], Counter(reductions=2 + more)
    first = usual + LAYOUT_CHECK + Counter(reductions=1)
    assert calls["put"] == [first, usual, usual + LAYOUT_CHECK]
    assert calls["end_step"] == [{"reductions": 1}] * 3
    assert calls["flush"] == [{"reductions": 3}] and calls["close"] == [{"reductions": 5}]


@pytest.mark.parametrize(
    ("field", "more"),
    [
        ("exact", 0),
        ("plain", 1),
        ("variables", 1),
        ("range", 2),
        ("layers", 4),
        ("all", 3 + 2 * VARIABLES),
    ],
)
def test_the_calls_for_patches(counted, field, more):
    calls, usual = counted[f"patches {field}"], Counter(reductions=3 + more)
    moved = usual + LAYOUT_CHECK + (LAYOUT_CHECK if "layer_axis" in OPTIONS[field] else Counter())
    assert calls["put_patch"] == [{}] * 3
    assert calls["end_step"] == [moved + LAYOUT_CHECK, usual, moved]


class Spy:
    """Stands in for an mpi4py communicator, and notes the calls that all ranks take part in."""

    def __init__(self, comm):
        self._comm = comm

    def __getattr__(self, name):
        is_local = name in ("rank", "size", "Free")
        if not is_local and self._comm.size > 1:  # each rank is a writer, in a group of its own
            CALLS.append(KINDS.get(name, name))
        return getattr(self._comm, name)


def count_a_run(comm, form, field):
    """In the third step the two ranks swap their blocks."""
    counts = {}
    w = ts.Writer(
        f"{form}-{field}.bp",
        tolerance=1e-3,
        flush_seconds="off",
        writers=2,
        comm=comm,
        **OPTIONS[field],
    )

    def call(method, *arguments, **keywords):
        CALLS.clear()
        getattr(w, method)(*arguments, **keywords)
        counts.setdefault(method, []).append(Counter(CALLS))

    shape = (8,) if "variable_axis" in OPTIONS[field] else (8, VARIABLES)
    w.set_mesh(shape)
    for step in range(3):
        values = np.sin(np.arange(4.0 * VARIABLES) + step).reshape(4, VARIABLES)
        start = (4 * (comm.rank ^ (step == 2)), 0)
        if form == "array":
            call("put", "u", values, start=start, shape=(8, VARIABLES))
        else:
            call("put_patch", "u", values, start)
        call("end_step")
    call("flush")
    call("close")
    return counts


if __name__ == "__main__":
    from tuckerstream.writer.mpi import world

    everyone = world()
    from tuckerstream.writer.mpi.relay import RelayedComm

    relay = RelayedComm.__init__
    RelayedComm.__init__ = lambda self, comm: relay(self, Spy(comm))
    runs = [(form, field) for form in ("array", "patches") for field in OPTIONS]
    found = {" ".join(run): count_a_run(everyone, *run) for run in runs}
    if everyone.rank == 0:
        Path("counts.json").write_text(json.dumps(found))
