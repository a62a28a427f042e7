"""A signal handler that runs at a chosen bytecode of the calling thread."""

import contextlib
import gc
import sys


class Alarm(Exception):
    """What a batch job's handler raises."""


def _raise_alarm():
    raise Alarm


@contextlib.contextmanager
def interrupted_at(moment, handler=_raise_alarm):
    """Run `handler` before bytecode number `moment` of the functions that the block calls.

    Yields a list that says whether it has run. Python looks for signals before only some bytecodes,
    and never while it leaves a `with` block, so this is harsher than a real signal.
    """
    ran = []

    def trace(frame, event, _):
        nonlocal moment
        if frame.f_globals["__name__"] in ("contextlib", __name__):
            return None
        frame.f_trace_opcodes = True
        if event == "opcode":
            moment -= 1
            if moment == -1:
                ran.append(True)
                handler()
        return trace

    before = sys.gettrace()
    gc.disable()  # Python drops what is raised in a collector's callback, such as Hypothesis's
    sys.settrace(trace)
    try:
        yield ran
    finally:
        sys.settrace(before)
        gc.enable()
