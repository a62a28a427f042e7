"""The decoder that docs/codecs.md spells out reads what the encoders write."""

import re
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from support.awkward import eddies, front, noise, scaled, smooth
from support.coded import SAMPLES, coded, retired
from support.kept import KEPT, kept
from support.payloads import CORRECTED, corrected, decoded, encoded
from tuckerstream.codec.basics import CodecId

CASES = {
    "front": (front(11, (30, 37)), 1e-2),
    "tight": (front(6, (17, 21)), 1e-9),
    "noise": (noise(3, (9, 40)), 1e-4),
    "line": (smooth(1, (300,)) + np.sign(np.arange(300) - 100), 1e-3),
    "growing": (scaled(smooth(9, (20, 9)), 2.0 ** np.arange(9)), 1e-3),
    "six axes": (smooth(3, (2, 3, 4, 3, 6)) + 0.01 * noise(3, (2, 3, 4, 3, 6)), 1e-3),
}


@pytest.fixture(scope="module")
def page():
    text = (Path(__file__).parents[2] / "docs" / "codecs.md").read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return names


def assert_near(decode, payload, values, tolerance):
    found, exponent = decode(payload, values.shape)
    difference = np.ldexp(found, exponent) - decoded(payload, values.shape)
    assert np.abs(difference).max() < min(1e-5, tolerance / 100) * np.abs(values).max()


def assert_same_bits(decode, payload, shape):
    found, exponent = decode(payload, shape)
    assert np.ldexp(found.astype("f8"), exponent).tobytes() == decoded(payload, shape).tobytes()


@pytest.mark.parametrize("codec", ["wavelet", "adaptive"])
@pytest.mark.parametrize("name", CASES)
def test_wavelet_payloads_decode_to_the_same_bits(page, name, codec):
    values, tolerance = CASES[name]
    payload = encoded(codec, values, tolerance).payload
    assert_same_bits(page["decode_wavelet"], payload, values.shape)


def test_wavelet_payloads_of_earlier_formats_decode_to_the_same_bits(page):
    for payload, shape, _ in retired():
        assert_same_bits(page["decode_wavelet"], payload, shape)


def test_the_samples_decode_alike_and_take_every_path(page):
    """The other tests rely on them for those paths."""
    watched = "read_sparse", "read_box", "add_patches", "unmerge", "Group", "read_block", "Packet"
    paths = set()
    for name, (_, values, tolerance) in SAMPLES.items():
        payload, shape, _ = coded(name)
        spies = {key: mock.Mock(wraps=page[key]) for key in watched}
        with mock.patch.dict(page, spies):
            if payload[0] == CodecId.STREAMWISE:
                assert_near(page["decode_tiled"], payload, values, tolerance)
                paths.add(f"merged: {spies['unmerge'].called}")
            elif payload[0] == CodecId.ROUNDED:
                assert_same_bits(page["decode_rounded"], payload, shape)
                groups, blocks = spies["Group"].call_count, spies["read_block"].call_count
                if 1 < groups <= blocks < len(page["blocks_of"](values)):
                    paths.add("groups and empty blocks")
            else:
                assert_same_bits(page["decode_wavelet"], payload, shape)
                coder = "sparse" if spies["read_sparse"].called else "range"
                is_moved = tuple(spies["Packet"].call_args_list[0].args[2]) != shape
                paths |= {f"{coder}, moved"} if is_moved else set()
                paths |= {f"{coder}, patches"} if spies["add_patches"].called else set()
    assert paths == {
        *(f"{coder}, {path}" for coder in ("sparse", "range") for path in ("moved", "patches")),
        *("groups and empty blocks", "merged: True", "merged: False"),
    }


@pytest.mark.parametrize("name", CASES)
def test_tucker_payloads_decode_to_the_same_values(page, name):
    values, tolerance = CASES[name]
    payload = encoded("tucker", values, tolerance).payload
    found, exponent = page["decode_tucker"](payload, values.shape)
    difference = np.ldexp(found, exponent) - decoded(payload, values.shape)
    assert np.abs(difference).max() < 1e-13 * np.abs(values).max()


TILED = CASES | {
    "volume": (eddies(4, (19, 35, 21)), 1e-2),
    "learnt": (eddies(8, (20, 22, 19)), 0.1),
    "lanes first": (eddies(2, (70, 5, 3)), 1e-3),
}


@pytest.mark.parametrize("name", TILED)
def test_tiled_payloads_decode_to_the_same_values(page, name):
    values, tolerance = TILED[name]
    payload = encoded("tiled", values, tolerance).payload
    assert_near(page["decode_tiled"], payload, values, tolerance)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("name", [*CORRECTED, *KEPT])
def test_corrected_payloads_decode_to_the_same_values(page, name, dtype):
    payload, shape = (kept if name in KEPT else corrected)(name, dtype)
    found = page["decode_corrected"](payload, shape, np.dtype(dtype), decoded)
    np.testing.assert_allclose(found, decoded(payload, shape, dtype), 64 * np.finfo(dtype).eps)
