"""Measure the tables of docs/choosing-a-bound.md again, and rewrite them.

    python -m benchmarks.choosing FOLDER

The blast wave is computed here. FOLDER holds channel.nc and methane.nc, which that page describes.
"""

import argparse
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path

import netCDF4
import numpy as np

import tuckerstream as ts
from tuckerstream.archive import Coordinate
from tuckerstream.cli.grid import StepGrid, rulers_of
from tuckerstream.cli.measures import HEADS, Measures, measures_of, percent
from tuckerstream.options import parse

from . import markdown

PAGE = Path(__file__).parents[1] / "docs/choosing-a-bound.md"
GAMMA = 1.4
AMBIENT = 0.01  # the pressure around the blast

Column = Callable[[np.ndarray, np.ndarray], str]  # from the original and what is read back


def blast_pressure(cells: int = 160, outputs: int = 64) -> np.ndarray:
    """A blast in a lumpy gas: the Euler equations in a periodic square, with Rusanov's fluxes."""
    y, x = np.meshgrid(*[(np.arange(cells) + 0.5) / cells - 0.5] * 2, indexing="ij")
    density = 1 + 0.4 * np.sin(6 * np.pi * x + 1) * np.sin(4 * np.pi * (x + y))
    energy = np.where(np.hypot(x, y) < 0.06, 100, AMBIENT) / (GAMMA - 1)
    state, time, steps = np.stack([density, 0 * x, 0 * x, energy]), 0.0, []
    while len(steps) < outputs:
        for axis in (1, 2):
            pressure = (GAMMA - 1) * (state[3] - (state[1] ** 2 + state[2] ** 2) / (2 * state[0]))
            velocity = state[axis] / state[0]
            speed = np.abs(velocity) + np.sqrt(GAMMA * pressure / state[0])
            if axis == 1:
                if time >= 1e-3 * len(steps):
                    steps.append(pressure)
                dt = 0.4 / cells / speed.max()
            flux = state * velocity
            flux[axis] += pressure
            flux[3] += pressure * velocity
            fastest = np.maximum(speed, np.roll(speed, -1, axis - 1))
            face = flux + np.roll(flux, -1, axis) - fastest * (np.roll(state, -1, axis) - state)
            state = state - dt * cells * (face - np.roll(face, 1, axis)) / 2
        time += dt
    return np.array(steps, np.float32)


def load(path: Path, *names: str, layer_axis: int | None = None) -> tuple[np.ndarray, StepGrid]:
    """One field, or several that are stacked along the slowest axis of a step."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        fields, dims = [file[name][:] for name in names], file[names[0]].dimensions[1:]
        coords = {
            dim: Coordinate(file[dim][:], (dim,), {}) for dim in dims if dim in file.variables
        }
    if len(names) == 1:
        return fields[0], StepGrid(
            rulers_of("", fields[0].shape[1:], dims, {}, coords), layer_axis=layer_axis
        )
    stacked = np.stack(fields, axis=1)
    rulers = rulers_of("", stacked.shape[1:], ("species", *dims), {}, coords)
    return stacked, StepGrid(rulers, variable_axis=0)


def rows(
    values: np.ndarray,
    grid: StepGrid,
    bounds: list[str],
    heads: list[str],
    more: Mapping[str, Column],
) -> list[list[str]]:
    found = []
    for options in bounds:
        with tempfile.TemporaryDirectory() as directory:
            settings = {key: value for (_, key), value in parse(options).items()}
            with ts.Writer(f"{directory}/run.bp", **settings) as writer:
                for step in values:
                    writer.push({"u": step})
            with ts.open(f"{directory}/run.bp") as archive:
                read, ratio = archive["u"][:], values.nbytes / archive.nbytes
        pairs = zip(values[:, None], read[:, None], strict=True)
        texts = Measures.joined([measures_of(*pair, grid) for pair in pairs]).texts()
        cells = [texts[HEADS.index(head)] for head in heads]
        others = [column(values, read) for column in more.values()]
        found.append([f"`{options}`", markdown.number(ratio), *cells, *others])
    return found


def table(
    values: np.ndarray, grid: StepGrid, bounds: list[str], heads: list[str], **more: Column
) -> str:
    titles = [title.replace("_", " ").capitalize() for title in (*heads, *more)]
    return markdown.table(["Options", "Ratio", *titles], rows(values, grid, bounds, heads, more))


def negative_cells(_: np.ndarray, read: np.ndarray) -> str:
    return markdown.number(int(np.count_nonzero(read < 0)))


def worst_ambient_cell(values: np.ndarray, read: np.ndarray) -> str:
    return percent(np.abs(read / values - 1)[values < 1.01 * AMBIENT].max())


def worst_species(values: np.ndarray, read: np.ndarray) -> str:
    norms = [np.linalg.norm(a.astype(float), axis=(2, 3)) for a in (read - values, values)]
    return percent((norms[0] / np.where(norms[1], norms[1], np.inf)).max())


def measure(folder: Path) -> dict[str, str]:
    channel = ["worst layer", "gradient", "spectrum"]
    walls = [f"tolerance={t}{more}" for more in ("", ", layer_axis=0") for t in ("1e-2", "1e-3")]
    pressure = blast_pressure()
    square = StepGrid(rulers_of("", pressure.shape[1:], None, {}, {}))
    shocks = ["tolerance=1e-3", "max_error_of_range=1e-3", "max_error_of_range=1e-3, keep_range"]
    shocks += [
        f"{shocks[-1]}, keep_sum",
        "max_error_of_value=1e-2",
        "max_error_of_value=1e-2, keep_sum",
    ]
    species = [
        f"tolerance=1e-3{more}"
        for more in ("", ", variable_axis=0", ", variable_axis=0, keep_range")
    ]
    species += ["max_error_of_value=1e-2, max_error_of_range=1e-8, variable_axis=0, keep_range"]
    return {
        "streamwise": table(
            *load(folder / "channel.nc", "u", layer_axis=0),
            walls,
            channel,
            negative_cells=negative_cells,
        ),
        "wall-normal": table(*load(folder / "channel.nc", "w", layer_axis=0), walls, channel),
        "blast": table(
            pressure,
            square,
            shocks,
            ["gradient", "sum drift"],
            worst_ambient_cell=worst_ambient_cell,
            negative_cells=negative_cells,
        ),
        "species": table(
            *load(folder / "methane.nc", "CH4", "OH", "CH2O"),
            species,
            [],
            worst_species=worst_species,
            negative_cells=negative_cells,
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    markdown.fill(PAGE, measure(parser.parse_args().folder))


if __name__ == "__main__":
    main()
