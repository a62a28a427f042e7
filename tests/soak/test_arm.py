"""The kernels build for 64-bit Arm, and there decode every frozen archive to this machine's bits.

Arm fuses multiplications with additions by default, and its `char` is unsigned.
"""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from support import compilers
from tuckerstream.codec import codec_name
from tuckerstream.store import read_catalog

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


def build(directory, compiler, targets, settings=()):
    cmake = require("cmake", "cmake")
    release = ["-DCMAKE_BUILD_TYPE=Release", f"-DCMAKE_CXX_COMPILER={compiler}"]
    subprocess.run([cmake, "-S", PROJECT, "-B", directory, *release, *settings], check=True)
    subprocess.run([cmake, "--build", directory, "--target", *targets], check=True)
    return directory / "decode"


def lossy_payloads(archive):
    """For each segment: a name, the payload of its real values, and the arguments of `decode`."""
    for name, field in read_catalog(str(archive)).fields.items():
        for segment in field.segments:
            payload, dtype = segment.payload.read(), segment.definition.dtype
            steps, block = len(segment.label.steps), segment.label.count
            if codec_name(payload, steps, dtype) == "lossless":
                continue
            if dtype.kind == "c":
                payload, block = payload[1:], (2, *block)
            arguments = (np.finfo(dtype).dtype.itemsize, steps, *block)
            yield f"{archive.name}: {name} {segment.indices}", payload, arguments


def decoded(command, payload, arguments):
    argv = [*command, *map(str, arguments)]
    cells = subprocess.run(argv, input=payload, stdout=subprocess.PIPE, check=True).stdout
    assert len(cells) == np.prod(arguments)
    return cells


@pytest.fixture(scope="module")
def here(tmp_path_factory):
    return build(tmp_path_factory.mktemp("here"), compilers.require("c++"), ["decode"])


@pytest.mark.parametrize("compiler", [CROSS_GCC, ("clang++-19", "clang-19")], ids=["gcc", "clang"])
def test_arm_decodes_the_same_bits(here, tmp_path, compiler):
    qemu = require("qemu-aarch64", "qemu-user")
    require(*CROSS_GCC)  # clang takes its libraries too
    on_arm = [qemu, build(tmp_path, require(*compiler), ["decode", "encoders"], FOR_ARM)]
    segments = [segment for archive in ARCHIVES for segment in lossy_payloads(archive)]
    assert len(segments) > len(ARCHIVES) > 1
    assert not [name for name, *job in segments if decoded(on_arm, *job) != decoded([here], *job)]
