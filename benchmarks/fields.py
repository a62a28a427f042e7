"""Generated fields: seeded, cheap stand-ins for the kinds of output that simulations write.

Each generator yields the steps one at a time. `GENERATED` lists them at the sizes that the
benchmark uses, and `GENERATED[name].array()` gives one as an array with time first.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tuckerstream.testing import sine_waves

Steps = Iterator[np.ndarray]


def _wavenumbers(shape: Sequence[int]) -> list[np.ndarray]:
    """Whole wavenumbers of a real FFT over a periodic box, ready to broadcast."""
    axes = [np.fft.fftfreq(n, 1 / n) for n in shape[:-1]] + [np.arange(shape[-1] // 2 + 1.0)]
    return list(np.meshgrid(*axes, indexing="ij", sparse=True))


def _magnitude(vectors: Sequence[np.ndarray]) -> np.ndarray:
    return np.sqrt(sum(component**2 for component in vectors))


def _to_space(spectrum: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    return np.fft.irfftn(spectrum, shape, range(len(shape)))


def _random_spectrum(rng: np.random.Generator, shape: Sequence[int], amplitude) -> np.ndarray:
    """The spectrum of a Gaussian field of unit variance, shaped by `amplitude`."""
    spectrum = np.fft.rfftn(rng.standard_normal(shape)) * amplitude
    return spectrum / _to_space(spectrum, shape).std()


def _grid(shape: Sequence[int]) -> list[np.ndarray]:
    """Cell centres in the unit box, ready to broadcast."""
    axes = [(np.arange(n) + 0.5) / n for n in shape]
    return list(np.meshgrid(*axes, indexing="ij", sparse=True))


def _stirred(shape: Sequence[int], amount: float, rng_seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell's fluid started, after crossed shears that keep area and grow with time."""
    y, x = _grid(shape)
    for wave, (a, b) in zip((1, 1, 2), np.random.default_rng(rng_seed).random((3, 2)), strict=True):
        x = x + amount / wave * np.sin(2 * np.pi * (wave * y + a + amount))
        y = y + amount / wave * np.sin(2 * np.pi * (wave * x + b - amount))
    return y, x


def vortices(steps: int = 120, n: int = 192) -> Steps:
    """Vorticity of decaying 2-D turbulence, from a pseudo-spectral Navier-Stokes solver."""
    shape, substeps, dt = (n, n), 8, 1.2 / n
    ky, kx = (k.astype(np.float32) for k in _wavenumbers(shape))
    k = _magnitude((ky, kx))
    inverse = 1 / np.maximum(k, 1) ** 2
    dealias = k < n / 3
    decay = np.exp(-dt * (1e-4 * k**2 + 25 * (3 * k / n) ** 8))

    def tendency(w: np.ndarray) -> np.ndarray:
        parts = (ky * inverse, kx, kx * inverse, ky)
        u, wx, minus_v, wy = (_to_space(1j * part * w, shape) for part in parts)
        return np.fft.rfftn(minus_v * wy - u * wx) * dealias

    start = _random_spectrum(np.random.default_rng(1), shape, k**2 * np.exp(-((k / 6) ** 2)))
    w = (4 * start).astype(np.complex64)
    for _ in range(steps):
        for _ in range(substeps):  # Heun's method, with the dissipation integrated exactly
            slope = tendency(w)
            w = decay * (w + dt / 2 * slope) + dt / 2 * tendency(decay * (w + dt * slope))
        yield _to_space(w, shape)


def turbulence(steps: int = 40, n: int = 64) -> Steps:
    """A 3-D field with Kolmogorov's spectrum, whose small eddies turn over faster than large."""
    shape, rng = (n, n, n), np.random.default_rng(2)
    vector = _wavenumbers(shape)
    k = _magnitude(vector)
    amplitude = k**2 * (4 + k**2) ** (-23 / 12) * np.exp(-((5 * k / n) ** 2))
    spectrum = _random_spectrum(rng, shape, amplitude)
    rate = 0.03 * k ** (2 / 3) * rng.standard_normal(k.shape) + 0.02 * vector[-1]
    for t in range(steps):
        yield _to_space(spectrum * np.exp(-1j * rate * t), shape).astype(np.float32)


