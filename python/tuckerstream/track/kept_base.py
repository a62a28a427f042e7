"""What the streams that wrap another share: they hold something of their own for each step."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..codec.policy import Effort, Policy
from . import EncodedWindow, Memory, StreamSpec, lossy_stream


class KeptWindow(NamedTuple):
    base: Any  # the wrapped stream's window
    held: list[Any]
    nbytes: int

    @property
    def steps(self) -> list[int]:
        return self.base.steps

    @property
    def step_numbers(self) -> int:
        return self.base.step_numbers


class WrappingStream:
    """Its windows end where those of its base do, and the base gets the memory that it leaves."""

    def __init__(self, base: StreamSpec, step_bytes: int, step_work: int = 0) -> None:
        self._base = lossy_stream(base)
        self._step_bytes = step_bytes  # that are held here
        self._step_work = step_work  # bytes for each step, while the base is decoded
        self._held: dict[int, Any] = {}  # for the open window, by step
        self._staged: Any = None
        self.memory = self._base.memory

    @property
    def policy(self) -> Policy:
        return self._base.policy

    @property
    def memory(self) -> Memory:
        return self._memory

    @memory.setter
    def memory(self, memory: Memory) -> None:
        self._memory = memory
        self._leave_memory(len(self._held))

    @property
    def free(self) -> int:
        return self._base.free

    def claim(self, window: KeptWindow) -> int:
        work = max(len(window.held) * self._step_work - self._memory.shared, 0)
        return window.nbytes + work + self._base.claim(window.base)

    def discard(self) -> None:
        self._staged = None
        self._base.discard()

    def commit(self, step: int) -> list[KeptWindow]:
        self._held[step], self._staged = self._staged, None
        self._leave_memory(len(self._held))
        return self._ended(self._base.commit(step))

    def finish(self) -> list[KeptWindow]:
        return self._ended(self._base.finish())

    def provisional(self, submit: Callable[[KeptWindow], Any]) -> list[Any]:
        return self._base.provisional(lambda part: submit(self._window(part, self._held.get)))

    def encoder(
        self, window: KeptWindow, effort: Effort | None = None
    ) -> Callable[[], EncodedWindow]:
        """The job of encoding a window, which is safe on any thread."""
        self._leave_memory(len(window.held))
        encode_base = self._base.encoder(window.base, effort)
        self._leave_memory(len(self._held))
        return lambda: self._wrap(encode_base(), window.held)

    def _wrap(self, base: EncodedWindow, held: list[Any]) -> EncodedWindow:
        raise NotImplementedError

    def _ended(self, windows: list[Any]) -> list[KeptWindow]:
        ended = [self._window(window, self._held.pop) for window in windows]
        self._leave_memory(len(self._held))
        return ended

    def _window(self, base: Any, held: Callable[[int], Any]) -> KeptWindow:
        return KeptWindow(base, list(map(held, base.steps)), len(base.steps) * self._step_bytes)

    def _leave_memory(self, steps: int) -> None:
        """Give the base what is left by so many steps, by the next, and by a scratch copy of it."""
        left = self._memory.less((steps + 2) * self._step_bytes, steps * self._step_work)
        self._base.memory = left._replace(own=max(left.own, 0))
