"""Blocks that the operator coded in format 1, which every later release must decode to the bit.

The file is made by `PYTHONPATH=tests python -m support.frozen_blocks`. Once a format is released,
its file must not be made again.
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

PATH = PROGRAMS.parent / "frozen-blocks-1.json"
TOLERANCE = 1e-3


def originals():
    y, x = np.ogrid[:64, :72]
    smooth = waves(1, (20, 24, 28))[0]
    return {
        "raw": np.array([0.1, -0.0, np.inf]),
        "constant": np.full((8, 9), 0.1, np.float32),
        "smooth": smooth,
        "single": smooth.astype(np.float32),
        "front": np.tanh(np.hypot(y - 30, x - 33) - 21),
        "masked": np.where(y + x < 30, np.nan, waves(1, (64, 72))[0]),
    }


def digest(block):
    return hashlib.sha256(block.astype(block.dtype.newbyteorder("<")).tobytes()).hexdigest()


def load():
    """Each block's bytes, and the digest of what they decode to."""
    entries = json.loads(PATH.read_text())
    return {name: (base64.b64decode(e["bytes"]), e["sha256"]) for name, e in entries.items()}


def freeze():
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["TUCKERSTREAM_PLUGIN_DIR"] = scratch
        driver, entries = Driver(transit.build_plugin(), Path(scratch)), {}
        for name, block in originals().items():
            payload = driver.encode(block, TOLERANCE)
            decoded = driver.decode(payload, block)
            entries[name] = {"bytes": base64.b64encode(payload).decode(), "sha256": digest(decoded)}
    PATH.write_text(json.dumps(entries, indent=1) + "\n")


if __name__ == "__main__":
    freeze()