def fronts(steps: int = 120, shape: Sequence[int] = (160, 224)) -> Steps:
    """A dye whose sharp edges are stretched and folded by stirring."""
    for t in np.linspace(0, 1, steps):
        y, x = _stirred(shape, 0.16 * t, 3)
        level = np.sin(2 * np.pi * y) + 0.5 * np.cos(2 * np.pi * (x - 0.3 * t))
        yield (0.5 + 0.5 * np.tanh(12 * level)).astype(np.float32)


def blast(steps: int = 40, n: int = 64) -> Steps:
    """Density of a wrinkled 3-D blast wave: a thin shell that crosses quiet gas."""
    shape = (n, n, n)
    k = _magnitude(_wavenumbers(shape))
    wrinkles = _random_spectrum(np.random.default_rng(4), shape, np.exp(-((k / 4) ** 2)))
    offsets = [x - centre for x, centre in zip(_grid(shape), (0.45, 0.5, 0.55), strict=True)]
    radius = _magnitude(offsets) * (1 + 0.04 * _to_space(wrinkles, shape))
    for t in np.linspace(0.05, 1, steps):
        shell = 0.45 * t**0.4
        inside = 0.5 - 0.5 * np.tanh((radius - shell) * n)
        yield (1 + inside * (4 * np.minimum(radius / shell, 1) ** 6 - 0.9)).astype(np.float32)


def waves(steps: int = 160, shape: Sequence[int] = (160, 160)) -> Steps:
    """Rings of dispersive surface waves that travel out from a few drops, and interfere."""
    rng = np.random.default_rng(5)
    ky, kx = _wavenumbers(shape)
    k = _magnitude((ky, kx))
    drops = sum(np.exp(-2j * np.pi * (ky * y + kx * x)) for y, x in rng.random((4, 2)))
    spectrum = drops * k * np.exp(-((k / 16) ** 2))
    for t in range(steps):
        yield _to_space(spectrum * np.cos(0.06 * k**0.7 * t), shape).astype(np.float32)


def wake(steps: int = 400, shape: Sequence[int] = (64, 192)) -> Steps:
    """Streamwise velocity of a vortex street: statistically steady, and nearly periodic."""
    y, x = _grid(shape)
    width = 0.05 + 0.1 * x
    across = (y - 0.5 - 0.03 * x) / width
    for t in range(steps):
        phase = 2 * np.pi * (6 * x**0.9 - t / 23.7) + 0.4 * np.sin(t / 61 - 3 * x)
        eddies = np.exp(-((across - 0.9 * np.tanh(8 * x) * np.sin(phase)) ** 2))
        yield 1 - (0.9 - 0.5 * x) * eddies * (1 + 0.2 * np.cos(2 * phase))


def ocean(steps: int = 120, shape: Sequence[int] = (120, 240)) -> Steps:
    """Sea temperature in kelvin: seasons and drifting eddies on a large mean. Land is NaN."""
    rng = np.random.default_rng(6)
    ky, kx = _wavenumbers(shape)
    k = _magnitude((2 * ky, kx))
    land = _to_space(_random_spectrum(rng, shape, (9 + k**2) ** -1.1), shape) > 0.55
    amplitude = (36 + k**2) ** -0.9 * np.exp(-((k / 60) ** 2))
    eddies = _random_spectrum(rng, shape, amplitude)
    latitude = np.pi * (_grid(shape)[0] - 0.5)
    for t in range(steps):
        eddies = 0.98 * np.exp(0.02j * kx) * eddies + 0.2 * _random_spectrum(rng, shape, amplitude)
        climate = 273 + 28 * np.cos(latitude) ** 2 + 4 * np.sin(2 * latitude) * np.sin(t / 5.8)
        step = climate + 1.2 * np.cos(latitude) * _to_space(eddies, shape)
        yield np.where(land, np.nan, step).astype(np.float32)


