"""On NFS, any call may fail with ESTALE after another node has replaced a file."""

import errno
import itertools
import os

import pytest

import tuckerstream as ts
from support import archives
from tuckerstream.store import folder

CALLS = ("open", "fstat", "pread", "stat", "listdir")


def stale():
    return OSError(errno.ESTALE, os.strerror(errno.ESTALE))


def fail_at(patch, moments, meanwhile=lambda: None):
    """Makes those of the reader's calls fail. Returns a counter of them all."""
    counter = itertools.count()

    def failing(call):
        def wrapper(*arguments, **keywords):
            if next(counter) in moments:
                meanwhile()
                raise stale()
            return call(*arguments, **keywords)

        return wrapper

    class System:
        def __getattr__(self, name):
            return failing(getattr(os, name)) if name in CALLS else getattr(os, name)

    patch.setattr(folder, "os", System())
    patch.setattr(folder, "_STALE_PAUSES", (0,) * len(folder._STALE_PAUSES))
    return counter


def test_each_call_is_tried_again(tmp_path, monkeypatch):
    path = archives.write(tmp_path / "run.bp", 2)
    with ts.Writer(path, tolerance=archives.TOLERANCE, mode="append") as writer:
        archives.push(writer, 4)
        writer.flush()
        descriptors = len(os.listdir("/proc/self/fd"))
        for moment in itertools.count():
            counter = fail_at(monkeypatch, range(moment, moment + 3))
            archives.assert_holds(ts.open(path), [0] * 4)
            if next(counter) <= moment:
                break
        assert moment > 40 and len(os.listdir("/proc/self/fd")) == descriptors


def test_a_reader_sees_one_commit_or_the_next(tmp_path, monkeypatch):
    with ts.Writer(tmp_path / "run.bp", tolerance=archives.TOLERANCE) as writer:

        def commit():
            archives.push(writer, writer.stats().steps + 1)
            writer.flush()

        commit()
        for moment in range(25):
            before = writer.stats().steps
            fail_at(monkeypatch, {moment}, commit)
            archive = ts.open(tmp_path / "run.bp")
            assert len(archive.times) in (before, before + 1)
            archives.assert_holds(archive, [0] * len(archive.times))


def test_a_handle_that_stays_stale_is_an_error_and_not_damage(tmp_path, monkeypatch):
    field = ts.open(archives.write(tmp_path / "run.bp", 2))["T"]
    fail_at(monkeypatch, range(1 << 30))
    for use in (lambda: field[0], lambda: ts.open(tmp_path / "run.bp")):
        with pytest.raises(ts.StorageError, match=os.strerror(errno.ESTALE)) as caught:
            use()
        assert not isinstance(caught.value, ts.DamagedError)
