"""An archive in format 1, which every later release must read as this one does.

It is made by `PYTHONPATH=tests:. python -m support.frozen_archive`, which needs MPI. Once a format
is released, its archive must not be made again.

Three ranks write it through two writers, and close. One process then resumes within a segment,
flushes, and is killed, so the last steps are only in a commit file.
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

PATH = Path(__file__).parents[1] / "archive" / "frozen-1.bp"
READINGS = PATH.with_suffix(".json")
WRITTEN, RESUMED, STEPS = 24, 20, 28  # steps: of the first session, kept of those, and in all
SAMPLES = 24

FIELDS = {
    "smooth": {"tolerance": 1e-3},
    "species": {"tolerance": 1e-2, "variable_axis": 0},
    "sea": {"abs_tolerance": 0.01, "missing": 1e20},
    "clouds": {"tolerance": 1e-2, "missing": np.nan},
    "front": {"tolerance": 3e-2},
    "spike": {"tolerance": 1e-6},
    "probe": {"tolerance": 1e-4},
    "calm": {"tolerance": 1e-3},
    "weights": {"exact": True},
}
ATTRS = {"title": "Überlauf", "tags": ["a", "b"], "cfl": np.float32(0.5), "grid": np.array([3, 1])}
TIME_ATTRS = {"units": "days since 2000-01-01", "calendar": "360_day"}
LATITUDES = np.arange(24, dtype=np.float32) / 3


def time(index):
    """Evenly spaced, and then not."""
    return 0.1 * index if index < RESUMED else index**2 / 97


def originals(index):
    """Exact fields use no maths library, so they have the same bits on every machine."""
    y, x = np.ogrid[:24, :40]
    wave = 2 + np.sin(x / 6 + index / 4) * np.cos(y / 5) + (x * 7 % 5) * np.cos(index + y / 3) / 9
    cube = np.cos(np.arange(5) + index / 7)[:, None, None] * wave[:12, :10]
    arrays = {
        "smooth": wave * 0.6**index,
        "species": np.stack([3 + cube, 1e-9 * cube]).astype(np.float32),
        "sea": np.where(x + y < 9, 1e20, 280 + wave).astype(np.float32),
        "clouds": np.where((x + index) % 20 < 3, np.nan, wave)[:9, :20],
        "front": np.tanh(np.hypot(y - 11, x - 17) - 3 - index / 2).astype(np.float32),
        "spike": 1 + np.maximum(0, 2 - np.hypot(y - 8, x - index)) / 1e3,
        "probe": (2 + np.sin(index)) * np.exp(-abs(np.arange(300) - 90) / 3),
        "calm": np.zeros((6, 5), np.float32),
        "weights": (y * x + index // 9)[:6, :16] / 7,
        "iterations": np.int32(index**2),
    }
    if index == 0:
        arrays["seed"] = np.int64(0x1D2C3B4A59687786)
    if index % 3:
        arrays["ids"] = np.arange(2 + index // 12) + 1000 * index
    return arrays


def readings(field):
    """What is pinned of a field. Decoding is exact, but a model is multiplied out by BLAS."""
    values = np.concatenate([np.ravel(step) for step in field]).astype(np.float64)
    values = values[~np.isnan(values) & (values != np.float32(1e20))]
    return {
        "samples": values[np.arange(SAMPLES) * 7919 % len(values)].tolist(),
        "segments": [_describe(field, segment) for segment in field.segments],
    }


def _describe(field, segment):
    model, digest = segment.model(), hashlib.sha256()
    for array in [model.core, *model.factors] if model else [field[segment.steps, *segment.block]]:
        digest.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
    place = ",".join(f"{axis.start}:{axis.stop}" for axis in (segment.steps, *segment.block))
    return f"{place} {segment.codec} {segment.ranks} {segment.error_bound} {digest.hexdigest():.16}"


def write_in_blocks():
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    with ts.Writer(PATH, fields=FIELDS, comm=comm, writers=2) as writer:
        writer.describe(attrs=ATTRS)
        writer.describe("sea", dims=("lat", "lon"), attrs={"units": "K"})
        writer.describe_time("day", attrs=TIME_ATTRS)
        writer.set_coordinate("lat", LATITUDES, attrs={"units": "degrees_north"})
        for index in range(WRITTEN):
            for name, array in originals(index).items():
                if name in ("smooth", "sea", "front", "weights"):
                    # The block moves once, which ends a segment.
                    cut = 5 if name != "smooth" or index < 10 else 14
                    y, x = [(0, 0), (cut, 0), (cut, 12)][comm.rank]
                    ends = [(cut, None), (None, 12), (None, None)][comm.rank]
                    block = array[y : ends[0], x : ends[1]]
                    writer.put(name, block, start=(y, x), shape=array.shape)
                else:
                    writer.put(name, array)
            writer.end_step(time(index))


def resume_and_die():
    writer = ts.Writer(PATH, fields=FIELDS, mode="append", resume_step=RESUMED)
    writer.describe("sea", attrs={"long_name": "temperature"})
    for index in range(RESUMED, STEPS):
        writer.push(originals(index), time(index))
    writer.flush()
    os.kill(os.getpid(), signal.SIGKILL)


def freeze():
    from . import compilers, loopback

    shutil.rmtree(PATH, ignore_errors=True)
    program = [sys.executable, "-m", __spec__.name]
    loopback.run([*compilers.mpiexec(3), *program, "write_in_blocks"], check=True)
    assert subprocess.run([*program, "resume_and_die"]).returncode == -signal.SIGKILL
    found = {name: readings(field) for name, field in ts.open(PATH).items()}
    READINGS.write_text(json.dumps(found, indent=1) + "\n")


if __name__ == "__main__":
    globals()[sys.argv[1] if sys.argv[1:] else "freeze"]()
