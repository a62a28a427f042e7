"""Corrected payloads of many spans."""

import numpy as np

from support.awkward import noise
from tuckerstream.codec import _kernels
from tuckerstream.codec.uniform import encode_uniform


def test_a_small_box_decodes_only_the_corrections_near_it():
    steps = noise(1, (100, 100, 100))
    base = encode_uniform([0.0], steps.dtype)
    limits = [(1.5, 0.0, False, False, np.inf, False)]
    payload = _kernels.correct(base, list(steps), limits, None, np.nan, 1.0)[0] + base

    def read(*axes):
        reader = _kernels.Reader(payload, steps.shape, False)
        values = np.empty((1, *map(len, axes)))
        reader.read([np.arange(1), *axes], values, 1)
        return values, reader.nbytes

    whole, all_bytes = read(*[np.arange(100)] * 3)
    assert np.abs(whole - steps).max() <= 1.5
    axes = np.arange(50, 55), np.array([3, 4, 90]), np.array([0, 7, 8, 99])  # across two spans
    box, box_bytes = read(*axes)
    assert np.array_equal(box[0], whole[0][np.ix_(*axes)])
    assert box_bytes < all_bytes / 5
