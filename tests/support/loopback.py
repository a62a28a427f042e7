"""Run programs that listen on sockets (SST, MPI) where there is no network but loopback."""

import contextlib
import functools
import os
import shutil
import signal
import subprocess

import pytest

_SETUP = '"$0" link set lo up && ADIOS2_IP=127.0.0.1 CM_IP=127.0.0.1 exec "$@"'
_GRACE_SECONDS = 5


@functools.cache
def _prefix():
    search = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])
    unshare, ip = (shutil.which(tool, path=search) for tool in ("unshare", "ip"))
    if not (unshare and ip):
        return None
    prefix = [unshare, "-n" if os.geteuid() == 0 else "-rn", "/bin/sh", "-c", _SETUP, ip]
    works = subprocess.run([*prefix, "true"], capture_output=True, timeout=30).returncode == 0
    return prefix if works else None


def wrap(argv):
    """The command line that runs `argv`, under the same process id, in a namespace of its own.

    Processes that must reach each other have to descend from one such command. Where there are no
    namespaces the test is skipped, since it would listen on every interface.
    """
    prefix = _prefix()
    if prefix is None:
        pytest.skip("needs a network namespace: unshare (util-linux) and ip (iproute2)")
    return [*prefix, *map(os.fspath, argv)]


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
