"""One rank's patches of one field, from step to step.

A window holds copies, since only at its end is it known how long each brick lives.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from ..codec.policy import Effort, Policy
from ..store.records import FieldRecord
from ..track import Memory, SharedChoice
from .coder import ROOM_PER_STACK, EncodedPatches, PatchStep, WindowCoder

# Steps in a window. While the mesh stands still no brick is filler, so a window is twice as long.
_STEPS = 32


class PatchWindow(NamedTuple):
    steps: list[int]
    held: list[PatchStep]

    @property
    def nbytes(self) -> int:
        return sum(step.nbytes for step in self.held)

    @property
    def step_numbers(self) -> int:
        return max(step.variables[0].size for step in self.held)


class PatchStream:
    """`Streams` uses it as it does a `BlockStream`, whose methods these are."""

    def __init__(self, field: FieldRecord, policy: Policy, threads: int) -> None:
        self.memory = Memory()
        self.policy = policy
        self._field, self._threads = field, threads
        self._choices: list[
            SharedChoice
        ] = []  # for each variable. Only its jobs, in order, use them
        self._staged: PatchStep | None = None
        self._window = PatchWindow([], [])
        self._provisional: list[Any] = []
        self._flushed = 0  # steps of the open window that are in `_provisional`

    @property
    def free(self) -> int:
        """The own bytes that are left once the open window has taken its next step."""
        held = self._window.held
        return self.memory.own - (self._window.nbytes + held[-1].nbytes if held else 0)

    def claim(self, window: PatchWindow) -> int:
        """The own bytes that an ended window takes until it is encoded."""
        work = min(self._room(window), ROOM_PER_STACK * window.nbytes)
        return window.nbytes + max(0, work - self.memory.shared)

    def stage(self, step: PatchStep) -> None:
        self._staged = step

    def discard(self) -> None:
        self._staged = None

    def commit(self, step: int) -> list[PatchWindow]:
        """Take the staged step, and return the window if that ends it."""
        assert self._staged is not None
        window, latest, self._staged = self._window, self._staged, None
        window.steps.append(step)
        window.held.append(latest)
        size = max(latest.nbytes, window.nbytes // len(window.steps), 1)
        fit = self.memory.steps(size, size)
        is_still = all(held.table is latest.table for held in window.held)
        longest = 2 * _STEPS if is_still and fit >= 2 * _STEPS else _STEPS
        return self.finish() if len(window.steps) >= min(fit, longest) else []

    def finish(self) -> list[PatchWindow]:
        window, self._window = self._window, PatchWindow([], [])
        self._provisional, self._flushed = [], 0
        return [window] if window.steps else []

    def provisional(self, submit: Callable[[PatchWindow], Any]) -> list[Any]:
        """Submit the steps since the last flush. Returns the jobs for all of the open window."""
        steps, held = (whole[self._flushed :] for whole in self._window)
        if steps:
            self._provisional.append(submit(PatchWindow(steps, held)))  # type: ignore[arg-type]
            self._flushed += len(steps)
        return self._provisional[:]

    def encoder(self, window: PatchWindow, effort: Effort | None) -> Callable[[], EncodedPatches]:
        """The job of encoding a window, which is safe on any thread."""
        policy = self.policy if effort is None else replace(self.policy, effort=effort)
        room = self._room(window)
        choices = [SharedChoice() for _ in window.held[0].variables]
        if policy.effort > Effort.HURRIED:  # a hurried choice is no guide for other windows
            choices = self._choices = self._choices or choices
        field, threads = self._field, self._threads
        return lambda: WindowCoder(field, window.held, room, policy, threads).encode(choices)

    def _room(self, window: PatchWindow) -> int:
        return max(self.memory.room(window.nbytes + window.held[-1].nbytes), 0)
