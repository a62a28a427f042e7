"""Damaged payloads are decoded or refused, and nothing else happens."""

import math
import os
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuckerstream as ts
from support import coded, compilers
from support.awkward import eddies, front, noise, scaled, smooth
from support.kept import KEPT, kept
from support.payloads import CORRECTED, ENCODERS, corrected, decoded, encoded
from tuckerstream.codec import _kernels, decode
from tuckerstream.codec.lossless import encode_lossless
from tuckerstream.codec.masks import encode_mask
from tuckerstream.codec.uniform import encode_uniform

KERNELS = Path(__file__).parents[2] / "csrc" / "kernels"
SAMPLES = [
    (front(6, (20, 35)), 1e-2),
    (front(3, (9, 18)), 1e-9),
    (noise(2, (3, 4, 2, 5)), 1e-4),
    (scaled(smooth(20, (70,)), 2.0 ** np.arange(20)), 1e-3),
]


@pytest.fixture(scope="module")
def payloads():
    """With the shape and the type of each."""
    found = [
        (encoded(codec, x, t).payload, x.shape, "f8") for x, t in SAMPLES for codec in ENCODERS
    ]
    volume = eddies(5, (18, 35, 21))
    found += [(encoded("tiled", volume, 1e-2).payload, volume.shape, "f4")]
    found += [(encode_uniform([1, 1, 2.5], np.dtype("f4")), (3, 4, 5), "f4")]
    found += [*map(coded.coded, coded.SAMPLES), *coded.retired()]
    found += [(*kept(name, t), t) for name, t in zip(KEPT, ["f4", "f8"] * 3, strict=True)]
    return found + [(*corrected(name, t), t) for name in list(CORRECTED)[:3] for t in ("f4", "f8")]


def build_decoder(compiler, directory, *flags):
    """The native decoder alone, as tests/codec/fuzz.cpp drives it."""
    sources = re.findall(r"[\w/]+\.cpp", (KERNELS / "sources.cmake").read_text())
    flags = ["-std=c++17", "-Wall", "-Wextra", "-Werror", "-ffp-contract=off", *flags]
    files = [Path(__file__).with_name("fuzz.cpp"), *(KERNELS / name for name in sources)]
    objects = [directory / f"{number}.o" for number in range(len(files))]
    cache = filter(None, [shutil.which("ccache")])
    command = [*cache, compiler, *flags, f"-I{KERNELS}", "-c"]
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        commands = ([*command, file, "-o", to] for file, to in zip(files, objects, strict=True))
        list(pool.map(subprocess.check_call, commands))
    subprocess.check_call([compiler, *flags, "-pthread", "-o", directory / "fuzz", *objects])
    return directory / "fuzz"


@pytest.mark.timeout(3600)
def test_every_form_of_the_native_decoder_under_the_sanitizers(request, tmp_path, payloads):
    trials = 30_000 if request.config.getoption("--soak") else 400
    flags = ["-O1", "-D_GLIBCXX_ASSERTIONS"]
    flags += ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    if "avx512" not in _kernels.vector_forms():
        flags.append("-DTUCKERSTREAM_EMULATE_AVX512")
    command = [build_decoder(compilers.require("c++"), tmp_path, *flags)]
    # A large segment takes long to decode, and so gets fewer.
    counts = [min(trials, trials * 30_000 // math.prod(shape)) for _, shape, _ in payloads]
    for number, (payload, shape, dtype) in enumerate(payloads):
        (tmp_path / str(number)).write_bytes(payload)
        command += [str(counts[number]), tmp_path / str(number), "x".join(map(str, shape))]
        command += [np.dtype(dtype).str[1:]]
    # The leak check needs ptrace, which containers often forbid.
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0:max_allocation_size_mb=64"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) > sum(counts) / 3
    forms = {*_kernels.vector_forms()}
    for number, (payload, shape, dtype) in enumerate(payloads):
        for form in forms | ({"avx512"} if "avx2" in forms else set()):
            found = (tmp_path / f"{number}.{form}").read_bytes()
            assert found == decoded(payload, shape, dtype).tobytes()


@given(seed=st.integers(0, 2**32))
def test_the_package_refuses_damage_with_its_own_error(payloads, seed):
    random, values = np.random.default_rng(seed), front(4, (9, 10)).round(1)

    def damaged(content):
        content = bytearray(content)
        content[int(random.random() ** 2 * len(content))] = random.integers(256)
        return bytes(content[: random.choice([None, random.integers(len(content))])])

    exact, mask = encode_lossless(values), encode_mask(values > 0)
    cases = [(damaged(payload), None, shape) for payload, shape, _ in payloads]
    cases += [(damaged(exact), None, values.shape), (b"\0", damaged(mask), values.shape)]
    for payload, mask, shape in cases:
        try:
            segment = decode(payload, mask, shape=shape, dtype="f8", missing=np.nan)
            values = segment.read([slice(None)] * len(shape))
        except ts.DamagedError:
            continue
        assert values.shape == shape
