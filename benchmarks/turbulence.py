"""Forced isotropic turbulence in a periodic box, from a pseudo-spectral Navier-Stokes solver.

The force feeds a fixed power to the largest eddies. Once the flow is steady that is also the rate
of dissipation, so the Kolmogorov scales are known before the run, and set the viscosity and the
cadence of the output.
"""

import math
from collections import deque
from pathlib import Path

import numpy as np
from scipy import fft

_POWER = 0.1
_FORCED_BELOW = 2.5  # wavenumber
_RESOLUTION = 1.1  # the largest wavenumber times the Kolmogorov length
_TIME_STEP = 0.7  # over the points along an axis; stable up to speeds of 3, five times the usual
_ADAMS_BASHFORTH = ((1,), (3 / 2, -1 / 2), (23 / 12, -16 / 12, 5 / 12))  # newest slope first
_SPIN_UP = 8.0  # on a grid half as fine: about three turns of the largest eddies
_SETTLING = 8  # Kolmogorov times on the fine grid, in which its small eddies form
DENSE, SPARSE = 7, 2  # outputs in a Kolmogorov time
_DENSE_STEPS, _SPARSE_STEPS = 64, 48


class Turbulence:
    """The velocity's Fourier modes on `points`³ cells, dealiased by the two-thirds rule."""

    def __init__(self, points: int, modes: np.ndarray | None = None) -> None:
        """Start from the `modes` of a grid that is no finer, or from random large eddies."""
        self.shape, highest = (points,) * 3, points / 3
        self.viscosity = (_POWER * (_RESOLUTION / highest) ** 4) ** (1 / 3)
        self.kolmogorov_time = math.sqrt(self.viscosity / _POWER)
        self.dt = _TIME_STEP / points

        whole, half = fft.fftfreq(points, 1 / points), fft.rfftfreq(points, 1 / points)
        self.k = np.array(np.meshgrid(whole, whole, half, indexing="ij"), np.float32)
        self.wavenumber = np.linalg.norm(self.k, axis=0)
        self._direction = self.k / np.maximum(self.wavenumber, 1)
        self._forced = np.nonzero(self.wavenumber < _FORCED_BELOW)
        self._decay = np.exp(-self.viscosity * self.dt * self.wavenumber**2)
        self._decay[self.wavenumber > highest] = 0
        self._slopes: deque[np.ndarray] = deque(maxlen=len(_ADAMS_BASHFORTH))
        self.modes = self._random_eddies() if modes is None else self._padded(modes)

    def _random_eddies(self) -> np.ndarray:
        noise = np.random.default_rng(0).standard_normal((3, *self.shape), np.float32)
        modes = self._without_divergence(self._to_modes(noise))
        modes *= (self.wavenumber > 0) & (self.wavenumber < 2 * _FORCED_BELOW)
        return modes * (0.6 / self._to_cells(modes).std())

    def _padded(self, coarse: np.ndarray) -> np.ndarray:
        modes, n = np.zeros(self.k.shape, np.complex64), coarse.shape[1]
        signed = fft.fftfreq(n, 1 / n).round().astype(int)
        modes[:, signed[:, None], signed, : coarse.shape[-1]] = coarse
        return modes

    def _to_modes(self, cells: np.ndarray) -> np.ndarray:
        return fft.rfftn(cells, axes=(-3, -2, -1), norm="forward")

    def _to_cells(self, modes: np.ndarray) -> np.ndarray:
        return fft.irfftn(modes, self.shape, axes=(-3, -2, -1), norm="forward")

    def _without_divergence(self, modes: np.ndarray) -> np.ndarray:
        return modes - self._direction * (self._direction * modes).sum(0)

    def velocity(self) -> np.ndarray:
        return self._to_cells(self.modes)

    def enstrophy(self) -> np.ndarray:
        """The squared vorticity."""
        return (self._to_cells(1j * np.cross(self.k, self.modes, axis=0)) ** 2).sum(0)

    def _slope(self) -> np.ndarray:
        """Advection and force. The pressure takes up ∇w², which saves a transform (Basdevant)."""
        (u, v, w), (kx, ky, kz) = self.velocity(), self.k
        uu, vv, uv, uw, vw = map(
            self._to_modes, (u * u - w * w, v * v - w * w, u * v, u * w, v * w)
        )
        flux = np.array(
            [kx * uu + ky * uv + kz * uw, kx * uv + ky * vv + kz * vw, kx * uw + ky * vw]
        )
        slope = -1j * self._without_divergence(flux)
        large = self.modes[:, *self._forced]
        copies = np.where(self._forced[2] > 0, 2, 1)  # a real transform leaves out the conjugates
        slope[:, *self._forced] += _POWER * large / np.sum(copies * np.abs(large) ** 2)
        return slope

    def advance(self, steps: int) -> None:
        """Third-order Adams-Bashforth, with the viscous decay integrated exactly."""
        for _ in range(steps):
            self._slopes.appendleft(self._slope())
            weights = _ADAMS_BASHFORTH[len(self._slopes) - 1]
            for weight, slope in zip(weights, self._slopes, strict=True):
                self.modes += weight * self.dt * slope
                slope *= self._decay
            self.modes *= self._decay

    def steps_between(self, outputs: float) -> int:
        """For so many outputs in a Kolmogorov time."""
        return max(round(self.kolmogorov_time / outputs / self.dt), 1)


def developed(points: int) -> Turbulence:
    coarse = Turbulence(max(points // 2, 16))
    coarse.advance(round(_SPIN_UP / coarse.dt))
    flow = Turbulence(points, coarse.modes)
    flow.advance(_SETTLING * flow.steps_between(1))
    return flow


def generate(folder: Path, points: int) -> None:
    """dense.npy and sparse.npy hold one component of the velocity; enstrophy.npy is dense too."""
    folder.mkdir()
    counts = {"dense": _DENSE_STEPS, "enstrophy": _DENSE_STEPS, "sparse": _SPARSE_STEPS}
    dense, enstrophy, sparse = (
        np.lib.format.open_memmap(folder / f"{name}.npy", "w+", np.float32, (n, *[points] * 3))
        for name, n in counts.items()
    )
    flow = developed(points)
    often, seldom = flow.steps_between(DENSE), flow.steps_between(SPARSE)
    for step in range(seldom * (len(sparse) - 1) + 1):
        if step % often == 0 and step // often < len(dense):
            dense[step // often], enstrophy[step // often] = flow.velocity()[0], flow.enstrophy()
        if step % seldom == 0:
            sparse[step // seldom] = flow.velocity()[0]
        flow.advance(1)
