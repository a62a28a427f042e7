"""Runs a real writer, with its worker, and makes a fault strike at a chosen change to the disk.

Run as a program, this is a server that has the package imported and forks a solver for each job,
so that hundreds of runs take seconds. disk_faults.c is preloaded into all of them.
"""

import contextlib
import ctypes
import json
import os
import shlex
import signal
import subprocess
import sys
import time
import traceback
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import tuckerstream as ts
from support import archives, compilers
from tuckerstream.store import part, worker

KILL_SOLVER, KILL_WORKER, KILL_BOTH, FULL, STALL = 1, 2, 3, 4, 8
_COUNT, _TRIGGER, _ACTION, _SOLVER, _WORKER, _ENDED = range(6)
_PR_SET_CHILD_SUBREAPER = 36


@dataclass
class Outcome:
    killed: bool
    error: str | None  # of the StorageError that the solver caught
    opened: bool
    flushed: int  # steps that a flush or close has vouched for
    moments: int
    log: list[list[str]]  # [call, path, other path]
    seconds: float


class Faults:
    """Archives must lie under `root`."""

    def __init__(self, root):
        self.root = Path(root).resolve()
        library = self.root / "disk_faults.so"
        flags = ["-shared", "-fPIC", "-O1", "-Wall", "-Wextra", "-Werror", "-U_FORTIFY_SOURCE"]
        source = Path(__file__).with_suffix(".c")
        subprocess.run([compilers.require("c"), *flags, source, "-o", library, "-ldl"], check=True)
        self._control = np.memmap(self.root / "control", np.int64, "w+", shape=6)
        (self.root / "log").touch()
        settings = {"LD_PRELOAD": str(library), "FAULTS_ROOT": str(self.root)}
        # The worker inherits no variables, so it is started through a script that sets them.
        exports = shlex.join(f"{key}={value}" for key, value in settings.items())
        script = self.root / "worker"
        real = shlex.quote(worker.find_program())
        script.write_text(f'#!/bin/sh\nexport FAULTS_WORKER=1 {exports}\nexec {real} "$@"\n')
        script.chmod(0o755)
        settings |= {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(Path(__file__).parents[1])}
        self._server = subprocess.Popen(
            [sys.executable, "-m", __name__],
            env=os.environ | settings,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        assert self._server.stdout.readline() == "ready\n"

    def run(self, path, action=0, **job):
        self.start(path, action, **job)
        return self.finish()

    def start(self, path, action=0, *, at=0, after=None, **job):
        """`action` strikes at the moment `at`, from 1; or, if it is a kill, `after` seconds."""
        self._control[:] = 0
        self._control[[_TRIGGER, _ACTION]] = at, action
        os.truncate(self.root / "log", 0)
        self._began = time.monotonic()
        print(json.dumps([str(path), after, job]), file=self._server.stdin, flush=True)

    @property
    def ended(self):
        """How many steps the running solver has ended."""
        return int(self._control[_ENDED])

    def relent(self):
        self._control[_ACTION] = 0

    def finish(self):
        """Waits until the solver and its worker are both gone."""
        status = int(self._server.stdout.readline())
        log = [line.split("\t") for line in (self.root / "log").read_text().splitlines()]
        said = {call: text for call, text, _ in log}
        assert status in (0, -signal.SIGKILL), f"the solver ended with {status}: {said.get('bug')}"
        return Outcome(
            killed=status != 0,
            error=said.get("error"),
            opened="opened" in said,
            flushed=int(said.get("flushed", 0)),
            moments=int(self._control[_COUNT]),
            log=log,
            seconds=time.monotonic() - self._began,
        )

    def close(self):
        self.relent()
        self._server.communicate()


def _solve(path, control, say, steps, flush_at=(), run=0, bulk=0, **options):
    with ts.Writer(path, tolerance=archives.TOLERANCE, **options) as writer:
        say("opened")
        for step in range(writer.stats().steps, steps):
            noise = {"noise": np.random.default_rng(step).integers(1 << 62, size=bulk)}
            writer.push(
                archives.step(step, run) | (noise if bulk else {}), archives.time(step, run)
            )
            control[_ENDED] = step + 1
            if step + 1 in flush_at:
                writer.flush()
                say("flushed", step + 1)
    say("flushed", steps)


def _be_the_solver(root, path, control, job):
    def say(what, text=""):
        with open(root / "log", "a") as log:
            log.write(f"{what}\t{' '.join(str(text).split())}\t\n")

    try:
        control[_SOLVER] = os.getpid()
        _solve(path, control, say, **job)
    except ts.StorageError as error:
        say("error", error)
    except BaseException:
        say("bug", traceback.format_exc())
        os._exit(1)
    os._exit(0)


def _kill_worker(root, pid):
    """The solver may have reaped it already, so make sure that the number still means it."""
    with contextlib.suppress(OSError):
        if bytes(root) in Path(f"/proc/{pid}/cmdline").read_bytes():
            os.kill(pid, signal.SIGKILL)


def _serve(root):
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)  # to wait for orphaned workers
    control = np.memmap(root / "control", np.int64, "r+")
    archives.write(root / "warm-up", 2)  # so that no solver has to import anything
    part.BATCH_BYTES = 200  # a short run then has BP5 steps between its flushes, as a long one does
    worker.find_program = lambda: str(root / "worker")
    print("ready", flush=True)
    for line in sys.stdin:
        path, after, job = json.loads(line)
        solver = os.fork()
        if not solver:
            _be_the_solver(root, path, control, job)
        if after is not None:
            time.sleep(after)
            if control[_ACTION] & KILL_WORKER and control[_WORKER]:
                _kill_worker(root, int(control[_WORKER]))
            if control[_ACTION] & KILL_SOLVER:
                os.kill(solver, signal.SIGKILL)
        status = os.waitstatus_to_exitcode(os.waitpid(solver, 0)[1])
        with contextlib.suppress(ChildProcessError):
            while True:
                os.wait()
        print(status, flush=True)


if __name__ == "__main__":
    _serve(Path(os.environ["FAULTS_ROOT"]))
