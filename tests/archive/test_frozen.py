"""Format 1 is promised for good: the archive that support/frozen_archive.py made still reads."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tuckerstream as ts
from support import frozen_archive as frozen
from support.bound import assert_within
from tuckerstream.codec.basics import CodecId
from tuckerstream.store import read_catalog

READINGS = json.loads(frozen.READINGS.read_text())


def assert_holds_the_originals(archive, count):
    assert archive.times.tolist() == [frozen.time(index) for index in range(count)]
    steps = [frozen.originals(index) for index in range(count)]
    assert set(archive) == {name for step in steps for name in step}
    for name, field in archive.items():
        assert field.steps.tolist() == [index for index in range(count) if name in steps[index]]
        options = {"tolerance": 0} | frozen.FIELDS.get(name, {"exact": True})
        assert field.exact == options.pop("exact", False)
        for key, value in options.items():
            assert_array_equal(getattr(field, key), value)
        for index, read in zip(field.steps, field, strict=True):
            given = steps[index][name]
            assert read.dtype == given.dtype
            if field.exact:
                assert_array_equal(read, given, strict=True)
            else:
                assert_within([given], [read], **options)


def test_every_step_is_within_its_bound():
    assert_holds_the_originals(ts.open(frozen.PATH), frozen.STEPS)


@pytest.mark.parametrize("name", READINGS)
def test_it_decodes_to_the_same_values(name):
    field = ts.open(frozen.PATH)[name]
    found, pinned = frozen.readings(field), READINGS[name]
    assert found["segments"] == pinned["segments"]
    rounding = 1e-6 if field.dtype == np.float32 else 1e-12
    assert_allclose(found["samples"], pinned["samples"], rtol=rounding)


def test_the_descriptions_of_both_sessions_are_kept():
    archive = ts.open(frozen.PATH)
    np.testing.assert_equal(archive.attrs, frozen.ATTRS)
    assert archive.attrs["cfl"].dtype == np.float32
    assert (archive.time_name, archive.time_attrs) == ("day", frozen.TIME_ATTRS)
    sea, lat = archive["sea"], archive.coords["lat"]
    assert (sea.dims, sea.attrs) == (("lat", "lon"), {"units": "K", "long_name": "temperature"})
    assert (lat.dims, lat.attrs) == (("lat",), {"units": "degrees_north"})
    assert_array_equal(lat.values, frozen.LATITUDES, strict=True)


def test_it_is_intact_and_adios2_reads_it():
    assert ts.open(frozen.PATH).check() == ()


def test_a_run_can_go_on_from_it(tmp_path):
    path = shutil.copytree(frozen.PATH, tmp_path / "run.bp")
    with ts.Writer(path, fields=frozen.FIELDS, mode="append") as writer:
        writer.push(frozen.originals(frozen.STEPS), frozen.time(frozen.STEPS))
    assert_holds_the_originals(ts.open(path), frozen.STEPS + 1)


def test_it_has_every_part_of_the_format():
    catalog = read_catalog(str(frozen.PATH))
    segments = [segment for field in catalog.fields.values() for segment in field.segments]
    heads = {tuple(segment.payload.read()[:2]) for segment in segments}
    assert {head[0] for head in heads} == set(range(5))
    assert {head[1] for head in heads if head[0] == CodecId.LOSSLESS} == {0, 1, 2}
    assert {s.mask.read()[0] for s in segments if s.mask} == {0, 1}  # fixed, and changing
    assert len({s.label.start for s in catalog.fields["sea"].segments}) == 3
    assert len(catalog.containers) == 3
    assert any(len(s.indices) < len(s.label.steps) for s in segments)  # cut off by the restart
    assert any(s.payload.path.endswith(".commit") for s in segments)  # provisional
