"""The operator's bytes: bounded in size, checksummed, versioned and frozen."""

import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes

from support import frozen_blocks
from support.bound import assert_within
from support.kept import between_walls
from support.plugin import OVERHEAD, Driver, assert_kept
from support.streams import waves
from tuckerstream.codec.basics import CodecId

VERSION_AT, KIND_AT, AXES_AT = 3, 4, 5
MARKER_BYTES = {2: 4, 3: 8, 4: 8, 5: 16}  # by kind
MODELS = (CodecId.TUCKER, CodecId.TILED)
BLOCK = frozen_blocks.originals(1)["masked"][0]


@pytest.fixture(scope="module")
def driver(plugin, tmp_path_factory):
    return Driver(plugin, tmp_path_factory.mktemp("driver"))


def with_checksum(body):
    return bytes(body) + zlib.crc32(body).to_bytes(4, "little")


def segment_of(payload):
    """What follows the shape, the marker and the gaps."""
    at = AXES_AT + 1 + 8 * payload[AXES_AT] + MARKER_BYTES[payload[KIND_AT]]
    gaps = payload[at]
    assert gaps < 0x80
    ends = [end for end in range(at, len(payload)) if payload[end] < 0x80]
    return payload[ends[2 * gaps] + 1 : -4]


def codec_of(payload):
    return CodecId(segment_of(payload)[0])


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
    payload = driver.encode(block, tolerance=tolerance)
    assert len(payload) <= block.nbytes + OVERHEAD
    assert_within([block], [driver.decode(payload, block)], tolerance, missing=np.nan)


@settings(max_examples=6 * settings().max_examples)
@given(
    shape=array_shapes(max_dims=3, min_side=1, max_side=40),
    dtype=st.sampled_from([np.float32, np.float64, np.complex64, np.complex128]),
    bounds=st.dictionaries(
        st.sampled_from(["tolerance", "max_error", "max_error_of_range", "max_error_of_value"]),
        st.sampled_from([0.3, 1e-2, 1e-5]),
        min_size=1,
    ),
    rules=st.fixed_dictionaries(
        {"keep_range": st.booleans(), "keep_zeros": st.booleans()},
        optional={
            "effort": st.just("high"),
            "codec": st.just("tucker"),
            "missing": st.sampled_from([1e20, 0, 1]),
        },
    ),
    mean=st.sampled_from([0, 0, 1000]),
    spikes=st.sampled_from([0, 0.01]),
    holes=st.sampled_from([0, 0.1]),
)
def test_any_block_keeps_the_bounds_on_its_cells(
    driver, shape, dtype, bounds, rules, mean, spikes, holes
):
    random = np.random.default_rng(0)
    parameters = bounds | rules
    smooth = waves(1, shape)[0]
    block = mean + np.clip(smooth - 2, 0, 1) + 50 * (random.random(shape) < spikes)
    if np.dtype(dtype).kind == "c":
        block = block * np.exp(1j * smooth)
        parameters |= {"compress_complex": True, "keep_range": False}
    block = block.astype(dtype)
    block[random.random(shape) < holes] = parameters.get("missing", np.nan)
    payload = driver.encode(block, **parameters)
    assert len(payload) <= block.nbytes + OVERHEAD
    assert_kept(block, driver.decode(payload, block), parameters)


@pytest.mark.parametrize("stray", [complex(1, np.nan), complex(np.nan, 1), complex(0, np.inf)])
@pytest.mark.parametrize("marked", [False, True])
def test_a_complex_block_with_a_stray_nan_or_infinity_stays_exact(driver, stray, marked):
    block = np.exp(1j * waves(1, (40, 50))[0])
    block[3, 3], block[5, 5] = stray, 1e20 if marked else 1
    payload = driver.encode(block, tolerance=1e-3, compress_complex=True, missing=1e20)
    assert driver.decode(payload, block).tobytes() == block.tobytes()


