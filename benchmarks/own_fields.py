"""Each kind of flow, from the example solvers, so that the benchmark needs no outside data.

Each run takes about a minute, and is then kept in the cache. Values are rounded to float32.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from . import programs
from .datasets import Dataset, cached
from .isolation import ROOT
from .trials import load_package

# For each run: the solver, its arguments after the archive, and the fields that are kept.
_UNIFORM = {
    "channel": ("channel", (40, 64, 4), ("u", "w")),  # along the stream, and across the walls
    "blast": ("blast", (40, 64, 1), ("rho", "u")),
}
_ADAPTIVE = ("blast", (32, 32, 3))
NAMES = [f"{run}/{field}" for run, (_, _, fields) in _UNIFORM.items() for field in fields]


def uniform_field(cache: Path, name: str) -> Dataset:
    """One of `NAMES`, with the axes time, z, y and x."""
    run, field = name.split("/")
    solver, arguments, fields = _UNIFORM[run]

    def make(folder: Path) -> None:
        folder.mkdir()
        with _solved(cache, solver, arguments) as archive:
            for each in fields:
                np.save(folder / f"{run}-{each}.npy", archive[each][:].astype(np.float32))

    folder = cached(cache / _key(solver, arguments), make)
    return Dataset.of(name, folder / f"{run}-{field}.npy")


def adaptive_run(cache: Path) -> dict[str, np.ndarray]:
    """The blast's density on three levels over 32³ cells, as leaves that change at each step.

    "density" stacks all the blocks of 8³ cells. Each has a row in "step", "level" and "start".
    """
    path = cached(cache / f"{_key(*_ADAPTIVE)}.npz", partial(_save_blocks, cache))
    with np.load(path) as file:
        return dict(file) | {"root_shape": np.full(3, _ADAPTIVE[1][1])}


def _save_blocks(cache: Path, path: Path) -> None:
    with _solved(cache, *_ADAPTIVE) as archive:
        rows = [
            (step, patch.level, patch.start, patch.values.astype(np.float32))
            for step in range(len(archive.times))
            for patch in archive["rho"].patches(step)
        ]
    columns = zip(("step", "level", "start", "density"), zip(*rows, strict=True), strict=True)
    np.savez(path, **dict(columns))


@contextmanager
def _solved(cache: Path, solver: str, arguments: tuple[int, ...]) -> Iterator[Any]:
    """An archive with the solver's exact output."""
    with TemporaryDirectory(prefix="scratch-", dir=cache) as scratch:
        program, path = programs.build_example(solver, Path(scratch)), Path(scratch, "exact.bp")
        programs.output(
            program, path, *arguments, env=os.environ | {"TUCKERSTREAM_OPTIONS": "exact"}
        )
        with load_package().open(path) as archive:
            yield archive


def _key(solver: str, arguments: tuple[int, ...]) -> str:
    """Changes whenever the solver's source or its arguments do."""
    source = (ROOT / "examples" / "cpp" / f"{solver}.cpp").read_bytes()
    return f"{solver}-{hashlib.sha256(source + repr(arguments).encode()).hexdigest():.12}"
