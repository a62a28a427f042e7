"""Fields that a compressor finds awkward, each as an array with time first."""

import numpy as np


def smooth(steps=24, shape=(56, 48)):
    """A travelling wave on a bump: of low rank, and large enough to be tracked."""
    t, *axes = np.ix_(np.arange(steps) / 20, *(np.linspace(0, 1, n) for n in shape))
    phase = sum((k + 2) * axis for k, axis in enumerate(axes))
    return np.sin(3 * phase - t) + 0.5 * np.exp(
        -sum(axis**2 for axis in axes) * (1 + np.sin(t) / 2)
    )


def noise(steps=12, shape=(56, 48), seed=0):
    return np.random.default_rng(seed).standard_normal((steps, *shape))


def front(steps=60, shape=(56, 48)):
    t, y, x = np.ix_(np.linspace(0, 1, steps), *(np.linspace(0, 1, n) for n in shape))
    return np.tanh(60 * (np.hypot(x - 0.3, y - 0.4) - 0.7 * t))


VOLUME = (26, 29, 33)  # about the least that a writer cuts into tiles, with extents that are uneven


def eddies(steps=6, shape=VOLUME, seed=0):
    """Waves of every length, weaker the shorter, that drift apart: of high rank, as turbulence is.

    Each step has a mean of 0 and a root mean square of 1.
    """
    axes = range(1, len(shape) + 1)
    k = np.sqrt(sum(axis**2 for axis in np.ix_(*map(np.fft.fftfreq, shape))))
    spectrum = np.fft.fftn(noise(1, shape, seed)[0]) * (k > 0) / (k + 0.05) ** 2.5
    values = np.fft.ifftn(
        spectrum * np.exp(1j * np.multiply.outer(range(steps), k)), axes=axes
    ).real
    return scaled(values, 1 / values.std(axis=tuple(axes)))


def scaled(values, factors):
    return values * np.reshape(factors, (-1,) + (1,) * (values.ndim - 1))


def _spike():
    values = np.zeros((6, 56, 48))
    values[3, 17, 5] = 7
    return values


FIELDS = {
    "zeros": lambda: np.zeros((5, 56, 48)),
    "zeros first": lambda: scaled(smooth(), np.arange(24) > 4),
    "zeros between": lambda: scaled(smooth(), np.arange(24) % 8 != 3),
    "constant": lambda: np.full((20, 56, 48), -3.7),
    "spike": _spike,
    "noise": noise,
    "noisy": lambda: smooth() + 3e-3 * noise(24),
    "front": front,
    "change of regime": lambda: np.concatenate([smooth(), 50 * noise(3), front(8), smooth(5)]),
    "decay": lambda: scaled(smooth(40), np.logspace(0, -30, 40)),
    "growth": lambda: scaled(smooth(40), np.logspace(-15, 15, 40)),
    "flicker": lambda: scaled(smooth(), 10.0 ** np.random.default_rng(1).uniform(-3, 3, 24)),
    "ripples": lambda: 1e5 + smooth(),
    "one step": lambda: smooth(1),
    "(1, N, M)": lambda: smooth(8, (1, 56, 48)),
    "(N, 1, M)": lambda: smooth(8, (56, 1, 48)),
    "(1, 1, 1)": lambda: smooth(8, (1, 1, 1)),
    "(9,)": lambda: smooth(30, (9,)),
    "long line": lambda: smooth(8, (20_000,)),
    "five axes": lambda: smooth(6, (4, 5, 6, 5, 7)),
}
