"""Damaged payloads are decoded or refused, and nothing else happens."""

import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuckerstream as ts
from support import compilers
from support.awkward import front, noise, scaled, smooth
from support.payloads import ENCODERS, encoded
from tuckerstream.codec import decode
from tuckerstream.codec.lossless import encode_lossless
from tuckerstream.codec.masks import encode_mask

KERNELS = Path(__file__).parents[2] / "csrc" / "kernels"
SAMPLES = [
    (front(6, (20, 35)), 1e-2),
    (front(3, (9, 18)), 1e-9),
    (noise(2, (3, 4, 2, 5)), 1e-4),
    (scaled(smooth(20, (70,)), 2.0 ** np.arange(20)), 1e-3),
]


@pytest.fixture(scope="module")
def payloads():
    return [(encoded(codec, x, t).payload, x.shape) for x, t in SAMPLES for codec in ENCODERS]


@pytest.mark.timeout(3600)
def test_the_native_decoder_under_the_sanitizers(request, tmp_path, payloads):
    trials = 30_000 if request.config.getoption("--soak") else 400
    sources = re.findall(r"[\w/]+\.cpp", (KERNELS / "sources.cmake").read_text())
    flags = ["-std=c++17", "-O1", "-Wall", "-Wextra", "-Werror", "-D_GLIBCXX_ASSERTIONS"]
    flags += ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    flags += ["-DTUCKERSTREAM_VECTORISED=", f"-I{KERNELS}", "-o", tmp_path / "fuzz"]
    files = [Path(__file__).with_name("fuzz.cpp"), *(KERNELS / name for name in sources)]
    subprocess.run([compilers.require("c++"), *flags, *files], check=True)
    command = [tmp_path / "fuzz", str(trials)]
    for number, (payload, shape) in enumerate(payloads):
        (tmp_path / str(number)).write_bytes(payload)
        command += [tmp_path / str(number), "x".join(map(str, shape))]
    # The leak check needs ptrace, which containers often forbid.
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0:max_allocation_size_mb=64"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) > trials * len(payloads) / 2


@given(seed=st.integers(0, 2**32))
def test_the_package_refuses_damage_with_its_own_error(payloads, seed):
    random, values = np.random.default_rng(seed), front(4, (9, 10)).round(1)

    def damaged(content):
        content = bytearray(content)
        content[int(random.random() ** 2 * len(content))] = random.integers(256)
        return bytes(content[: random.choice([None, random.integers(len(content))])])

    exact, mask = encode_lossless(values), encode_mask(values > 0)
    cases = [(damaged(payload), None, shape) for payload, shape in payloads]
    cases += [(damaged(exact), None, values.shape), (b"\0", damaged(mask), values.shape)]
    for payload, mask, shape in cases:
        try:
            segment = decode(payload, mask, shape=shape, dtype="f8", missing=np.nan)
            values = segment.read([slice(None)] * len(shape))
        except ts.DamagedError:
            continue
        assert values.shape == shape
