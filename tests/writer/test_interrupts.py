"""Wherever a host's signal handler runs, and whatever it does, the ended steps are kept."""

import contextlib
import itertools
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import tuckerstream as ts
from support.bound import assert_within
from support.interrupts import Alarm, interrupted_at
from support.waves import waves
from tuckerstream.store import PartWriter
from tuckerstream.writer import interrupts

STEPS = waves(16, (48, 50))


def ever_later():
    """Each of the first bytecodes, and then a sample that thins out."""
    return (n + n * n // 600 for n in itertools.count())


def assert_kept(path, count):
    archive = ts.open(path)
    assert len(archive.times) == count
    assert_within(STEPS[np.arange(count) % 16], archive["T"][:], 1e-3)


@contextlib.contextmanager
def handling(number, handler):
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


def alarm(*_):
    raise Alarm


@pytest.mark.parametrize("call", ["put", "end_step", "push"])
def test_a_handler_may_raise_between_any_two_bytecodes(path, call):
    with ts.Writer(path, tolerance=1e-3, flush_seconds=None) as w:
        for count, moment in enumerate(ever_later(), 1):
            step = STEPS[(count - 1) % 16]
            if call == "end_step":
                w.put("T", step)
            arguments = {"put": ("T", step), "end_step": (), "push": ({"T": step},)}[call]
            with contextlib.suppress(Alarm), interrupted_at(moment) as ran:
                getattr(w, call)(*arguments)
                assert not ran, "the handler's exception was swallowed"
            if w.stats().steps < count:
                with contextlib.suppress(ts.InputError):  # it may be in the open step already
                    w.put("T", step)
                w.end_step()
            if not ran:
                break
    assert count > 50
    assert_kept(path, count)


@pytest.mark.parametrize("call", ["put", "end_step"])
def test_a_handler_may_flush_within_a_call(path, call):
    with ts.Writer(path, tolerance=1e-3, flush_seconds=None) as w:
        for count, moment in enumerate((3 * n * n for n in itertools.count()), 1):
            with interrupted_at(moment if call == "put" else -1, w.flush) as in_put:
                w.put("T", STEPS[(count - 1) % 16])
            with interrupted_at(moment if call == "end_step" else -1, w.flush) as in_end_step:
                w.end_step()
            if not (in_put or in_end_step):
                break
            assert len(ts.open(path).times) >= count - 1
    assert_kept(path, count)


@pytest.mark.parametrize("moment", [30, 200, 800])
def test_a_handler_may_close_within_a_put(path, moment):
    w = ts.Writer(path, tolerance=1e-3)
    for step in STEPS[:5]:
        w.push({"T": step})
    with pytest.raises(ts.InputError, match="is closed"):
        with interrupted_at(moment, w.close):
            w.put("T", STEPS[5])
        w.end_step()
    assert_kept(path, 5)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGUSR1, signal.SIGRTMIN])
def test_a_real_signal_waits_for_close_to_finish(path, monkeypatch, number):
    close = PartWriter.close

    def signalled(*arguments):
        os.kill(os.getpid(), number)
        return close(*arguments)

    monkeypatch.setattr(PartWriter, "close", signalled)
    with handling(number, alarm), pytest.raises(Alarm), ts.Writer(path, tolerance=1e-3) as w:
        for step in STEPS:
            w.push({"T": step})
    assert_kept(path, 16)


def test_a_signal_that_insists_ends_the_wait_for_a_hung_disk(path, monkeypatch):
    moving, commit = threading.Event(), PartWriter.commit

    def hung(*arguments):
        for sent in range(2):
            os.kill(os.getpid(), signal.SIGUSR1)
            while len(came) <= sent:
                time.sleep(0.01)
            time.sleep(0.2)
        moving.wait(60)
        return commit(*arguments)

    came = []
    monkeypatch.setattr(interrupts, "_INSISTENCE", 0)
    handler = handling(signal.SIGUSR1, lambda *_: alarm(came.append(True)))
    with handler, ts.Writer(path, tolerance=1e-3) as w:
        w.push({"T": STEPS[0]})
        monkeypatch.setattr(PartWriter, "commit", hung)
        with pytest.raises(Alarm):
            w.flush()
        assert not len(ts.open(path).times)
        monkeypatch.undo()
        moving.set()
        w.put("T", STEPS[1])
        w.end_step()
    assert_kept(path, 2)


def test_a_native_handler_stays_in_place(path):
    program = """if True:
        import faulthandler, signal, sys, tuckerstream as ts
        signal.signal(signal.SIGINT, signal.default_int_handler)
        faulthandler.register(signal.SIGINT)
        with ts.Writer(sys.argv[1], tolerance=1e-3) as w:
            w.push({"T": [1.0, 2.0]})
        signal.raise_signal(signal.SIGINT)
    """
    done = subprocess.run([sys.executable, "-c", program, path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "most recent call first" in done.stderr
