"""Solvers, readers and `tuckerstream stage`, side by side in one loopback-only namespace."""

import contextlib
import os
import pickle
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from . import compilers, loopback

PROGRAMS = Path(__file__).parents[1] / "transit" / "programs"
EXAMPLE = compilers.EXAMPLES / "adios2"
_SST = {"QueueLimit": "2", "QueueFullPolicy": "Block", "UseOneTimeAttributes": "true"}
_PATIENCE_SECONDS = 60


def waves(steps, shape=(24, 32), dtype=np.float64):
    """A smooth field that drifts, time first."""
    t, *axes = np.ogrid[tuple(slice(n) for n in (steps, *shape))]
    phase = sum(axis / (5 + k) for k, axis in enumerate(axes))
    return (2 + np.sin(phase + t / 7) + np.cos(axes[0] / 3 - t / 11)).astype(dtype)


def until(condition):
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


class Job:
    """A process whose output and errors go to one file."""

    def __init__(self, argv, directory, log, environment):
        self._log = log
        with open(log, "w") as output:
            self.process = subprocess.Popen(
                argv,
                cwd=directory,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    def expect(self, text, times=1):
        until(lambda: self.output.count(text) >= times or self.process.poll() is not None)
        assert self.output.count(text) >= times, self.output
        return self

    def resume(self):
        self.process.stdin.write(b"\n")
        self.process.stdin.flush()

    def signal(self, number):
        """Signal its process group, as a terminal does."""
        os.killpg(self.process.pid, number)

    def finish(self, code=0):
        """Wait for that exit code, and return the output."""
        until(lambda: self.process.poll() is not None)
        assert self.process.returncode == code, self.output
        return self.output

    def end(self):
        """Gently at first: only mpiexec knows the groups of its ranks."""
        for number in (signal.SIGTERM, signal.SIGKILL):
            if self.process.poll() is None:
                self.signal(number)
                self.signal(signal.SIGCONT)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    self.process.wait(5)
        self.process.stdin.close()


class Site:
    """A directory and a network, shared by the jobs that are started here."""

    def __init__(self, directory):
        nsenter = shutil.which("nsenter") or pytest.skip("needs nsenter (util-linux)")
        self.directory = directory
        self.archive = directory / "run.bp"
        self.environment = os.environ | {"ADIOS2_IP": "127.0.0.1", "CM_IP": "127.0.0.1"}
        self._jobs = []
        self._enter = []
        keeper = self.start(*loopback.wrap(["sh", "-c", "echo ready; read line"])).expect("ready")
        user = [] if os.geteuid() == 0 else ["--user", "--preserve-credentials"]
        self._enter = [nsenter, f"--target={keeper.process.pid}", "--net", *user]

    def start(self, *argv):
        log = self.directory / f"job-{len(self._jobs)}.log"
        job = Job([*self._enter, *map(str, argv)], self.directory, log, self.environment)
        self._jobs.append(job)
        return job

    @contextlib.contextmanager
    def using(self, wheel, **variables):
        """The jobs that start within it have the ADIOS2 of that wheel."""
        before = self.environment
        libraries = [wheel, f"{wheel}.libs", *wheel.glob("adios2-evpath-modules-*")]
        paths = {"PYTHONPATH": str(wheel.parent), "LD_LIBRARY_PATH": ":".join(map(str, libraries))}
        self.environment = before | paths | variables
        try:
            yield
        finally:
            self.environment = before

    def play(self, actions, engine="SST", operators=None, name="output", **parameters):
        """Start a solver that writes these steps. See programs/player.py."""
        parameters = (_SST if engine == "SST" else {}) | parameters
        script = self.directory / f"script-{len(self._jobs)}.pickle"
        script.write_bytes(pickle.dumps((engine, parameters, operators or {}, actions)))
        return self.start(sys.executable, PROGRAMS / "player.py", script, name)

    def stage(self, *flags, stream="output", launcher=()):
        command = [sys.executable, "-m", "tuckerstream", "stage", stream, self.archive.name]
        return self.start(*launcher, *command, "--tolerance", "1e-3", *flags)

    def reader(self, name="output", engine="BP5"):
        """Start a stock ADIOS2 reader."""
        return self.start(sys.executable, PROGRAMS / "reader.py", engine, name, "read.pickle")

    def read(self, name="output", engine="BP5"):
        """The steps, as a stock ADIOS2 reader gets them."""
        self.reader(name, engine).finish()
        return pickle.loads((self.directory / "read.pickle").read_bytes())

    def close(self):
        for job in reversed(self._jobs):
            job.end()
