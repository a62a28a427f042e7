"""A small field for tests that are not about compression."""

import numpy as np


def waves(steps, shape=(18, 22), dtype=np.float64):
    """A drifting bump on a travelling wave, time first. Every step differs from every other."""
    t, *axes = np.meshgrid(np.arange(steps), *(np.linspace(0, 1, n) for n in shape), indexing="ij")
    phase = sum((k + 2) * x for k, x in enumerate(axes))
    distance = sum((x - 0.5 - 0.3 * np.sin(t / 9 + k)) ** 2 for k, x in enumerate(axes))
    return (np.sin(phase - t / 5) + 2 * np.exp(-20 * distance)).astype(dtype)
