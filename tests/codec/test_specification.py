"""The decoder that docs/codecs.md spells out reads what the encoders write."""

import re
from pathlib import Path

import numpy as np
import pytest

from support.awkward import eddies, front, noise, scaled, smooth
from support.payloads import CORRECTED, corrected, decoded, encoded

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


@pytest.mark.parametrize("name", CASES)
def test_wavelet_payloads_decode_to_the_same_bits(page, name):
    values, tolerance = CASES[name]
    payload = encoded("wavelet", values, tolerance).payload
    found, exponent = page["decode_wavelet"](payload, values.shape)
    assert np.array_equal(np.ldexp(found, exponent), decoded(payload, values.shape))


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
    found, exponent = page["decode_tiled"](payload, values.shape)
    difference = np.ldexp(found, exponent) - decoded(payload, values.shape)
    assert np.abs(difference).max() < min(1e-5, tolerance / 100) * np.abs(values).max()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("name", CORRECTED)
def test_corrected_payloads_decode_to_the_same_values(page, name, dtype):
    payload, shape = corrected(name, dtype)
    found = page["decode_corrected"](payload, shape, np.dtype(dtype), decoded)
    np.testing.assert_allclose(found, decoded(payload, shape, dtype), 64 * np.finfo(dtype).eps)
