"""Keeping Ctrl-C, and a Python handler for SIGTERM, out of code that must not stop halfway."""

import signal
import threading
from typing import Any

# The public wrappers convert each handler to an enum, which takes twenty times as long as the call.
_signal: Any = getattr(signal, "_signal", signal)


class Deferred:
    """Handlers that are written in Python run on leaving the block, not within it."""

    def __enter__(self) -> None:
        self._handlers: dict[int, Any] = {}
        self._caught: list[tuple[int, Any]] = []
        if threading.current_thread() is threading.main_thread():  # no other runs handlers
            for number in (signal.SIGINT, signal.SIGTERM):
                if callable(_signal.getsignal(number)):
                    self._handlers[number] = _signal.signal(number, self._catch)

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            _signal.signal(number, handler)
        for number, frame in self._caught:
            self._handlers[number](number, frame)

    def _catch(self, number: int, frame: Any) -> None:
        self._caught.append((number, frame))
