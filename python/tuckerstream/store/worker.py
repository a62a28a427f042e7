"""Starts the worker process (csrc/worker) and talks to it, without ever endangering the host."""

import importlib.util
import os
import re
import signal
import socket
import sys
from collections.abc import Sequence
from contextlib import suppress

from .. import installation
from ..errors import MissingDependencyError

ATTRIBUTE, RECORDS, CLOSE = b"A", b"R", b"C"  # the requests; an attribute gets no answer
CHECK_TIMEOUT = 20.0  # seconds without progress
_JOINED_BYTES = 1 << 20  # copying less than this is cheaper than a system call for each chunk
_PREFIX_DEPTH = 5  # from PREFIX/lib/python3.11/site-packages/adios2 up to PREFIX
_DECORATION = r"\x1b\[[0-9;]*m|\[\w{3} \w{3} [ \d:]+\]"  # colours and dates in ADIOS2's messages


class AdiosProcess:
    """A child process that ends when `stop` is called, or when this process does.

    If it has ended or does not answer, ChildProcessError gives the cause.
    """

    def __init__(self, task: str, directory: str, timeout: float | None = None) -> None:
        self._owner = os.getpid()
        command = [find_program(), find_library(), str(self._owner), task, directory]
        # Preloaded libraries, launchers' variables and ADIOS2's own settings are for the host. A
        # module's ADIOS2 may need the search path, and the wheel's RPATH takes precedence over it.
        environment = {k: v for k, v in os.environ.items() if k == "LD_LIBRARY_PATH"}
        environment["HOME"] = os.devnull  # ADIOS2 crashes without one, and reads settings from it
        self._socket, theirs = socket.socketpair()
        self._socket.settimeout(timeout)
        theirs.settimeout(None)
        self._unread = b""
        streams = [(os.POSIX_SPAWN_DUP2, theirs.fileno(), stream) for stream in range(3)]
        try:
            self._pid: int | None = os.posix_spawn(
                command[0],
                command,
                environment,
                file_actions=streams,
                setsigmask=signal.valid_signals(),
            )
        except OSError as error:
            self._socket.close()
            raise ChildProcessError(
                f"the worker {command[0]!r} cannot start: {error.strerror}"
            ) from None
        finally:
            theirs.close()

    def send(self, request: bytes, chunks: Sequence[bytes] = ()) -> None:
        size = sum(map(len, chunks))
        chunks = [request + size.to_bytes(8, "little"), *chunks]
        with suppress(ConnectionError):  # the next answer will say why
            for chunk in [b"".join(chunks)] if size < _JOINED_BYTES else chunks:
                self._socket.sendall(chunk, socket.MSG_NOSIGNAL)  # SIGPIPE would kill a C host

    def answer(self) -> bytes:
        while b"\0" not in self._unread:
            self._receive(0)
        answer, _, self._unread = self._unread.partition(b"\0")
        return answer

    def check_alive(self) -> None:
        with suppress(BlockingIOError):
            while True:
                self._receive(socket.MSG_DONTWAIT)

    def stop(self, patience: float = 5.0) -> None:
        """Hangs up, and gives the worker `patience` seconds to close its files."""
        # A forked child must leave its parent's worker alone.
        if os.getpid() == self._owner and self._pid is not None:
            try:
                self._socket.shutdown(socket.SHUT_WR)
                self._socket.settimeout(patience)
                while self._socket.recv(4096):
                    pass
            except (TimeoutError, BlockingIOError):
                with suppress(ProcessLookupError):
                    os.kill(self._pid, signal.SIGKILL)
            except OSError:
                pass  # it has closed its end, so it is ending
            self._reap()
        self._socket.close()

    def _receive(self, flags: int) -> None:
        try:
            chunk = self._socket.recv(4096, flags)
        except ConnectionError:
            chunk = b""
        except TimeoutError:
            raise ChildProcessError("the ADIOS2 worker does not answer") from None
        self._unread += chunk
        if not chunk:
            status = self._reap()
            said = " ".join(re.sub(_DECORATION, "", self._unread.decode(errors="replace")).split())
            how = f"was killed by signal {-status}" if status < 0 else "stopped"
            raise ChildProcessError(
                f"the ADIOS2 worker {how}" + (f" ({said[-500:]})" if said else "")
            )

    def _reap(self) -> int:
        pid, self._pid = self._pid, None
        if pid is not None:
            with suppress(ChildProcessError):  # the host ignores SIGCHLD, or has waited itself
                return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        return 0


def check_container(directory: str, data_bytes: int) -> str | None:
    """What is wrong, if stock ADIOS2 does not return at least the first `data_bytes` of data.0.

    In the worker, a hang or a crash on damaged metadata can do no harm.
    """
    reached = 0
    try:
        worker = AdiosProcess("check", directory, CHECK_TIMEOUT)
        try:
            while not (answer := worker.answer()).endswith(b"end"):
                reached = int(answer.split()[-1])  # after any warnings
        finally:
            worker.stop(patience=0)
    except ChildProcessError as error:
        cause = str(error)
    else:
        if reached >= data_bytes:
            return None
        cause = f"it finds {reached} of {data_bytes} bytes"
    return f"ADIOS2 cannot read {directory}, though tuckerstream does not need it to: {cause}"


def find_program() -> str:
    return str(installation.prefix() / "libexec" / "tuckerstream-worker")


def find_library() -> str:
    """ADIOS2's C library: in the wheel, in the prefix of its Python package, or on the path."""
    directories = []
    spec = importlib.util.find_spec("adios2")  # finds without importing
    if spec is not None and spec.origin is not None:
        directory = os.path.realpath(spec.origin)
        for _ in range(_PREFIX_DEPTH):
            directory = os.path.dirname(directory)
            directories += [directory, f"{directory}/lib64", f"{directory}/lib"]
    directories += filter(None, os.environ.get("LD_LIBRARY_PATH", "").split(os.pathsep))
    for directory in directories:
        with suppress(OSError):
            if names := [n for n in os.listdir(directory) if n.startswith("libadios2_c.so")]:
                return os.path.abspath(os.path.join(directory, min(names)))
    raise MissingDependencyError(
        "ADIOS2's C library, libadios2_c.so, was not found. Add its directory to LD_LIBRARY_PATH, "
        f"or install it with: {sys.executable} -m pip install adios2"
    )
