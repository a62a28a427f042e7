"""Format 2 is promised for good: the archive that support/frozen_archive_2.py made still reads."""

import json
import shutil

import pytest

import tuckerstream as ts
from support import frozen_archive_2 as frozen
from support.payloads import codecs_of
from support.stored import assert_holds_steps
from tuckerstream.codec.basics import CodecId

READINGS = json.loads(frozen.READINGS.read_text())


def assert_holds_the_originals(archive, count):
    assert archive.times.tolist() == [index / 4 for index in range(count)]
    assert_holds_steps(archive, [frozen.originals(index) for index in range(count)], frozen.FIELDS)


def test_every_step_is_within_its_bounds():
    archive = ts.open(frozen.PATH)
    assert_holds_the_originals(archive, frozen.STEPS)
    assert archive.check() == ()


@pytest.mark.parametrize("name", READINGS)
def test_it_decodes_to_the_same_bits(name):
    assert frozen.readings(ts.open(frozen.PATH)[name]) == READINGS[name]


def test_a_run_can_go_on_from_it(tmp_path):
    path = shutil.copytree(frozen.PATH, tmp_path / "run.bp")
    with ts.Writer(path, fields=frozen.FIELDS, mode="append") as writer:
        writer.push(frozen.originals(frozen.STEPS), frozen.STEPS / 4)
    assert_holds_the_originals(ts.open(path), frozen.STEPS + 1)


def test_it_has_every_codec():
    codecs = set().union(*map(codecs_of, ts.open(frozen.PATH).values()))
    words = {word for codec in codecs for word in codec.split()}
    assert words == {codec.name.lower() for codec in CodecId if codec <= 8} | {"companded"}
    assert {"corrected tiled", "corrected tucker", "corrected wavelet32"} <= codecs
