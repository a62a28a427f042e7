"""The cache's own work stays in proportion to the reading, however many segments it holds."""

import numpy as np
import pytest

import tuckerstream as ts
from support import archives
from tuckerstream.archive import cache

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
