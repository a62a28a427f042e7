"""Runs of steps sealed by a codec of the test's choosing."""

import numpy as np
from tuckerstream.codec.subject import Subject

from tuckerstream.codec import decode
from tuckerstream.codec.cells import Cells, Held, Units
from tuckerstream.codec.tucker import encode_tucker
from tuckerstream.codec.wavelet import WaveletEncoder


def cells_of(values, tolerance):
    norms = [float(np.linalg.norm(step.astype(np.float64))) for step in values]
    steps = [
        Held(np.ascontiguousarray(step), norm, tolerance * norm, tolerance * norm, True)
        for step, norm in zip(values, norms, strict=True)
    ]
    return Cells(steps, Units(0, values.dtype, None))


def as_tucker(values, tolerance):
    cells = cells_of(values, tolerance)
    return encode_tucker(Subject(cells.shape, cells.over_budgets), cells.budgets, 0, 1)


def as_wavelet(values, tolerance):
    return WaveletEncoder(cells_of(values, tolerance)).encode()


def decoded(payload, shape):
    segment = decode(payload, None, shape=shape, dtype=np.float64, missing=None)
    return segment.read([slice(None)] * len(shape))
