"""Format 3 is promised for good: the files that support/frozen_archive_3.py made still read."""

import json
import shutil
from unittest import mock

import h5py
import pytest

import tuckerstream as ts
from support import frozen_archive_3 as frozen
from support.commands import command
from support.meshes import assert_holds_run, assert_keeps_groups
from support.payloads import payload_of
from support.stored import assert_holds_steps
from tuckerstream.codec import table
from tuckerstream.codec.basics import CodecId

READINGS = {name: text.split() for name, text in json.loads(frozen.READINGS.read_text()).items()}


def assert_holds_the_originals(archive, count):
    assert archive.times.tolist() == [index / 4 for index in range(count)]
    assert_holds_steps(archive, [frozen.originals(index) for index in range(count)], frozen.FIELDS)
    for name, options in frozen.PATCH_FIELDS.items():
        check = assert_keeps_groups if options.get("keep_sum") else assert_holds_run
        check(archive[name], [frozen.patches(name, index) for index in range(count)], **options)


def test_every_step_is_within_its_bounds():
    archive = ts.open(frozen.PATH)
    assert_holds_the_originals(archive, frozen.STEPS)
    assert archive.check() == ()


@pytest.mark.parametrize("name", READINGS)
def test_it_decodes_to_the_same_bits(name):
    assert frozen.readings(ts.open(frozen.PATH)[name]) == READINGS[name]


def test_a_run_can_go_on_from_it(tmp_path):
    path = shutil.copytree(frozen.PATH, tmp_path / "run.bp")
    with ts.Writer(path, fields=frozen.FIELDS | frozen.PATCH_FIELDS, mode="append") as writer:
        frozen.write(writer, frozen.STEPS)
    assert_holds_the_originals(ts.open(path), frozen.STEPS + 1)


@pytest.mark.parametrize("name", frozen.IN_BOX)
def test_the_copied_box_has_the_same_bits(name):
    field = ts.open(frozen.BOX_PATH)[name]
    assert {payload_of(segment)[0] for segment in field.segments} == {CodecId.CROPPED}
    assert frozen.digest(field[:]) == frozen.digest(ts.open(frozen.PATH)[name][frozen.BOX])


def test_the_hdf5_file_has_the_same_bits():
    h5py.h5pl.prepend(command("config", "--hdf5-plugin-dir").out.strip().encode())
    with h5py.File(frozen.HDF5_PATH) as file:
        for name in frozen.IN_HDF5:
            assert file[name].is_virtual
            assert list(map(frozen.digest, file[name][:])) == READINGS[name]


def test_it_has_every_codec_that_format_3_writes():
    with mock.patch.object(table, "_codec", wraps=table._codec) as looked_up:
        for field in ts.open(frozen.PATH).values():
            frozen.readings(field)
    found = {call.args[0][0] for call in looked_up.call_args_list}
    others = {CodecId.WAVELET32, CodecId.WAVELET64, CodecId.CROPPED}
    assert found == {codec for codec in CodecId if codec <= 15} - others
