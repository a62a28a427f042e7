"""An archive in format 3, with every codec that is written, every bound, and fields of patches.

Beside it lie a box that `copy` cut from it, and an HDF5 file that keeps some fields compressed.
They are made by `PYTHONPATH=tests python -m support.frozen_archive_3`. Once a format is released,
they must not be made again.

One session closes. Another resumes within a segment, flushes, and is killed.
"""

import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np

import tuckerstream as ts
from tuckerstream.codec import encoders

from .frozen_blocks import eddies
from .meshes import front as ring
from .meshes import put_step

PATH = Path(__file__).parents[1] / "archive" / "frozen-3.bp"
BOX_PATH, HDF5_PATH = PATH.with_name("frozen-3-box.bp"), PATH.with_suffix(".h5")
READINGS = PATH.with_suffix(".json")
WRITTEN, RESUMED, STEPS = 10, 8, 10  # steps: of the first session, kept of those, and in all
MESH = 16, 24
BOX, IN_BOX = np.s_[1:8:2, 2:20, 5::3], ("smooth", "front", "peaks", "walls")
IN_HDF5 = "smooth", "front", "peaks", "fraction", "walls", "psi", "level", "weights"

_RULES = {"keep_range": True, "keep_zeros": True, "keep_sum": True}
FIELDS = {
    "smooth": {"tolerance": 1e-3},
    "stream": {"tolerance": 0.02},
    "dye": {"max_error": 0.5},
    "front": {"tolerance": 1e-2},
    "sheet": {"abs_tolerance": 1e-2, "effort": "high"},
    "spike": {"tolerance": 1e-6},
    "peaks": {"max_error": 1e-2, "missing": 1e20},
    "fraction": {"tolerance": 1e-2},
    "decimals": {"max_error": 1e-2},
    "species": {"max_error_of_range": 1e-2, "variable_axis": 0},
    "density": {"max_error_of_value": 1e-2},
    "mass": {"tolerance": 1e-2, "keep_sum": True},
    "walls": {"tolerance": 1e-2, "layer_axis": 1},
    "cloud": {"max_error_of_range": 2e-2, "layer_axis": 0, **_RULES},
    "psi": {"max_error": 1e-2, "compress_complex": True},
    "level": {"tolerance": 1e-3, "missing": np.nan},
    "calm": {"tolerance": 1e-3},
    "weights": {"exact": True},
}
PATCH_FIELDS = {
    "rho": {"tolerance": 1e-2},
    "energy": {"max_error": 2e-2, "keep_sum": True},
    "tags": {"exact": True},
}
# Steps this small would not earn these encoders, so each is forced by the shape of its steps.
_ENCODERS = {
    (6, 9, 37): encoders.STREAMWISE,
    (24, 41): encoders.WAVELET,
    (40, 9): encoders.WAVELET,
    (23, 39): encoders.ROUNDED,
}


def originals(index):
    y, x = np.ogrid[:24, :41]
    wave = (np.sin(x / 6 + index / 4) * np.cos(y / 5))[:, :40]
    front = np.tanh(np.hypot(y - 11, x - 17) - 3 - index / 2)
    spike = np.maximum(0, 2 - np.hypot(y - 8, x - 3 * index))
    stream = eddies((6, 9, 60))[:, :, index : index + 37].astype(np.float32)
    signs = np.where((7 * x + y) % 97, 1, -1) * (x != 3)
    return {
        "smooth": 2 + np.sin(np.arange(48) / 6 + index / 4) * np.cos(np.arange(50) / 5)[:, None],
        "stream": stream,
        "dye": stream,
        "front": front.astype(np.float32),
        "sheet": front.T[:40, 6:15],
        "spike": 1 + spike / 1e3,
        "peaks": np.where(x + y < 9, 1e20, spike),
        "fraction": front[:23, :39].clip(0, 0.5).astype(np.float32) * 2,
        "decimals": wave[:23, :39].round(1),
        "species": np.stack([3 + wave, 1e-9 * front[:, :40]]).astype(np.float32),
        "density": (np.exp(9 * wave) * signs[:, :40]).astype(np.float32),
        "mass": 2 + front,
        "walls": ((2 + wave) * np.logspace(-3, 0, 40)).astype(np.float32),
        "cloud": wave.clip(0, 0.8),
        "psi": np.exp(2j * wave).astype(np.complex64),
        "level": np.where(x + y < 7, np.nan, index // 5 + 0.1),
        "calm": np.zeros((6, 5), np.float32),
        "weights": (y * x + index // 9)[:6, :16] / 7,
    }


def patches(name, index):
    """By level and start. The finer ones move at every fourth step."""
    shift = 4 * (index // 4)
    boxes = [(0, (0, 0), (16, 10)), (0, (0, 10), (16, 14)), (1, (4, 6 + shift), (16, 12))]
    boxes += [(1, (20, 6 + shift), (6, 18)), (2, (12, 16 + 2 * shift), (10, 14))]
    cells = {(level, at): ring(MESH, level, at, size, index) for level, at, size in boxes}
    dtype = {"rho": "f4", "energy": "f8", "tags": "i2"}[name]
    return {key: values.astype(dtype) for key, values in cells.items()}


def write(writer, index):
    writer.set_mesh(MESH, (0, -1), (2, 2))
    for name in PATCH_FIELDS:
        put_step(writer, name, patches(name, index))
    writer.push(originals(index), index / 4)


def digest(*arrays):
    content = b"".join(array.astype(array.dtype.newbyteorder("<")).tobytes() for array in arrays)
    return hashlib.sha256(content).hexdigest()[:16]


def readings(field):
    """The bits of each step."""
    if field.name in PATCH_FIELDS:
        return [digest(*(p.values for p in field.patches(step))) for step in range(len(field))]
    return [digest(step) for step in field]


def _session(steps, then, **options):
    def allowed(shape, policy):
        return [_ENCODERS[shape]] if shape in _ENCODERS else encoders.allowed(shape, policy)

    with (
        mock.patch("tuckerstream.codec.choice.allowed", allowed),
        mock.patch("tuckerstream.codec.wavelet._SMALL_PAYLOAD", 0),
        ts.Writer(PATH, fields=FIELDS | PATCH_FIELDS, **options) as writer,
    ):
        for index in steps:
            write(writer, index)
        then(writer)


def resume_and_die():
    def die(writer):
        writer.flush()
        os.kill(os.getpid(), signal.SIGKILL)

    _session(range(RESUMED, STEPS), die, mode="append", resume_step=RESUMED)


def freeze():
    for path in PATH, BOX_PATH:
        shutil.rmtree(path, ignore_errors=True)
    HDF5_PATH.unlink(missing_ok=True)
    _session(range(WRITTEN), ts.Writer.close)
    done = subprocess.run([sys.executable, "-m", __spec__.name, "resume_and_die"])
    assert done.returncode == -signal.SIGKILL
    for words in (
        ["copy", PATH, BOX_PATH, "--var", ",".join(IN_BOX), "--steps=1:8:2", "--box=2:20,5::3"],
        ["decompress", PATH, HDF5_PATH, "--var", ",".join(IN_HDF5), "--keep-compressed"],
    ):
        subprocess.check_call([sys.executable, "-m", "tuckerstream", *words])
    found = {name: " ".join(readings(field)) for name, field in ts.open(PATH).items()}
    READINGS.write_text(json.dumps(found, indent=1) + "\n")


if __name__ == "__main__":
    globals()[sys.argv[1] if sys.argv[1:] else "freeze"]()