def reacting(steps: int = 60, variables: int = 12, n: int = 96) -> Steps:
    """A stirred mixture that ignites at its hot spots first. Variables are the step's first axis.

    No kinetics are solved. Every variable is a function of the reaction's progress and of the
    local mixture: temperature, then reactants, products and short-lived intermediates in turn,
    with magnitudes that span eight orders.
    """
    rng = np.random.default_rng(7)
    modes = rng.integers(-4, 5, (2, 24, 2))
    phases = rng.uniform(0, 2 * np.pi, (2, 24))
    centres, widths, leanings = rng.uniform((-3, 0.6, -0.4), (2, 2, 0.4), (variables, 3)).T
    scales = 10 ** rng.uniform(-8, -1, variables)
    for t in np.linspace(0, 1, steps):
        y, x = _stirred((n, n), 0.05 * t, 8)
        heat, mixture = (
            sum(np.cos(2 * np.pi * (a * y + b * x) + c) for (a, b), c in zip(m, p, strict=True))
            / np.sqrt(len(p) / 2)
            for m, p in zip(modes, phases, strict=True)
        )
        progress = (t - 0.6 + 0.13 * heat) / 0.06
        step = np.empty((variables, n, n))
        step[0] = 950 + 25 * heat + (450 + 20 * mixture) * (1 + np.tanh(progress))
        for v in range(1, variables):
            z = (progress - centres[v]) / widths[v]
            profile = 1 / np.cosh(z) if v % 2 else 1 + np.tanh(z if v % 4 else -z)
            step[v] = scales[v] * (profile + 1e-3) * np.exp(leanings[v] * mixture)
        yield step


def low_rank(
    steps: int, shape: Sequence[int], ranks: Sequence[int], noise: float = 0.0, seed: int = 9
) -> Steps:
    """A random Tucker model of `ranks` (time first), plus `noise` times its root mean square.

    The bases are smooth, and in each mode the weights fall tenfold from first to last. The same
    array is filled and yielded each time, as a solver's would be: copy it to keep it.
    """
    rng = np.random.default_rng(seed)
    core = rng.standard_normal(ranks, np.float32)
    factors = []
    for n, rank in zip((steps, *shape), ranks, strict=True):
        cosines = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(min(n, 2 * rank))) / n)
        mixed = cosines @ rng.standard_normal((cosines.shape[1], rank))
        weights = np.geomspace(1, 0.1, rank)
        factors.append(mixed * weights / np.sqrt(np.sum((mixed * weights) ** 2) / n))
    time, *space, last = factors
    step = np.empty(shape)
    for row in time:
        part = np.tensordot(row.astype(np.float32), core, 1).astype(np.float64)
        for axis, factor in enumerate(space):
            part = np.moveaxis(np.tensordot(factor, part, (1, axis)), 0, axis)
        np.matmul(part.reshape(-1, ranks[-1]), last.T, out=step.reshape(-1, shape[-1]))
        if noise:
            step += rng.normal(0.0, noise, shape)
        yield step


def noisy_low_rank(steps: int = 100, shape: Sequence[int] = (32, 40, 48)) -> Steps:
    """A 3-D field of rank 8 in every mode, under noise of 0.4% of its norm."""
    return (step.astype(np.float32) for step in low_rank(steps, shape, (8,) * 4, noise=4e-3))


def white_noise(steps: int = 64, shape: Sequence[int] = (160, 160)) -> Steps:
    """Independent Gaussian numbers, in which there is no structure to find."""
    rng = np.random.default_rng(10)
    for _ in range(steps):
        yield rng.standard_normal(shape, np.float32)


@dataclass(frozen=True)
class Generated:
    """A generator at its default size, with the per-field options that its steps need."""

    steps: Callable[[], Steps]
    summary: str
    missing: float | None = None
    variable_axis: int | None = None

    def array(self) -> np.ndarray:
        return np.stack(list(self.steps()))


GENERATED = {
    "sine_waves": Generated(sine_waves, "The paper's noisy sine waves"),
    "vortices": Generated(vortices, "Decaying 2-D turbulence, from a spectral solver"),
    "turbulence": Generated(turbulence, "Random 3-D eddies with Kolmogorov's spectrum"),
    "fronts": Generated(fronts, "Sharp dye fronts, stretched by stirring"),
    "blast": Generated(blast, "A thin 3-D shell expanding through quiet gas"),
    "waves": Generated(waves, "Dispersive rings that travel and interfere"),
    "wake": Generated(wake, "A nearly periodic vortex street"),
    "ocean": Generated(ocean, "Eddies on a large mean; land is NaN", missing=float("nan")),
    "reacting": Generated(reacting, "Twelve variables of an igniting mixture", variable_axis=0),
    "noisy_low_rank": Generated(noisy_low_rank, "Rank 8 in every mode, under 0.4% noise"),
    "white_noise": Generated(white_noise, "Independent Gaussian numbers"),
}
