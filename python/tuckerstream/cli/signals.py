"""Ending a command properly on a signal, such as a batch system's warning of its time limit."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator

_NOT_ENDING = {
    *(signal.SIGCHLD, signal.SIGCONT, signal.SIGURG, signal.SIGWINCH),
    *(signal.SIGSTOP, signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU),
}
# A handler that returns from a fault meets the same instruction again.
_FAULTS = {signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGSEGV}
_ENDING = signal.valid_signals() - _NOT_ENDING - _FAULTS - {signal.SIGKILL}
_ECHO_SECONDS = 1.0  # launchers pass on a signal that has already reached the whole job


class Signalled(KeyboardInterrupt):
    """Unwinds a command as Ctrl-C does."""

    def __init__(self, number: int) -> None:
        super().__init__("interrupted" if number == signal.SIGINT else f"stopped by {name(number)}")
        self.number = number


def name(number: int) -> str:
    if signal.SIGRTMIN < number < signal.SIGRTMAX:
        return f"SIGRTMIN+{number - signal.SIGRTMIN}"
    return signal.Signals(number).name


def exit_code(number: int) -> int:
    """As a shell reports a process that the signal has ended."""
    return 128 + number


class _Raiser:
    """Raises `Signalled`. Only a repeated Ctrl-C breaks into the cleaning up that follows."""

    def __init__(self) -> None:
        self._raised_at: float | None = None

    def __call__(self, number: int, frame: object) -> None:
        # Python drops an exception that is raised in a finaliser, and then nothing is unwinding.
        if self._raised_at is not None and sys.exception() is not None:
            insists = number == signal.SIGINT and time.monotonic() - self._raised_at > _ECHO_SECONDS
            if not insists:
                return
        self._raised_at = time.monotonic()
        raise Signalled(number)


def raising() -> contextlib.AbstractContextManager[None]:
    """Within it, a signal that would end the process raises `Signalled`.

    Those that are ignored, as under nohup, or that have a handler are left as they are.
    """
    fatal = (signal.SIG_DFL, signal.default_int_handler)
    return _handling([n for n in _ENDING if signal.getsignal(n) in fatal], _Raiser())


@contextlib.contextmanager
def noting() -> Iterator[Callable[[], int]]:
    """Within `raising`, for a command that stops between steps: gives the first signal, or 0.

    SIGINT is noted even if it was ignored, as it is in whatever a script starts with `&`.
    """
    caught: list[int] = []
    numbers = {n for n in _ENDING if isinstance(signal.getsignal(n), _Raiser)}
    with _handling(numbers | {signal.SIGINT, signal.SIGTERM}, lambda n, _: caught.append(n)):
        yield lambda: caught[0] if caught else 0


@contextlib.contextmanager
def _handling(numbers: Iterable[int], handler: Callable[[int, object], None]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():  # no other may set handlers
            for number in numbers:
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield
