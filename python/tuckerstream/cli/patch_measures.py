"""The measures of a step that consists of patches. All their cells count alike."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..archive.patches import Patch
from ..sources.model import Array
from .grid import Ruler, StepGrid, is_missing
from .measures import Measures, given_and_error, gradient_energy, measures_of


def side_by_side(arrays: Sequence[Array], variable_axis: int | None) -> Array:
    """All the cells, in a row for each variable."""
    if variable_axis is None:
        return np.concatenate([array.ravel() for array in arrays])[None]
    rows = (np.moveaxis(array, variable_axis, 0) for array in arrays)
    return np.concatenate([row.reshape(len(row), -1) for row in rows], axis=1)


def layers_of(
    patches: Sequence[Patch], variable_axis: int | None, layer_axis: int | None
) -> dict[tuple[int, int], Array]:
    """By level and index, where a layer's cells lie in a row. Without an axis, a level is one."""
    places, done = defaultdict(list), 0
    axis = layer_axis and layer_axis - (variable_axis is not None and variable_axis < layer_axis)
    for patch in patches:
        shape = [n for k, n in enumerate(patch.values.shape) if k != variable_axis]
        own = done + np.arange(math.prod(shape)).reshape(shape)
        done += own.size
        first, layers = (
            (0, own[None]) if axis is None else (patch.start[axis], np.moveaxis(own, axis, 0))
        )
        for index, layer in enumerate(layers, first):
            places[patch.level, index].append(layer.ravel())
    return {key: np.concatenate(parts) for key, parts in places.items()}


def patch_measures_of(
    given: Sequence[Patch], read: Sequence[Array], grid: StepGrid, ratio: int
) -> Measures:
    """`grid` is level 0's. Gradients lie within the patches. There is no spectrum."""
    axis = grid.variable_axis
    cells = side_by_side([patch.values for patch in given], axis), side_by_side(read, axis)
    line = tuple(Ruler("", np.arange(n), False, False) for n in cells[0].shape)
    found = measures_of(cells[0][None], cells[1][None], StepGrid(line, grid.missing, 0))
    peaks = np.abs(np.where(is_missing(cells[0], grid.missing), 0, cells[0])).max(axis=1)
    unit = grid.least_spacing
    alike = defaultdict(list)
    for patch, values in zip(given, read, strict=True):
        alike[patch.level, values.shape].append((patch.values, values))
    energies = np.zeros((2, len(peaks)))  # of the values' gradient and the error's, by variable
    for (level, shape), pairs in alike.items():
        original, decoded = np.array(pairs).swapaxes(0, 1)
        gaps = is_missing(original, grid.missing)
        sides = zip(grid.rulers, shape, strict=True)
        rulers = (
            replace(r, positions=np.arange(n) * (r.spacing or 1) / ratio**level) for r, n in sides
        )
        own = replace(grid, rulers=tuple(rulers))
        for total, values in zip(energies, given_and_error(original, decoded, ~gaps), strict=True):
            values[gaps] = np.nan
            for k, peak in enumerate(peaks):
                one = values if axis is None else values.take([k], 1 + axis)
                total[k] += gradient_energy(one / (peak or 1), own, unit).sum()
    errors = np.sqrt(energies[1, energies[0] > 0] / energies[0, energies[0] > 0])
    found = replace(found, gradient=np.array([errors.max() if errors.size else np.nan]))
    if grid.layer_axis is None:
        return found
    wide = given_and_error(*cells, ~is_missing(cells[0], grid.missing))
    squares = np.abs(wide / np.where(peaks, peaks, 1)[:, None]) ** 2
    shares = [(0.0, 0)]
    for (_, index), layer in layers_of(given, axis, grid.layer_axis).items():
        sizes, lost = squares[..., layer].sum(axis=-1)
        shares += [(math.sqrt(share), index) for share in lost[sizes > 0] / sizes[sizes > 0]]
    share, index = max(shares)
    return replace(found, layer=np.array([share]), layer_at=np.array([[grid.layer_axis, index]]))
