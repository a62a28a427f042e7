"""Run each measurement in a process of its own, with clocks and a gauge of its memory.

The processes are forked from a server that has already imported every library, so that no
measurement pays for imports, and none inherits another's heap. Memory is read from Linux's /proc.
"""

import contextlib
import ctypes
import gc
import multiprocessing
import os
import resource
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

_POLL_SECONDS = 0.02
_PRELOADED = [
    "tuckerstream.writer",
    "tuckerstream.archive",
    "benchmarks.trials",
    "hdf5plugin",
    "pysz",
    "pyttb",
    "zfpy",
]
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(_PRELOADED)


def use_one_thread() -> None:
    """One BLAS thread here, and in every process that is started from now on."""
    from threadpoolctl import threadpool_limits

    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    threadpool_limits(1)
    os.environ.pop("TUCKERSTREAM_OPTIONS", None)  # the figures are for the default options


def isolated(job: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """The record that `job` returns, plus "worker": the peak memory of its latest children."""
    ours, theirs = CONTEXT.Pipe(duplex=False)
    process = CONTEXT.Process(target=_serve, args=(theirs, job, arguments))
    process.start()
    theirs.close()
    worker = 0
    try:
        while not ours.poll(_POLL_SECONDS):
            worker = children_peak(process.pid) or worker
        record = ours.recv()
    except EOFError:
        record = "its process ended without an answer"
    except BaseException:
        process.kill()
        raise
    finally:
        process.join()
        process.close()
        ours.close()
    if isinstance(record, str):
        raise RuntimeError(f"{job.__name__} failed: {record}")
    return record | {"worker": worker}


def _serve(pipe: Connection, job: Callable[..., dict[str, Any]], arguments: tuple) -> None:
    try:
        pipe.send(job(*arguments))
    except Exception:
        pipe.send(traceback.format_exc())


def peak_memory(pid: int | str = "self") -> int:
    """The most bytes that a process has had resident, or 0 if it has ended."""
    with contextlib.suppress(OSError):
        for line in Path(f"/proc/{pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024 * int(line.split()[1])
    return 0


def children_peak(pid: int | str = "self") -> int:
    """The peak memory of a process's living children, but for those that still share its own."""
    try:
        lists = Path(f"/proc/{pid}/task").glob("*/children")
        children = [child for file in lists for child in file.read_text().split()]
        command = Path(f"/proc/{pid}/cmdline").read_bytes()
        started = [c for c in children if Path(f"/proc/{c}/cmdline").read_bytes() != command]
    except OSError:
        return 0
    return sum(map(peak_memory, started))


def cpu_seconds() -> float:
    """Of all this process's threads, and of the children that it has waited for."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


class Meter:
    """Wall time, CPU time and added memory, from its making until `read`."""

    def __init__(self) -> None:
        gc.collect()
        gc.freeze()  # or a collection would copy every page that is shared with the server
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


def timed(action: Callable[..., object], *arguments: Any) -> float:
    began = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - began
