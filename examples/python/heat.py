"""Heat carried from a hot floor to a cold lid by a pair of swaying rolls.

python heat.py [ARCHIVE]
"""

import sys

import numpy as np

import tuckerstream as ts

NX, NY, STEPS, EVERY = 192, 128, 2000, 10
H, DT, DIFFUSIVITY = 1 / NY, 2e-3, 6e-3


def solve():
    """Yield the time and the temperature at every tenth step. The array is reused."""
    k = 2 * np.pi / (NX * H)
    x, y = (np.arange(NX) + 0.5) * H, (np.arange(NY)[:, None] + 0.5) * H
    padded = np.zeros((NY + 2, NX + 2))  # with one layer of ghost cells
    T = padded[1:-1, 1:-1]
    east, west = padded[1:-1, 2:], padded[1:-1, :-2]
    north, south = padded[2:, 1:-1], padded[:-2, 1:-1]
    for step in range(1, STEPS + 1):
        padded[:, 0], padded[:, -1] = padded[:, -2], padded[:, 1]
        padded[0], padded[-1] = 2 - padded[1], -padded[-2]
        phase = k * (x - 0.2 * np.sin(3 * (step - 1) * DT))
        u = np.cos(np.pi * y) * np.sin(phase)
        v = -k / np.pi * np.sin(np.pi * y) * np.cos(phase)
        advection = u * (east - west) + v * (north - south)
        diffusion = east + west + north + south - 4 * T
        T += DT * (DIFFUSIVITY / H**2 * diffusion - advection / (2 * H))
        if step % EVERY == 0:
            yield step * DT, T


if __name__ == "__main__":
    path = sys.argv[1] if len(sys.argv) > 1 else "heat.bp"
    with ts.Writer(path, tolerance=1e-3, mode="overwrite") as w:
        w.describe("T", dims=("y", "x"), attrs={"long_name": "temperature"})
        w.describe_time("time", attrs={"units": "s"})
        w.set_coordinate("x", (np.arange(NX) + 0.5) * H)
        w.set_coordinate("y", (np.arange(NY) + 0.5) * H)
        for time, T in solve():
            w.push({"T": T}, time=time)
