"""The codecs write and read the same bits with each kind of vector instructions.

A form that this processor lacks is emulated in test_fuzzing.py.
"""

import pytest

from support.awkward import eddies, front, noise
from support.coded import SAMPLES, payload_for
from support.payloads import decoded
from tuckerstream.codec import _kernels

CASES = SAMPLES | {
    "volume": ("tiled", eddies(9, (33, 26, 45)).astype("f4"), 1e-3),
    "tight": ("tiled", 1e9 * eddies(3, (17, 20, 31)), 1e-10),
    "plane": ("tiled", front(20, (65, 75)), 1e-2),
    "line": ("tiled", noise(1, (1001,)).astype("f4"), 1e-4),
    "whole axes": ("tucker", front(20, (65, 75)), 1e-3),
    "dense wavelet": ("wavelet", eddies(9, (33, 26, 45)).astype("f4"), 1e-3),
}


@pytest.mark.parametrize("name", CASES)
def test_all_forms_agree(name):
    values, results, forms = CASES[name][1], set(), _kernels.vector_forms()
    try:
        payload = payload_for(*CASES[name])
        for form in forms:
            _kernels.use_vector_form(form)
            for each in (payload, payload_for(*CASES[name])):
                results.add(decoded(each, values.shape, values.dtype).tobytes())
    finally:
        _kernels.use_vector_form(forms[-1])
    assert "portable" in forms
    assert len(results) == 1
