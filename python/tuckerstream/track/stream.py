"""One block of one field: its open window, and where that ends.

A step is staged while the solver's buffer is borrowed, and then committed or discarded. Staging
changes nothing else, so a refused step leaves no trace.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..bound import Bound
from ..codec.policy import Effort, Policy
from .history import SharedChoice
from .memory import Memory
from .windows import EncodedWindow, ExactWindow, Window

_MERGED = 8  # provisional segments that become one
_CHEAP_MERGE = 1 << 16  # numbers
_MOST_PROVISIONAL = 64  # segments of one window, beyond which any are merged


class StreamSpec(NamedTuple):
    """What a stream is made for."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    bound: Bound
    missing: float | None = None
    policy: Policy = Policy()
    threads: int = 1
    shared: SharedChoice | None = None


class Staged(NamedTuple):
    window: Window  # the open one, or a new one
    held: Any


class _Provisional(NamedTuple):
    job: Any
    steps: int


class BlockStream:
    """The open window, the step that is staged for it, and the segments that flushes gave it."""

    def __init__(self, policy: Policy) -> None:
        self.memory = Memory()
        self.policy = policy
        self._window: Window | None = None
        self._staged: Staged | None = None
        self._provisional: list[_Provisional] = []

    @property
    def free(self) -> int:
        """The own bytes that are left once the open window has taken its next step."""
        window = self._window
        if window is None:
            return self.memory.own
        return self.memory.own - window.nbytes - window.nbytes // len(window.steps)

    def claim(self, window: Window) -> int:
        """The own bytes that an ended window takes until it is encoded."""
        return window.nbytes + max(0, window.work(self.memory) - self.memory.shared)

    def discard(self) -> None:
        self._staged = None

    def commit(self, step: int) -> list[Window]:
        """Take the staged step, and return the windows that have ended."""
        assert self._staged is not None
        window, held = self._staged
        self._staged = None
        ended = self.finish() if self._window is not window else []
        window.add(step, held)
        self._window = window
        if len(window.steps) >= window.capacity(self.memory):
            ended += self._filled()
        return ended

    def finish(self) -> list[Window]:
        """End the open window, if there is one."""
        window, self._window, self._provisional = self._window, None, []
        return [window] if window else []

    def encoder(self, window: Window, effort: Effort | None = None) -> Callable[[], EncodedWindow]:
        """The job of encoding a window, which is safe on any thread."""
        held = window.nbytes + window.nbytes // len(window.steps)
        if self._window and self._window.steps[0] > window.steps[-1]:
            held += self._window.nbytes
        room = self.memory.room(held)
        policy = replace(self.policy, room=room)
        policy = policy if effort is None else replace(policy, effort=effort)
        return lambda: window.encode(policy)

    def provisional(self, submit: Callable[[Window], Any]) -> list[Any]:
        """What `submit` made of parts of the open window, which hold each of its steps once.

        They are kept, so that a flush takes time for its new steps alone. The final segment is
        encoded from the window itself, and replaces them all.
        """
        window, kept = self._window, self._provisional
        count = len(window.steps) - sum(part.steps for part in kept) if window else 0
        if window and count:
            while len(kept) >= _MERGED - 1 and kept[1 - _MERGED].steps < _MERGED * count:
                merged = count + sum(part.steps for part in kept[1 - _MERGED :])
                if merged * window.step_numbers > _CHEAP_MERGE and len(kept) < _MOST_PROVISIONAL:
                    break
                count, kept = merged, kept[: 1 - _MERGED]
            job = submit(window.snapshot(len(window.steps) - count))
            self._provisional = [*kept, _Provisional(job, count)]
        return [part.job for part in self._provisional]

    def _filled(self) -> list[Window]:
        """The windows that end when the open one is full."""
        return self.finish()

    def _stage_exact(self, values: NDArray[Any]) -> None:
        window = self._window
        if not isinstance(window, ExactWindow) or window.shape != values.shape:
            window = ExactWindow(values.shape)
        self._staged = Staged(window, np.array(values, values.dtype.newbyteorder("="), order="C"))


class ExactStream(BlockStream):
    def stage(self, values: NDArray[Any]) -> None:
        self._stage_exact(values)
