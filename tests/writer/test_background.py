"""Flushes, slow and failing background work, threads, signals and exits."""

import math
import os
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import tuckerstream as ts
from support.awkward import noise, smooth
from support.bound import assert_within
from support.waves import waves
from tuckerstream.store import PartWriter
from tuckerstream.track import Window
from tuckerstream.track import stream as streams

STEPS = waves(40)


def durable(path):
    return len(ts.open(path).times)


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def run(program, path, **environment):
    """Run a program in which `w` has been given ten steps."""
    opening = """
        import os, sys, tuckerstream as ts
        from support.waves import waves
        w = ts.Writer(sys.argv[1], tolerance=1e-3)
        for step in waves(10):
            w.push({"T": step})
    """
    command = [sys.executable, "-c", textwrap.dedent(opening) + textwrap.dedent(program), path]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])} | environment
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)


def test_flush_every_makes_steps_durable_before_end_step_returns(path):
    with ts.Writer(path, tolerance=1e-3, flush_every=3) as w:
        for count, step in enumerate(STEPS[:8], 1):
            w.push({"T": step})
            assert durable(path) == count - count % 3
        assert_within(STEPS[:6], ts.open(path)["T"][:], 1e-3)


def test_flush_seconds_works_while_the_solver_is_elsewhere(path):
    with ts.Writer(path, tolerance=1e-3, flush_seconds=0.05) as w:
        w.push({"T": STEPS[0]})
        w.put("T", STEPS[1])
        eventually(lambda: durable(path) == 1)
        w.end_step()
        eventually(lambda: durable(path) == 2)
        assert_within(STEPS[:2], ts.open(path)["T"][:], 1e-3)


def test_flushing_does_not_change_the_final_size(tmp_path):
    sizes = []
    for name, every in (("a.bp", None), ("b.bp", 3)):
        with ts.Writer(tmp_path / name, tolerance=1e-3, flush_every=every) as w:
            for step in STEPS:
                w.push({"T": step})
        sizes.append(ts.open(tmp_path / name).nbytes)
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize("merging", [False, True])
def test_flushes_that_keep_their_segments_store_each_step_once(path, monkeypatch, merging):
    values = np.concatenate([smooth(5), noise(70), 0 * smooth(3), smooth(9)])
    provisional, snapshot = [], Window.snapshot

    def spy(window, skip):
        provisional.extend(window.steps[skip:])
        return snapshot(window, skip)

    monkeypatch.setattr(Window, "snapshot", spy)
    monkeypatch.setattr(streams, "_CHEAP_MERGE", math.inf if merging else 0)
    with ts.Writer(path, tolerance=1e-2, memory_limit="6MB") as w:
        for count, step in enumerate(values, 1):
            w.push({"T": step})
            if count % 3 != 1:
                w.flush()
                field = ts.open(path)["T"]
                assert [i for s in field.segments for i in s.steps] == list(range(count))
                assert_within(values[:count], field[:], 1e-2)
    assert max(map(provisional.count, provisional)) in ((2, 3) if merging else (1,))


def test_a_stalled_disk_holds_the_solver_back(path, monkeypatch):
    moving, write = threading.Event(), PartWriter.write
    monkeypatch.setattr(PartWriter, "write", lambda *call: moving.wait() and write(*call))
    steps = np.random.default_rng(0).standard_normal((200, 30, 30))
    pushed = []

    def solve():
        with ts.Writer(path, tolerance=1e-3, memory_limit=20 * steps[0].nbytes) as w:
            for step in steps:
                pushed.append(w.push({"T": step}))

    with ThreadPoolExecutor(1) as pool:
        solver = pool.submit(solve)
        try:
            eventually(lambda: pushed)
            time.sleep(1)
            held = len(pushed)
        finally:
            moving.set()
        solver.result()
    assert held <= 20
    assert_within(steps, ts.open(path)["T"][:], 1e-3)


def test_a_failure_in_the_background_comes_up_at_the_next_call_and_at_close(path, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    w = ts.Writer(path, tolerance=1e-3, memory_limit="30kB")
    for step in STEPS[:5]:
        w.push({"T": step})
    w.flush()
    monkeypatch.setattr(Window, "encode", exhausted)
    with pytest.raises(ts.StorageError, match="MemoryError"):
        for step in np.random.default_rng(0).standard_normal((100, 18, 22)):
            w.push({"T": step})
    for call in (w.end_step, w.flush, w.close):
        with pytest.raises(ts.StorageError, match="last flush"):
            call()
    monkeypatch.undo()
    with ts.Writer(path, tolerance=1e-3, mode="append") as w:
        w.push({"T": STEPS[5]})
    assert_within(STEPS[:6], ts.open(path)["T"][:], 1e-3)


def test_threads_may_share_a_writer_and_leave_none_of_ours_behind(path):
    before = set(threading.enumerate())
    fields = {name: (1 + k) * STEPS for k, name in enumerate("uvwp")}
    with ThreadPoolExecutor(4) as pool:
        w = pool.submit(ts.Writer, path, tolerance=1e-3).result()
        for step in range(40):
            list(pool.map(w.put, fields, [steps[step] for steps in fields.values()]))
            pool.submit(w.end_step).result()
    w.close()
    for name, steps in fields.items():
        assert_within(steps, ts.open(path)[name][:], 1e-3)
    eventually(lambda: set(threading.enumerate()) <= before)


def test_the_host_may_have_numpy_raise_on_everything(path):
    steps = 1e-300 * STEPS
    with np.errstate(all="raise"), ts.Writer(path, tolerance=1e-3) as w:
        for step in steps:
            w.push({"T": step})
    assert_within(steps, ts.open(path)["T"][:], 1e-3)


@pytest.mark.parametrize(
    ("ending", "status"),
    [
        ("del w", 0),
        ("w.put('T', step); sys.exit(3)", 3),
        ("1 / 0", 1),
        ("os.fork() or sys.exit(); os.wait()", 0),  # the child must not close it for the parent
    ],
)
def test_a_program_that_ends_without_close_keeps_its_steps(path, ending, status):
    done = run(ending, path)
    assert done.returncode == status, done.stderr
    assert "tuckerstream:" not in done.stderr
    assert_within(STEPS[:10], ts.open(path)["T"][:], 1e-3)


def test_threads_sizes_the_blas_pool_only_where_the_interpreter_is_ours(path):
    program = """
        from threadpoolctl import threadpool_info
        for name, embedded in (("hosted", False), ("embedded", True)):
            options = "tolerance=1e-3, threads=3"
            ts.Writer._from_string(sys.argv[1] + name, options, fortran=False, embedded=embedded)
            print(*(pool["num_threads"] for pool in threadpool_info()))
    """
    done = run(program, path, OPENBLAS_NUM_THREADS="1")
    assert done.stdout.split() == ["1", "3"], done.stderr
