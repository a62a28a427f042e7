"""Keeping Ctrl-C, and a Python handler for SIGTERM, out of code that must not stop halfway."""

import signal
import threading
import time
from typing import Any

# The public wrappers convert each handler to an enum, which takes twenty times as long as the call.
_signal: Any = getattr(signal, "_signal", signal)
_SIGNALS = (int(signal.SIGINT), int(signal.SIGTERM))
_INSISTENCE = 1.0  # seconds after which a further signal is no longer an echo of the first


class Deferred:
    """Handlers that are written in Python run on leaving the block, not within it.

    A signal that comes again gets through, so that a hung disk cannot hold the user hostage.
    """

    def __enter__(self) -> None:
        self._handlers: dict[int, Any] = {}
        self._caught: dict[int, float] = {}
        if threading.current_thread() is threading.main_thread():  # no other runs handlers
            for number in _SIGNALS:
                if callable(handler := _signal.getsignal(number)):
                    self._handlers[number] = handler
                    _signal.signal(number, self._catch)

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            _signal.signal(number, handler)
        for number in self._caught:
            signal.raise_signal(number)

    def _catch(self, number: int, frame: Any) -> None:
        if time.monotonic() - self._caught.setdefault(number, time.monotonic()) > _INSISTENCE:
            del self._caught[number]
            self._handlers[number](number, frame)
