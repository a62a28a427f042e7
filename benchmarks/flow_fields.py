"""The fields of the section `flows`: solvers' output, and the same cells in other forms."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from . import own_fields
from .datasets import FLOWS, Dataset, cached
from .section import Run

STREAM = "channel/u"
_FRONTS, _OWN_FRONTS = "cloud/density", "blast/rho"
_ELEMENT = 8  # cells along each side of an element, and across a slab
_FEW_VALUES_STEPS = 40


class Case(NamedTuple):
    group: str
    name: str
    make: Callable[[], Dataset]  # only a case that is measured needs its field


def solved(run: Run, name: str) -> Dataset:
    """A field of the user's folder, or else that of an example solver."""
    return run.others.get(name) or own_fields.uniform_field(run.cache, name)


def fronts(run: Run) -> Dataset:
    """A volume with shocks."""
    return run.others.get(_FRONTS) or solved(run, _OWN_FRONTS)


def derived(run: Run, name: str, source: Dataset, change: Callable, masked=False) -> Dataset:
    path = run.cache / "derived" / f"{name.replace('/', '-')}-{source.key}.npy"
    cached(path, lambda out: np.save(out, np.ascontiguousarray(change(source.load()), np.float32)))
    return Dataset.of(name, path, masked)


def cases(run: Run) -> Iterator[Case]:
    def form(group: str, name: str, source: Callable[[], Dataset], change: Callable) -> Case:
        return Case(group, name, lambda: derived(run, name, source(), change, change is _masked))

    def cube(name: str) -> Callable[[], Dataset]:
        return lambda: run.cubes[name]

    names = list(run.others or own_fields.NAMES)
    planes = [name for name, data in run.others.items() if len(data.shape) == 3]
    for name in sorted(names, key=planes.__contains__):
        yield Case("planes" if name in planes else "volumes", name, partial(solved, run, name))
    if not run.others:
        yield form(
            "planes", "blast/rho/slice", partial(fronts, run), lambda x: x[:, len(x[0]) // 2]
        )
    for flow in FLOWS:
        yield Case("isotropic", f"{flow}/block", cube(f"{flow}/block"))
    for flow in FLOWS:
        yield Case("large", flow, cube(flow))

    block, whole = cube("dense/block"), cube("dense")
    yield form("forms", "dense/plane", whole, lambda x: mosaic(x[:, ::_ELEMENT]))
    yield form("forms", "dense/flat", block, lambda x: x.reshape(len(x), -1))
    yield form("forms", "dense/elements", block, _elements)
    yield form("forms", "dense/slab", whole, lambda x: x[:, :_ELEMENT])
    yield form("forms", "dense/masked", block, _masked)
    yield form("few values", "sphere", block, _sphere)
    yield form("few values", "zero and one", block, lambda x: x[:_FEW_VALUES_STEPS] > 0.3)
    yield form("few values", "one decimal", block, lambda x: np.round(3 * x[:_FEW_VALUES_STEPS], 1))

    for name in sorted({STREAM, "channel/w"}.intersection(names)):
        yield form("turned", f"{name}/cut", partial(solved, run, name), _cut)
    if STREAM in names:
        channel = partial(solved, run, STREAM)
        yield form("turned", f"{STREAM}/along y", channel, lambda x: x.swapaxes(2, 3))
        yield form("turned", f"{STREAM}/against z", channel, lambda x: x.swapaxes(1, 3)[:, ::-1])


def mosaic(x: np.ndarray) -> np.ndarray:
    """Each step's planes side by side, as many as make a square."""
    steps, planes, rows, columns = x.shape
    n = int(planes**0.5)
    tiles = x[:, : n * n].reshape(steps, n, n, rows, columns)
    return tiles.swapaxes(2, 3).reshape(steps, n * rows, n * columns)


def _elements(x: np.ndarray) -> np.ndarray:
    n = x.shape[1] // _ELEMENT
    split = x[:, *[slice(n * _ELEMENT)] * 3].reshape(len(x), *(n, _ELEMENT) * 3)
    return split.transpose(0, 1, 3, 5, 2, 4, 6).reshape(len(x), -1, *[_ELEMENT] * 3)


def _cut(x: np.ndarray) -> np.ndarray:
    """Odd extents, along none of which the flow is periodic."""
    return x[:, 3:-4, 5:-6, 7:-7]


def _distance(x: np.ndarray, centre: tuple[float, ...]) -> np.ndarray:
    """From each cell of a step, in 64ths of the box."""
    axes = np.meshgrid(*(np.arange(n) * 64 / n for n in x.shape[1:]), indexing="ij", sparse=True)
    return np.sqrt(sum((axis - at) ** 2 for axis, at in zip(axes, centre, strict=True)))


def _masked(x: np.ndarray) -> np.ndarray:
    """A solid ball stands in the flow."""
    return np.where(_distance(x, (33, 25, 30)) < 200**0.5, np.nan, x)


def _sphere(x: np.ndarray) -> np.ndarray:
    """The volume fraction of a drop that drifts across the grid of `x`."""
    centres = ((30 + 0.1 * t, 22 + 0.3 * t, 20 + 0.55 * t) for t in range(_FEW_VALUES_STEPS))
    return np.clip([14.5 - _distance(x, centre) for centre in centres], 0, 1)
