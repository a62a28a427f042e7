"""A flush sends the finished segments through ADIOS2, and writes only what is new."""

import os

import numpy as np
import pytest

import tuckerstream as ts
from support import archives
from tuckerstream.store import durable, history, journal

DATA = np.random.default_rng(0).normal(size=(24, 30, 40))
FIELD = archives.definition("u", DATA)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.bp"


def window(steps, data=DATA):
    return archives.segments(FIELD, data, steps, np.s_[0:30, 0:40])


def commit(part, steps, provisional):
    part.commit(steps, [archives.listing("u", range(steps)), *provisional])


def assert_reads(field, steps):
    np.testing.assert_allclose(field[:], DATA[:steps], atol=0.02)


def test_a_flush_sends_the_finished_segments_through_adios2(path):
    [segment] = window(range(2))
    with archives.parts(path) as [part]:
        part.write([FIELD, segment])
        commit(part, 2, [])
        assert segment.payload in (path / "data.0").read_bytes()
        assert os.path.getsize(path / "tks.0.0.commit") < 300


def test_a_provisional_segment_is_written_once(path, monkeypatch):
    written, write = [], durable.write

    def counting(path, chunks, offset=0):
        written.append(sum(map(len, chunks)))
        write(path, chunks, offset)

    monkeypatch.setattr(durable, "write", counting)
    provisional = []
    with archives.parts(path) as [part]:
        part.write([FIELD])
        for step in range(24):
            provisional += window([step])
            commit(part, step + 1, provisional)
    payloads = sum(len(segment.payload) for segment in provisional)
    assert payloads < sum(written) < payloads + 24 * 400
    assert_reads(ts.open(path)["u"], 24)


def test_superseded_segments_are_never_read_and_do_not_pile_up(path, monkeypatch):
    monkeypatch.setattr(journal, "_SLACK_BYTES", 4000)
    first = window([0])
    with archives.parts(path) as [part]:
        part.write([FIELD])
        for sign in (-1, 1) * 6:
            commit(part, 2, first + window([1], sign * DATA))
            np.testing.assert_allclose(ts.open(path)["u"][:], [DATA[0], sign * DATA[1]], atol=0.02)
            [file] = path.glob("*.journal")
            assert file.stat().st_size < 4000 + 4 * len(first[0].payload)
        assert file.name != "tks.0.0.0.journal"
        part.write([*window(range(2)), archives.listing("u", range(2))])
        part.close(2)
    assert not list(path.glob("*.journal"))


def test_a_reader_follows_provisional_steps_too_large_to_copy(path, monkeypatch):
    monkeypatch.setattr(history, "_COPIED_BYTES", 0)
    with archives.parts(path) as [part]:
        part.write([FIELD])
        commit(part, 3, window(range(3)))
        readers = [ts.open(path) for _ in range(4)]
        part.write([*window(range(5)), archives.listing("u", range(5))])
        part.close(5)
    with archives.parts(path, 1, "append", 1):  # which is none of these readers' business
        pass
    assert_reads(readers[0]["u"], 3)
    np.testing.assert_allclose(readers[1]["u"].time_mean(), DATA[:3].mean(axis=0), atol=0.02)
    assert readers[2].check() == ()
    archives.write_tiled(path.with_name("other.bp"), -DATA, {range(24): [np.s_[0:30, 0:40]]})
    path.rename(path.with_name("old.bp"))
    path.with_name("other.bp").rename(path)
    with pytest.raises(ts.StorageError, match="Reopen it"):
        readers[3]["u"][0]
