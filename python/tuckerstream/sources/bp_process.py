"""BP files are read in a process of their own, since ADIOS2 crashes on some damaged ones.

One process serves all files, and ends with its parent. Calls and answers are pickled.
"""

import atexit
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

from ..errors import Error, InputError
from .bp import BpReader
from .model import Array, Piece, Report

_MAIN = f"from {__name__} import serve; serve()"


class IsolatedBpReader:
    """A `BpReader` in the other process, which opens the file whenever it needs to."""

    def __init__(self, path: Path) -> None:
        self._paths = path, path.absolute()

    def pieces(self, report: Report) -> list[Piece]:
        pieces: list[Piece]
        pieces, messages = _SERVER.call(self._paths, "pieces")
        for message in messages:
            report(*message)
        return pieces

    def read(self, key: Any, index: tuple[slice, ...]) -> Array:
        values: Array = _SERVER.call(self._paths, "read", key, index)
        return values

    def close(self) -> None:
        if _SERVER.is_running:
            try:
                _SERVER.call(self._paths, "close")
            except (InputError, RuntimeError):  # it has ended, which closes the file as well
                return


class _BpServer:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._child: subprocess.Popen[bytes] | None = None
        atexit.register(self._stop)
        os.register_at_fork(after_in_child=self._disown)

    @property
    def is_running(self) -> bool:
        return self._child is not None

    def call(self, *request: Any) -> Any:
        """After any failure the process is replaced, as ADIOS2 is then not to be trusted."""
        with self._lock:
            try:
                answer = self._exchange(request)
                if isinstance(answer, Exception):
                    raise answer
            except BaseException:
                self._stop()
                raise
            return answer

    def _exchange(self, request: tuple[Any, ...]) -> Any:
        child = self._child or self._start()
        try:
            self._socket.sendall(pickle.dumps(request))
            return pickle.load(self._answers)
        except (EOFError, ConnectionError, pickle.UnpicklingError):
            code = child.wait()
            cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
            raise InputError(
                f"{request[0][0]} cannot be read as BP: ADIOS2 crashed on it ({cause}). It is "
                "damaged, or of a kind that this ADIOS2 cannot read, such as a 32-bit machine's."
            ) from None

    def _start(self) -> subprocess.Popen[bytes]:
        self._socket, theirs = socket.socketpair()
        self._answers = self._socket.makefile("rb")
        with theirs:
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-c", _MAIN],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
                start_new_session=True,  # Ctrl-C is for the parent
            )
        return self._child

    def _stop(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            child.kill()
            child.wait()
            self._answers.close()
            self._socket.close()

    def _disown(self) -> None:
        self._lock, self._child = threading.Lock(), None


_SERVER = _BpServer()


def serve() -> None:
    """The other process. Its standard input is a socket to the parent."""
    readers: dict[tuple[Path, Path], BpReader] = {}

    def answer(paths: tuple[Path, Path], method: str, *arguments: Any) -> Any:
        if method == "close":
            return readers.pop(paths).close() if paths in readers else None
        if paths not in readers:
            readers[paths] = BpReader(*paths)
        if method == "read":
            return readers[paths].read(*arguments)
        messages: list[tuple[str, str]] = []
        return readers[paths].pieces(lambda *message: messages.append(message)), messages

    with socket.socket(fileno=0).makefile("rwb") as parent:
        while parent.peek(1):
            try:
                result = answer(*pickle.load(parent))
            except (Error, PermissionError) as error:
                result = error
            except Exception as error:  # damage surfaces as any kind, even as a lack of memory
                result = RuntimeError(getattr(error, "strerror", None) or str(error) or repr(error))
            pickle.dump(result, parent, pickle.HIGHEST_PROTOCOL)
            parent.flush()
    os._exit(0)  # ADIOS2's destructors may hang or abort
