"""Run each measurement in a new process, with clocks and a gauge of its memory, from Linux's /proc.

The process may be another environment's Python, to measure another version of the package.
"""

import contextlib
import ctypes
import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
_POLL_SECONDS = 0.02


def use_one_thread() -> None:
    """One BLAS thread here, and in every process that is started from now on."""
    from threadpoolctl import threadpool_limits

    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    threadpool_limits(1)
    os.environ.pop("TUCKERSTREAM_OPTIONS", None)  # the figures are for the default options


def isolated(
    job: Callable[..., dict[str, Any]], *arguments: Any, python: Path | None = None
) -> dict[str, Any]:
    """The record that `job` returns, plus "worker": the peak memory of the processes it starts."""
    with tempfile.NamedTemporaryFile() as file:
        letter = Path(file.name)
        letter.write_bytes(pickle.dumps((job, arguments)))
        worker = 0
        command = [python or sys.executable, "-m", "benchmarks.isolation", letter]
        with subprocess.Popen(command, cwd=ROOT) as process:
            while process.poll() is None:
                worker = max(worker, sum(map(peak_memory, _children(process.pid))))
                time.sleep(_POLL_SECONDS)
        if process.returncode:
            raise RuntimeError(f"{job.__name__} ended with status {process.returncode}")
        return pickle.loads(letter.read_bytes()) | {"worker": worker}


def peak_memory(pid: int | str = "self") -> int:
    """The most bytes that a process has had resident, or 0 if it has ended."""
    with contextlib.suppress(OSError):
        for line in Path(f"/proc/{pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024 * int(line.split()[1])
    return 0


def _children(pid: int | str) -> list[str]:
    """A process's living children, but for those that are still a copy of it."""
    try:
        lists = Path(f"/proc/{pid}/task").glob("*/children")
        children = [child for file in lists for child in file.read_text().split()]
        command = Path(f"/proc/{pid}/cmdline").read_bytes()
        return [c for c in children if Path(f"/proc/{c}/cmdline").read_bytes() != command]
    except OSError:
        return []


def cpu_seconds() -> float:
    """Of all this process's threads, and of its children, living or ended."""
    ended = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = time.process_time() + ended.ru_utime + ended.ru_stime
    for child in _children("self"):
        with contextlib.suppress(OSError):
            for thread in Path(f"/proc/{child}/task").iterdir():
                seconds += int((thread / "schedstat").read_text().split()[0]) / 1e9
    return seconds


class Meter:
    """Wall time, CPU time and added memory, from its making until `read`."""

    def __init__(self) -> None:
        with contextlib.suppress(AttributeError):  # glibc alone has it
            ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # the peak restarts from the present size
        self._memory, self._cpu, self._wall = peak_memory(), cpu_seconds(), time.perf_counter()

    def read(self) -> dict[str, float]:
        return {
            "wall": time.perf_counter() - self._wall,
            "cpu": cpu_seconds() - self._cpu,
            "memory": peak_memory() - self._memory,
        }


def cpu_of(action: Callable[..., object], *arguments: Any) -> float:
    began = cpu_seconds()
    action(*arguments)
    return cpu_seconds() - began


if __name__ == "__main__":
    letter = Path(sys.argv[1])
    job, arguments = pickle.loads(letter.read_bytes())
    letter.write_bytes(pickle.dumps(job(*arguments)))
