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
        self._caught: dict[int, tuple[float, Any]] = {}
        if threading.current_thread() is threading.main_thread():  # no other runs handlers
            for number in _SIGNALS:
                if callable(handler := _signal.getsignal(number)):
                    self._handlers[number] = handler
                    _signal.signal(number, self._catch)

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            _signal.signal(number, handler)
        handlers = self._handlers  # one of them may call the writer, and so enter again
        for number, (_when, frame) in self._caught.items():
            handlers[number](number, frame)

    def _catch(self, number: int, frame: Any) -> None:
        first, _ = self._caught.setdefault(number, (time.monotonic(), frame))
        if time.monotonic() - first > _INSISTENCE:
            del self._caught[number]
            self._handlers[number](number, frame)
