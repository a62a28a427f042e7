"""Commands end properly on any signal that would end them."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import tuckerstream as ts
from support.bound import assert_within
from support.commands import command
from support.streams import waves
from tuckerstream.cli import info
from tuckerstream.cli.progress import Progress

T = waves(12)
NAMES = "HUP INT QUIT ABRT USR1 USR2 ALRM TERM XCPU VTALRM PROF IO PWR RTMIN"
ENDING = [signal.Signals[f"SIG{name}"] for name in NAMES.split()] + [signal.SIGRTMIN + 3]


@pytest.fixture(autouse=True)
def default_handlers():
    """A suite that was started in the background, or under nohup, ignores some signals."""
    before = {number: signal.signal(number, signal.SIG_DFL) for number in ENDING}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.fixture
def archive(tmp_path):
    with ts.Writer(tmp_path / "run.bp", tolerance=1e-3) as writer:
        for step in T:
            writer.push({"T": step})
    return tmp_path / "run.bp"


@pytest.mark.parametrize("number", ENDING)
def test_the_exit_code_tells_the_signal_and_the_handlers_are_put_back(monkeypatch, number):
    monkeypatch.setattr(info, "run", lambda args: signal.raise_signal(number))
    said = command("info", "run.bp", code=128 + number).err
    assert ("interrupted" if number == signal.SIGINT else "stopped by SIG") in said
    assert {signal.getsignal(each) for each in ENDING} == {signal.SIG_DFL}


def test_an_ignored_signal_stays_ignored(monkeypatch):
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    monkeypatch.setattr(info, "run", lambda args: signal.raise_signal(signal.SIGHUP) or 0)
    assert command("info", "run.bp").err == ""


def test_further_signals_do_not_break_into_the_cleaning_up(monkeypatch):
    def run(args):
        try:
            signal.raise_signal(signal.SIGUSR1)
        finally:
            signal.raise_signal(signal.SIGUSR1)
            signal.raise_signal(signal.SIGTERM)
            print("clean")

    monkeypatch.setattr(info, "run", run)
    assert command("info", "run.bp", code=128 + signal.SIGUSR1).out == "clean\n"


@pytest.mark.parametrize("output", ["out.bp", "out.nc", "out.h5", "out.npy"])
def test_decompress_leaves_nothing_behind(monkeypatch, archive, output):
    monkeypatch.setattr(Progress, "advance", lambda *_: signal.raise_signal(signal.SIGTERM))
    command("decompress", archive, archive.parent / output, code=143)
    assert os.listdir(archive.parent) == ["run.bp"]


def test_compress_keeps_its_steps_when_the_whole_job_is_signalled(tmp_path):
    np.save(tmp_path / "T.npy", T)
    script = """
import os, signal, sys
from tuckerstream import Writer, cli

def push(self, *args, original=Writer.push, **keywords):
    original(self, *args, **keywords)
    if self.stats().steps == 5:
        os.killpg(0, signal.SIGTERM)

Writer.push = push
sys.exit(cli.main("compress T.npy run.bp --tolerance 1e-3".split()))
"""
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        start_new_session=True,
    )
    assert done.returncode == 143, done.stderr
    assert "it ends after 5 steps" in done.stderr
    with ts.open(tmp_path / "run.bp") as stored:
        assert_within(T[:5], stored["T"][:], 1e-3)
