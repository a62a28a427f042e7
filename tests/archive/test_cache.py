"""The cache stays cheap however many segments it holds, and threads may share a read."""

import itertools
import threading

import numpy as np
import pytest

import tuckerstream as ts
from support import archives
from tuckerstream.archive import assembly, cache

COUNT = 200


@pytest.fixture
def looks(monkeypatch):
    """Counts how often the cache looks at a segment's steps."""
    seen, has_step = [], cache._has_step
    monkeypatch.setattr(cache, "_has_step", lambda *pair: seen.append(pair) or has_step(*pair))
    return seen


def test_many_fields_of_one_step_do_not_each_search_the_cache(tmp_path, looks, monkeypatch):
    with ts.Writer(tmp_path / "run.bp", exact=True) as writer:
        for step in range(3):
            writer.push({f"f{n}": np.full(4, n + step) for n in range(COUNT)})
    monkeypatch.setattr(cache, "_CAPACITY", 0)
    archive = ts.open(tmp_path / "run.bp")
    for step in range(3):
        assert [field[step][0] for field in archive.values()] == list(range(step, step + COUNT))
    assert len(looks) < 10 * 3 * COUNT


def test_many_blocks_of_one_read_do_not_each_search_the_cache(tmp_path, monkeypatch):
    data = np.random.default_rng(0).random((2, COUNT, 2))
    blocks = [np.s_[n : n + 1, 0:2] for n in range(COUNT)]
    path = archives.write_tiled(tmp_path / "run.bp", data, {range(2): blocks})
    searches, shrink = [], cache.Cache._shrink
    monkeypatch.setattr(cache.Cache, "_shrink", lambda *all: searches.append(1) or shrink(*all))
    np.testing.assert_allclose(ts.open(path, cache_bytes=2000)["u"][0], data[0], atol=1e-2)
    assert 0 < len(searches) < 10


@pytest.mark.parametrize("key", [np.s_[:], np.s_[3], np.s_[::3, 5:, ::2], np.s_[[5, 0], 7]])
def test_threads_share_the_segments_of_a_read_and_give_the_same_bits(tmp_path, monkeypatch, key):
    data = np.random.default_rng(0).random((6, 30, 40))
    blocks = [np.s_[0:30, 0:9], np.s_[0:11, 9:40], np.s_[11:30, 9:40]]
    path = archives.write_tiled(tmp_path / "run.bp", data, {range(4): blocks, range(4, 6): blocks})
    expected = ts.open(path)["u"][key]
    together, decode = threading.Barrier(2, timeout=60), cache.decode
    arrivals = itertools.count()

    def meeting(segment):
        if next(arrivals) < 2:
            together.wait()  # which only a second thread lets it pass
        return decode(segment)

    monkeypatch.setattr(cache, "decode", meeting)
    monkeypatch.setattr(assembly, "_WORTH_A_THREAD", 1)
    for threads in (2, 5):
        assert (
            ts.open(path, threads=threads, cache_bytes=0)["u"][key].tobytes() == expected.tobytes()
        )


def test_damage_that_a_thread_finds_reaches_the_reader(tmp_path, monkeypatch):
    data = np.random.default_rng(0).random((2, 30, 40))
    blocks = [np.s_[0:30, 0:9], np.s_[0:30, 9:40]]
    path = archives.write_tiled(tmp_path / "run.bp", data, {range(2): blocks})
    field = ts.open(path, threads=2)["u"]
    content = bytearray((path / "data.0").read_bytes())
    content[len(content) // 2] ^= 1
    (path / "data.0").write_bytes(content)
    monkeypatch.setattr(assembly, "_WORTH_A_THREAD", 1)
    with pytest.raises(ts.DamagedError, match='field "u", steps 0'):
        field[:]
