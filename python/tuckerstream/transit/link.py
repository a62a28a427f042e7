"""This rank's receiver, seen from `stage`: starting it, asking it for steps and ending it."""

import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from typing import Any

from .complaints import Complaints
from .messages import End, Fetch, Opened, Opening, Share, Skip, Step, StreamSource
from .slots import Slot
from .watch import announcement

_RETRY_SECONDS = 5.0
_CLOSE_SECONDS = 2.0


class Link:
    """Until the stream is open, a failed receiver is replaced: the contact file may be stale."""

    def __init__(self, source: StreamSource) -> None:
        self.first: int | None = None  # the first step that it can get, once the stream is open
        self.step: Step | None = None  # the one that was asked for, once it has come
        self.end: End | None = None
        self.refusal: str | None = None  # why the latest attempt to open the stream failed
        self._source = source
        self._slots = [Slot(os.memfd_create("tuckerstream-step")) for _ in range(2)]
        self._filling = 0
        self._stopping = False
        self._complaints = Complaints()
        self._start()

    def wait(self, seconds: float) -> None:
        """Take in the receiver's next message, if one comes in that time."""
        if self.step is not None or self.end is not None:
            return
        message = None
        if self._retry_at is not None:
            time.sleep(seconds)
        elif self._connection.poll(seconds):
            message = self._receive()
        cause = self._complaints.hopeless()
        if cause is not None and not isinstance(message, Step):
            self.end = End(cause)
            self._process.kill()  # it would wait for ever, and the solver for it
        elif message is not None:
            self._take(message)
        elif self.first is None and not self._stopping:
            self._retry()

    def request(self, share: Share) -> None:
        """Ask for the next step. It overwrites the one before the last."""
        self._filling = 1 - self._filling
        self._send(Fetch(self._filling, share))

    def skip(self, before: int) -> None:
        self._send(Skip(before))

    def stop(self) -> None:
        """Ask the receiver to leave the stream, once it has delivered a step that is under way."""
        if not self._stopping:
            self._stopping = True
            self._send(None)

    def close(self) -> None:
        self.stop()
        if self.first is not None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_CLOSE_SECONDS)
        self._kill()
        self._complaints.close()
        for slot in self._slots:
            os.close(slot.descriptor)

    def _start(self) -> None:
        self._retry_at: float | None = None
        self._announcement: tuple[int, int] | None = None
        self._connection, theirs = multiprocessing.Pipe()
        descriptors = [theirs.fileno(), *(slot.descriptor for slot in self._slots)]
        command = [sys.executable, "-P", "-m", f"{__package__}.receiver", str(os.getpid())]
        # It inherits the mask. A scheduler signals every process of a job, and we answer for both.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        try:
            self._process = subprocess.Popen(
                [*command, *map(str, descriptors)],
                stdin=subprocess.DEVNULL,
                stderr=self._complaints.inlet,
                pass_fds=descriptors,
                env={"HOME": os.devnull, **os.environ},  # ADIOS2 crashes without one
            )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            theirs.close()
        self._send(self._source)

    def _retry(self) -> None:
        """Replace a receiver that has failed, or may be waiting on an earlier run's address."""
        now = announcement(self._source)
        renewed = None not in (now, self._announcement) and now != self._announcement
        if self._retry_at is None:
            restart = renewed and self._source.engine == "SST"
        else:
            restart = renewed or time.monotonic() > self._retry_at
        if restart:
            self._kill()
            self._start()

    def _receive(self) -> Any:
        try:
            return self._slots[self._filling].loads(self._connection.recv_bytes())
        except (EOFError, OSError):
            status = self._process.wait()
            how = f"was killed by signal {-status}" if status < 0 else f"exited with {status}"
            return End(f"the process that reads it {how}")

    def _take(self, message: Opening | Opened | Step | End) -> None:
        if isinstance(message, Opening):
            self._announcement = message.announcement
        elif isinstance(message, Opened):
            self.first = message.first
        elif isinstance(message, Step):
            self.step = message
        elif self.first is not None or self._announcement is None:  # or it could not even start
            self.end = message
        else:
            self.refusal = message.fault
            self._retry_at = time.monotonic() + _RETRY_SECONDS

    def _send(self, message: object) -> None:
        with contextlib.suppress(OSError):  # `wait` will find out why
            self._connection.send(message)

    def _kill(self) -> None:
        self._process.kill()
        self._process.wait()
        self._connection.close()
