"""Payloads that between them take every path through the wavelet, rounded and streamwise codecs."""

import functools
from pathlib import Path

import numpy as np

import tuckerstream as ts
from tuckerstream.codec import encoders
from tuckerstream.codec.basics import coded_shape
from tuckerstream.codec.policy import Effort, Policy

from .awkward import eddies, front, noise, smooth
from .payloads import cells_of, encoded, payload_of


def carried(steps=16, shape=(12, 14, 40), axis=2, speed=1.3):
    """Eddies that a stream carries along an axis, by so many cells a step. No end is periodic."""
    longer = [n + 64 * (k == axis) for k, n in enumerate(shape)]
    spectrum = np.fft.rfft(np.moveaxis(eddies(1, longer)[0], axis, -1))
    shifts = np.exp(-2j * np.pi * speed * np.outer(range(steps), np.fft.rfftfreq(longer[axis])))
    values = np.stack([np.fft.irfft(spectrum * shift, longer[axis]) for shift in shifts])
    return np.ascontiguousarray(np.moveaxis(values[..., : shape[axis]], -1, 1 + axis))


def sphere(steps=8, shape=(20, 22, 24)):
    """The volume fraction of a moving sphere: 1 inside, 0 outside, and one cell between."""
    t, *axes = np.ix_(range(steps), *map(range, shape))
    squares = [(x - 0.4 * n - 0.37 * t) ** 2 for x, n in zip(axes, shape, strict=True)]
    return np.clip(0.3 * min(shape) - np.sqrt(sum(squares)), 0, 1)


def _spot(steps, shape):
    """Noise in two corners, and nothing elsewhere."""
    values = np.zeros((steps, *shape))
    values[:, :60, :70], values[:, -50:, -90:] = noise(steps, (60, 70)), noise(steps, (50, 90), 1)
    return values


# The encoder, the steps and the tolerance. "hurried" is streamwise without a merged factor.
SAMPLES = {
    "sparse": ("wavelet", front(11, (30, 37)).astype("f4"), 1e-2),
    "sparse in float64": ("wavelet", front(4, (17, 21)), 1e-9),
    "sparse, moved": ("wavelet", front(7, (70, 12)).reshape(7, 70, 3, 4), 1e-3),
    "range-coded": ("adaptive", front(11, (30, 37)).astype("f4"), 1e-2),
    "range-coded, moved": ("adaptive", front(7, (70, 9)), 1e-3),
    "fraction": ("rounded", sphere(5, (12, 13, 18)).astype("f4"), 1e-3),
    "decimals": ("rounded", (9 * smooth(4, (5, 6, 4, 7))).round(1), 1e-4),
    "rounded line": ("rounded", smooth(3, (200,)), 1e-3),
    "blocks": ("rounded", _spot(4, (290, 300)).astype("f4"), 1e-2),
    "merged": ("streamwise", carried(9, (6, 7, 37)).astype("f4"), 1e-2),
    "merged in float64": ("streamwise", carried(6, (33, 9), 0, -0.8), 1e-9),
    "not merged": ("hurried", carried(5, (7, 35, 6), 1).astype("f4"), 1e-2),
}


def payload_for(codec, values, tolerance):
    if codec != "hurried":
        return encoded(codec, values, tolerance).payload
    return encoders.STREAMWISE.encode(cells_of(values, tolerance), Policy(Effort.HURRIED)).payload


@functools.cache
def coded(name):
    """The payload of one of those, its shape and its type."""
    values = SAMPLES[name][1]
    return payload_for(*SAMPLES[name]), values.shape, values.dtype


def retired():
    """Likewise for the wavelet's ids 3 and 4, which only the frozen archives have."""
    found = []
    for version in (1, 2):
        for field in ts.open(Path(__file__).parents[1] / f"archive/frozen-{version}.bp").values():
            for segment in field.segments:
                if (payload := payload_of(segment))[0] in (3, 4):
                    label = segment._stored.label
                    shape = len(label.steps), *coded_shape(label.count)
                    found.append((payload, shape, field.dtype))
    assert {payload[0] for payload, _, _ in found} == {3, 4}
    return found
