"""Blocks that the operator coded in each format, which every later release must decode to the bit.

The latest format's file is made by `PYTHONPATH=tests python -m support.frozen_blocks`. Once a
format is released, its file must not be made again.
"""

import base64
import hashlib
import json
import os
import tempfile
from pathlib import Path

import numpy as np

from tuckerstream import transit

from .plugin import Driver
from .streams import PROGRAMS, waves

LATEST = 3
_LOOSE = {"tolerance": 1e-3}
_COMPLEX = {"compress_complex": True}


def originals(version):
    """Each block, and the operator's parameters for it."""
    y, x = np.ogrid[:64, :72]
    smooth, plane, coast = waves(1, (20, 24, 28))[0], waves(1, (64, 72))[0], y + x < 30
    front = np.tanh(np.hypot(y - 30, x - 33) - 21)
    if version == 1:
        blocks = {
            "raw": np.array([0.1, -0.0, np.inf]),
            "constant": np.full((8, 9), 0.1, np.float32),
            "smooth": smooth,
            "single": smooth.astype(np.float32),
            "front": front,
            "masked": np.where(coast, np.nan, plane),
        }
        return {name: (block, _LOOSE) for name, block in blocks.items()}
    if version == 3:
        down, across = np.ogrid[-140:160, -150:130]
        radius = np.hypot(down + across / 3, across)
        rings = 8 * np.sin(radius / 14)
        walls = plane * np.logspace(-3, 0, 72)
        return {
            "range-coded": (np.tanh(radius - 50), _LOOSE),
            "sparse": (np.tanh(rings).astype(np.float32), _LOOSE),
            "rounded": (front.clip(0, 0.5).astype(np.float32), _LOOSE),
            "logarithms": (np.exp(8 * plane).astype(np.float32), {"max_error_of_value": 1e-2}),
            "sum": (plane, {"tolerance": 1e-2, "keep_sum": True}),
            "layers": (np.where(coast, np.nan, walls), {"tolerance": 1e-2, "layer_axis": 1}),
        }
    wave = np.exp(2j * plane)
    return {
        "tiled": (eddies((24, 25, 31)).astype(np.float32), {"tolerance": 1e-2}),
        "corrected": (front, {"max_error": 1e-2}),
        "companded": (np.exp(8 * plane).astype(np.float32), {"max_error_of_value": 1e-2}),
        "physical": (
            np.clip(plane - 2, 0, 1),
            {"tolerance": 1e-2, "keep_range": True, "keep_zeros": True},
        ),
        "uniform": (np.where(coast, 1e20, 0.1), _LOOSE | {"missing": 1e20}),
        "complex": (wave, _LOOSE | _COMPLEX),
        "complex with gaps": (
            np.where(coast, -9, wave).astype(np.complex64),
            {"max_error": 1e-2, "missing": -9} | _COMPLEX,
        ),
    }


def eddies(shape):
    """A field of high rank, which is coded in tiles: plane waves in all directions."""
    axes = np.ogrid[tuple(map(slice, shape))]
    field = np.zeros(shape)
    for k in range(1, 120):
        pairs = zip(np.sqrt([2, 3, 5]), axes, strict=True)
        field += np.sin(k + sum(0.7 * np.sin(k * k * rate) * axis for rate, axis in pairs))
    return field


def digest(block):
    return hashlib.sha256(block.astype(block.dtype.newbyteorder("<")).tobytes()).hexdigest()


def load(version):
    """Each block's bytes, and the digest of what they decode to."""
    entries = json.loads(_path(version).read_text())
    return {name: (base64.b64decode(e["bytes"]), e["sha256"]) for name, e in entries.items()}


def freeze():
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["TUCKERSTREAM_PLUGIN_DIR"] = scratch
        driver, entries = Driver(transit.build_plugin(), Path(scratch)), {}
        for name, (block, parameters) in originals(LATEST).items():
            payload = driver.encode(block, **parameters)
            decoded = driver.decode(payload, block)
            entries[name] = {"bytes": base64.b64encode(payload).decode(), "sha256": digest(decoded)}
    _path(LATEST).write_text(json.dumps(entries, indent=1) + "\n")


def _path(version):
    return PROGRAMS.parent / f"frozen-blocks-{version}.json"


if __name__ == "__main__":
    freeze()