def test_effort_and_codec_reach_the_encoder(driver):
    front = frozen_blocks.originals(1)["front"][0]
    rough = front + 0.02 * np.random.default_rng(0).normal(size=front.shape).astype(front.dtype)
    large = np.tile(rough, (3, 3))  # a small payload gets the best coder at any effort
    usual = driver.encode(large, max_error=1e-3)
    assert len(driver.encode(large, max_error=1e-3, effort="high")) < len(usual)
    assert codec_of(driver.encode(front, tolerance=1e-3)) not in MODELS
    assert codec_of(driver.encode(front, tolerance=1e-3, codec="tucker")) in MODELS


def test_every_flipped_byte_and_every_truncation_is_refused(driver):
    payload = driver.encode(BLOCK, tolerance=1e-2)
    assert len(payload) < BLOCK.nbytes / 20
    for at in range(len(payload)):
        flipped = payload[:at] + bytes([payload[at] ^ 1 << at % 8]) + payload[at + 1 :]
        for damaged in (flipped, payload[:at]):
            with pytest.raises(ValueError, match="a block is damaged"):
                driver.decode(damaged, BLOCK)


def test_a_newer_format_is_refused_by_name(driver):
    body = bytearray(driver.encode(BLOCK, tolerance=1e-2)[:-4])
    body[VERSION_AT] = 4
    with pytest.raises(ValueError, match="format version 4, and this plugin reads up to 3"):
        driver.decode(with_checksum(body), BLOCK)


@pytest.mark.parametrize("gaps", [b"\x01\x00\xff\x7f", b"", b"\x05", b"\xff" * 12])
def test_missing_cells_that_make_no_sense_are_refused(driver, gaps):
    header = driver.encode(BLOCK, tolerance=1e-2)[: AXES_AT + 1 + 8 * BLOCK.ndim]
    with pytest.raises(ValueError, match="its missing cells"):
        driver.decode(with_checksum(header + bytes(8) + gaps), BLOCK)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_frozen_blocks_decode_to_the_same_bits(driver, version):
    frozen = frozen_blocks.load(version)
    for name, (original, parameters) in frozen_blocks.originals(version).items():
        payload, digest = frozen[name]
        assert payload[VERSION_AT] == version
        decoded = driver.decode(payload, original)
        assert frozen_blocks.digest(decoded) == digest, name
        if name in ("raw", "constant", "uniform"):
            assert decoded.tobytes() == original.tobytes()
        else:
            assert_kept(original, decoded, parameters)


def test_frozen_blocks_cover_each_kind_and_codec():
    frozen = frozen_blocks.load(1) | frozen_blocks.load(2) | frozen_blocks.load(3)
    payloads = {name: payload for name, (payload, _) in frozen.items()}
    assert {payload[KIND_AT] for payload in payloads.values()} == set(range(6))
    codecs = {
        "smooth": CodecId.TUCKER,
        "front": CodecId.WAVELET32,
        "tiled": CodecId.TILED,
        "uniform": CodecId.UNIFORM,
        "corrected": CodecId.CORRECTED,
        "companded": CodecId.CORRECTED,
        "complex": CodecId.COMPLEX,
        "range-coded": CodecId.WAVELET,
        "sparse": CodecId.WAVELET,
        "rounded": CodecId.ROUNDED,
        "sum": CodecId.CORRECTED_V2,
        "layers": CodecId.LAYERED,
    }
    assert {name: codec_of(payloads[name]) for name in codecs} == codecs


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
@pytest.mark.parametrize(
    "options",
    [
        {"tolerance": 1e-2, "keep_sum": True},
        {"tolerance": 1e-2, "layer_axis": 1},
        {"max_error_of_range": 1e-2, "layer_axis": -1, "keep_sum": True, "missing": 1e20},
    ],
)
def test_a_block_keeps_its_layers_and_its_sum(driver, dtype, options):
    block = between_walls(waves(1, (20, 24, 28)), 1)[0].astype(dtype)
    block[3:6, 2:9] = options.get("missing", 0)
    payload = driver.encode(block, compress_complex=True, **options)
    assert len(payload) < block.nbytes / 3
    assert_within([block], [driver.decode(payload, block)], **options)
