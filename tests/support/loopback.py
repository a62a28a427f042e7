"""Run programs that listen on sockets (SST, MPI) where there is no network but loopback."""

import contextlib
import os
import signal
import subprocess

import pytest
from benchmarks import loopback
from benchmarks.section import Unavailable

_GRACE_SECONDS = 5


def wrap(argv):
    """The command line that runs `argv`, under the same process id, in a namespace of its own.

    Processes that must reach each other have to descend from one such command. Where there are no
    namespaces the test is skipped, since it would listen on every interface.
    """
    try:
        return loopback.wrap(argv)
    except Unavailable as lack:
        pytest.skip(str(lack))


def run(argv, timeout=60, *, check=False, capture_output=True, **popen):
    """Like `subprocess.run`, capturing text by default. A timeout ends all that `argv` started."""
    if capture_output:
        popen = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **popen}
    popen = {"text": True, "stdin": subprocess.DEVNULL, **popen, "start_new_session": True}
    with subprocess.Popen(wrap(argv), **popen) as process:
        try:
            stdout, stderr = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            stdout, stderr = _end(process)
            pytest.fail(f"{argv} ran for more than {timeout} s\n{stdout}\n{stderr}")
        except BaseException:
            _end(process)
            raise
    result = subprocess.CompletedProcess(argv, process.returncode, stdout, stderr)
    if check:
        assert result.returncode == 0, f"{argv} ended with {result.returncode}\n{stdout}\n{stderr}"
    return result


def _end(process):
    """End the process group, gently at first: only mpiexec knows the groups of its ranks."""
    for signal_number in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal_number)
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.communicate(timeout=_GRACE_SECONDS)
    return None, None
