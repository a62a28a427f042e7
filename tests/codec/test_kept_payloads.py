"""Payloads with layers, shifts and many spans: as docs/codecs.md has them, and damaged."""

import re
from pathlib import Path

import numpy as np
import pytest

from support.kept import KEPT, kept
from support.payloads import decoded


@pytest.fixture(scope="module")
def page():
    text = (Path(__file__).parents[2] / "docs" / "codecs.md").read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return names


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("name", KEPT)
def test_they_decode_to_the_values_that_the_manual_specifies(page, name, dtype):
    payload, shape = kept(name, dtype)
    found = page["decode_corrected"](payload, shape, np.dtype(dtype), decoded)
    np.testing.assert_allclose(found, decoded(payload, shape, dtype), 64 * np.finfo(dtype).eps)
