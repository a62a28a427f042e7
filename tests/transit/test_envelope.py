"""The operator's bytes: bounded in size, checksummed, versioned and frozen."""

import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes

from support import frozen_blocks
from support.bound import assert_within
from support.plugin import OVERHEAD, Driver
from support.streams import waves

KIND_AT, AXES_AT = 4, 5
BLOCK = frozen_blocks.originals()["masked"]


@pytest.fixture(scope="module")
def driver(plugin, tmp_path_factory):
    return Driver(plugin, tmp_path_factory.mktemp("driver"))


def with_checksum(body):
    return bytes(body) + zlib.crc32(body).to_bytes(4, "little")


@given(
    shape=array_shapes(max_dims=4, max_side=14),
    dtype=st.sampled_from([np.float32, np.float64]),
    tolerance=st.sampled_from([0.5, 1e-2, 1e-4, 1e-6]),
    noise=st.sampled_from([0, 1e-3, 100]),
    holes=st.sampled_from([0, 0, 0.02, 0.9]),
    scale=st.sampled_from([1e-30, 1, 1e30]),
)
def test_any_block_keeps_the_bound_and_is_never_larger_than_raw(
    driver, shape, dtype, tolerance, noise, holes, scale
):
    random = np.random.default_rng(0)
    block = (scale * (waves(1, shape)[0] + noise * random.normal(size=shape))).astype(dtype)
    block[random.random(shape) < holes] = np.nan
    payload = driver.encode(block, tolerance)
    assert len(payload) <= block.nbytes + OVERHEAD
    assert_within([block], [driver.decode(payload, block)], tolerance, missing=np.nan)


def test_every_flipped_byte_and_every_truncation_is_refused(driver):
    payload = driver.encode(BLOCK, 1e-2)
    assert len(payload) < BLOCK.nbytes / 20
    for at in range(len(payload)):
        flipped = payload[:at] + bytes([payload[at] ^ 1 << at % 8]) + payload[at + 1 :]
        for damaged in (flipped, payload[:at]):
            with pytest.raises(ValueError, match="a block is damaged"):
                driver.decode(damaged, BLOCK)


def test_a_newer_format_is_refused_by_name(driver):
    body = bytearray(driver.encode(BLOCK, 1e-2)[:-4])
    body[3] = 2
    with pytest.raises(ValueError, match="format version 2, and this plugin reads 1"):
        driver.decode(with_checksum(body), BLOCK)


@pytest.mark.parametrize("gaps", [b"\x01\x00\xff\x7f", b"", b"\x05", b"\xff" * 12])
def test_missing_cells_that_make_no_sense_are_refused(driver, gaps):
    header = driver.encode(BLOCK, 1e-2)[: AXES_AT + 1 + 8 * BLOCK.ndim]
    with pytest.raises(ValueError, match="its missing cells"):
        driver.decode(with_checksum(header + bytes(8) + gaps), BLOCK)


@pytest.mark.parametrize("name", frozen_blocks.originals())
def test_frozen_blocks_decode_to_the_same_bits(driver, name):
    original = frozen_blocks.originals()[name]
    payload, digest = frozen_blocks.load()[name]
    decoded = driver.decode(payload, original)
    assert frozen_blocks.digest(decoded) == digest
    if name in ("raw", "constant"):
        assert decoded.tobytes() == original.tobytes()
    else:
        assert_within([original], [decoded], frozen_blocks.TOLERANCE, missing=np.nan)


def test_frozen_blocks_cover_each_kind_and_both_lossy_codecs():
    payloads = {name: payload for name, (payload, _) in frozen_blocks.load().items()}
    assert {payload[KIND_AT] for payload in payloads.values()} == {0, 1, 2, 3}
    bodies = [payloads[name][AXES_AT:] for name in ("smooth", "front")]
    assert [body[1 + 8 * body[0] + 9] for body in bodies] == [2, 4]  # Tucker, wavelet
