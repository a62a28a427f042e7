"""The kernels build for 64-bit Arm, and there decode every frozen archive to this machine's bits.

Arm fuses multiplications with additions by default, and its `char` is unsigned.
"""

import shutil
import subprocess
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import tuckerstream as ts
from tuckerstream import codec

pytestmark = [pytest.mark.soak, pytest.mark.timeout(1800)]

PROJECT = Path(__file__).with_name("arm")
ARCHIVES = sorted(Path(__file__).parents[1].glob("archive/frozen-*.bp"))
CROSS_GCC = ("aarch64-linux-gnu-g++", "g++-aarch64-linux-gnu")
FOR_ARM = (
    "-DCMAKE_SYSTEM_NAME=Linux",
    "-DCMAKE_SYSTEM_PROCESSOR=aarch64",
    "-DCMAKE_CXX_COMPILER_TARGET=aarch64-linux-gnu",
)


def require(command, package):
    return shutil.which(command) or pytest.skip(f"needs {command}: apt-get install {package}")


def build_for_arm(compiler, directory):
    cmake = require("cmake", "cmake")
    settings = [*FOR_ARM, "-DCMAKE_BUILD_TYPE=Release", f"-DCMAKE_CXX_COMPILER={compiler}"]
    subprocess.run([cmake, "-S", PROJECT, "-B", directory, *settings], check=True)
    subprocess.run([cmake, "--build", directory], check=True)
    return directory / "decode"


def lossy_payloads(path):
    """Those that a reader opens for the whole archive, each with its shape and its real type."""
    with mock.patch.object(codec, "decode", wraps=codec.decode) as decode, ts.open(path) as archive:
        for field in archive.values():
            for step in range(0 if field.exact else len(field)):
                field.patches(step)
    assert decode.called
    for (payload, _), named in decode.call_args_list:
        (steps, *block), dtype = named["shape"], np.dtype(named["dtype"])
        if codec.codec_name(payload, steps, dtype) == "lossless":
            continue
        if dtype.kind == "c":
            payload, block = payload[1:], (2, *block)
        yield payload, (steps, *block), np.finfo(dtype).dtype


@pytest.mark.parametrize("compiler", [CROSS_GCC, ("clang++-19", "clang-19")], ids=["gcc", "clang"])
def test_arm_decodes_the_same_bits(tmp_path, compiler):
    qemu = require("qemu-aarch64", "qemu-user")
    require(*CROSS_GCC)  # clang takes its libraries too
    program = build_for_arm(require(*compiler), tmp_path)
    same = {}
    for path in ARCHIVES:
        for number, (payload, shape, dtype) in enumerate(lossy_payloads(path)):
            command = [qemu, program, *map(str, (dtype.itemsize, *shape))]
            on_arm = subprocess.check_output(command, input=payload)
            segment = codec.decode(payload, None, shape=shape, dtype=dtype, missing=None)
            here = segment.read([slice(None)] * len(shape)).tobytes()
            same[path.name, number, codec.codec_name(payload, shape[0], dtype)] = on_arm == here
    assert len(same) > len(ARCHIVES) > 1
    assert not [segment for segment in same if not same[segment]]
