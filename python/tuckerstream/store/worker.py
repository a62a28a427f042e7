"""Starts the worker process and talks to it, without ever endangering the host."""

import glob
import importlib.util
import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import suppress

from ..errors import MissingDependencyError, StorageError

_SCRIPT = os.path.join(os.path.dirname(os.path.abspath(__file__)), "worker_main.py")
# Terminals and schedulers send these to a whole job, and the solver may answer by closing.
_JOB_SIGNALS = (
    signal.SIGHUP,
    signal.SIGINT,
    signal.SIGQUIT,
    signal.SIGTERM,
    signal.SIGUSR1,
    signal.SIGUSR2,
    signal.SIGXCPU,
)
_DECORATION = re.compile(r"\x1b\[[0-9;]*m|\[\w{3} \w{3} [ \d:]+\]")


class WorkerError(StorageError):
    """The worker has ended or does not answer. The message is its cause, not yet a sentence."""


class Worker:
    """A child process that ends when `stop` is called, or when this process does."""

    def __init__(self, task: str, directory: str, timeout: float | None = None) -> None:
        self._owner = os.getpid()
        command = [sys.executable, "-I", "-S", _SCRIPT, find_library(), str(self._owner)]
        # Preloaded libraries, launchers' variables and ADIOS2's own settings are for the host. The
        # interpreter may need the search path, and the wheel's RPATH takes precedence over it.
        environment = {k: v for k, v in os.environ.items() if k == "LD_LIBRARY_PATH"}
        environment["HOME"] = os.devnull  # ADIOS2 crashes without one, and reads settings from it
        self._socket, theirs = socket.socketpair()
        self._socket.settimeout(timeout)
        theirs.settimeout(None)
        self._unread = b""
        # The child inherits the mask, so it is safe from its first instruction.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _JOB_SIGNALS)
        try:
            self._process = subprocess.Popen(
                [*command, task, directory],
                stdin=theirs.fileno(),
                stdout=theirs.fileno(),
                stderr=theirs.fileno(),
                env=environment,
                start_new_session=True,
            )
        except OSError as error:
            self._socket.close()
            raise WorkerError(f"the worker {command[0]!r} cannot start: {error.strerror}") from None
        finally:
            theirs.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def request(self, verb: bytes, *chunks: bytes) -> None:
        """Returns once the worker has done it."""
        with suppress(ConnectionError):  # the reply will say why
            for chunk in (verb + sum(map(len, chunks)).to_bytes(8, "little"), *chunks):
                self._socket.sendall(chunk, socket.MSG_NOSIGNAL)  # SIGPIPE would kill a C host
        self.reply()

    def reply(self) -> bytes:
        while b"\0" not in self._unread:
            try:
                chunk = self._socket.recv(4096)
            except ConnectionError:
                chunk = b""
            except TimeoutError:
                raise WorkerError("the ADIOS2 worker does not answer") from None
            if not chunk:
                raise self._ended()
            self._unread += chunk
        answer, _, self._unread = self._unread.partition(b"\0")
        return answer

    def check_alive(self) -> None:
        if self._process.poll() is not None:
            self.reply()

    def stop(self, patience: float = 5.0) -> None:
        """Hangs up, and gives the worker `patience` seconds to close its files."""
        if os.getpid() == self._owner:  # a forked child must leave its parent's worker alone
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_WR)
                self._socket.settimeout(patience)
                while self._socket.recv(4096):
                    pass
            self._process.kill()
            self._process.wait()
        self._socket.close()

    def _ended(self) -> WorkerError:
        status = self._process.wait()  # 0 where the host ignores SIGCHLD
        said = " ".join(_DECORATION.sub("", self._unread.decode(errors="replace")).split())
        how = f"was killed by signal {-status}" if status < 0 else "stopped"
        return WorkerError(f"the ADIOS2 worker {how}" + (f" ({said[-500:]})" if said else ""))


def find_library() -> str:
    """ADIOS2's C library: inside the wheel, or in the prefix that its Python package is under."""
    spec = importlib.util.find_spec("adios2")  # finds without importing
    if spec is not None and spec.origin is not None:
        directory = os.path.dirname(spec.origin)
        for _ in range(4):
            for pattern in ("libadios2_c.so*", "libadios2_c.*dylib"):
                if names := glob.glob(pattern, root_dir=directory):
                    return os.path.join(directory, min(names))
            directory = os.path.dirname(directory)
    raise MissingDependencyError(
        f"ADIOS2's C library was not found. Install it with: {sys.executable} -m pip install adios2"
    )
