"""The tiled codec writes and reads the same bits with each kind of vector instructions.

A form that this processor lacks is emulated in test_fuzzing.py.
"""

import pytest

from support.awkward import eddies, front, noise
from support.payloads import decoded, encoded
from tuckerstream.codec import _kernels

CASES = {
    "volume": (eddies(9, (33, 26, 45)).astype("f4"), 1e-3),
    "tight": (1e9 * eddies(3, (17, 20, 31)), 1e-10),
    "plane": (front(20, (65, 75)), 1e-2),
    "line": (noise(1, (1001,)).astype("f4"), 1e-4),
}


@pytest.mark.parametrize("name", CASES)
def test_all_forms_agree(name):
    (values, tolerance), results = CASES[name], set()
    forms = _kernels.vector_forms()
    try:
        payload = encoded("tiled", values, tolerance).payload
        for form in forms:
            _kernels.use_vector_form(form)
            own = encoded("tiled", values, tolerance).payload
            for each in (payload, own):
                results.add(decoded(each, values.shape, values.dtype).tobytes())
    finally:
        _kernels.use_vector_form(forms[-1])
    assert "portable" in forms
    assert len(results) == 1
