"""An archive in format 2, with every codec and every kind of bound.

It is made by `PYTHONPATH=tests python -m support.frozen_archive_2`. Once a format is released, its
archive must not be made again.

One session closes. Another resumes within a segment, flushes twice, and is killed.
"""

import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np

import tuckerstream as ts

from .frozen_blocks import eddies
from .payloads import codec_of

PATH = Path(__file__).parents[1] / "archive" / "frozen-2.bp"
READINGS = PATH.with_suffix(".json")
WRITTEN, RESUMED, STEPS = 12, 10, 14  # steps: of the first session, kept of those, and in all

FIELDS = {
    "eddies": {"tolerance": 0.02},
    "ripples": {"abs_tolerance": 0.02},
    "dye": {"max_error": 0.5},
    "smooth": {"tolerance": 1e-3},
    "front": {"tolerance": 3e-2},
    "spike": {"tolerance": 1e-6},
    "peaks": {"max_error": 1e-2, "missing": 1e20},
    "species": {"max_error_of_range": 1e-2, "variable_axis": 0},
    "density": {"max_error_of_value": 1e-2},
    "fraction": {"tolerance": 1e-2, "max_error": 2e-2, "keep_range": True, "keep_zeros": True},
    "psi": {"tolerance": 1e-2, "compress_complex": True},
    "chi": {"max_error": 1e-2, "compress_complex": True},
    "level": {"tolerance": 1e-3, "missing": np.nan},
    "calm": {"tolerance": 1e-3},
    "weights": {"exact": True},
}


def originals(index):
    y, x = np.ogrid[:24, :40]
    wave = np.sin(x / 6 + index / 4) * np.cos(y / 5)
    front = np.tanh(np.hypot(y - 11, x - 17) - 3 - index / 2)
    spike = np.maximum(0, 2 - np.hypot(y - 8, x - 3 * index))
    first, second = eddies((25, 22, 62))[:, :, :31], eddies((25, 22, 62))[:, :, 31:]
    volume = np.cos(index / 9) * first + np.sin(index / 9) * second
    arrays = {
        "eddies": volume.astype(np.float32),
        "dye": volume.astype(np.float32),
        "smooth": 2 + wave,
        "front": spike.astype(np.float32),
        "spike": 1 + spike / 1e3,
        "peaks": np.where(x + y < 9, 1e20, spike),
        "species": np.stack([3 + wave, 1e-9 * front]).astype(np.float32),
        "density": np.exp(9 * wave) * np.where((7 * x + y) % 97, 1, -1) * (x != 3),
        "fraction": wave.clip(0, 0.8).astype(np.float32),
        "psi": np.exp(2j * wave),
        "chi": np.exp(2j * wave).astype(np.complex64),
        "level": np.where(x + y < 9, np.nan, index // 5 + 0.1),
        "calm": np.zeros((6, 5), np.float32),
        "weights": (y * x + index // 9)[:6, :16] / 7,
    }
    return arrays | ({"ripples": 1e6 + volume / 10} if index < 2 else {})


def readings(field):
    """Each segment's codec and bits. BLAS multiplies out a plain model, so its parts are pinned."""
    found = []
    for segment in field.segments:
        codec, digest = codec_of(segment), hashlib.sha256()
        model = segment.model() if codec == "tucker" else None
        arrays = [model.core, *model.factors] if model else [field[segment.steps, *segment.block]]
        for array in arrays:
            array = np.round(array, 6) if codec == "complex tucker" else array
            digest.update((array + 0).astype(array.dtype.newbyteorder("<")).tobytes())
        found.append(f"{segment.steps} {codec} {segment.error_bound} {digest.hexdigest():.16}")
    return found


def resume_and_die():
    writer = ts.Writer(PATH, fields=FIELDS, mode="append", resume_step=RESUMED)
    for index in range(RESUMED, STEPS):
        writer.push(originals(index), index / 4)
        if index % 2:
            writer.flush()
    os.kill(os.getpid(), signal.SIGKILL)


def freeze():
    shutil.rmtree(PATH, ignore_errors=True)
    with ts.Writer(PATH, fields=FIELDS) as writer:
        for index in range(WRITTEN):
            writer.push(originals(index), index / 4)
    done = subprocess.run([sys.executable, "-m", __spec__.name, "resume_and_die"])
    assert done.returncode == -signal.SIGKILL
    found = {name: readings(field) for name, field in ts.open(PATH).items()}
    READINGS.write_text(json.dumps(found, indent=1) + "\n")


if __name__ == "__main__":
    globals()[sys.argv[1] if sys.argv[1:] else "freeze"]()
