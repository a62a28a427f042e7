"""The steps and the box that stand for the run, within a budget of cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...archive import Field
from ...sources.model import Array, shape_text
from ...writer import Writer
from ..grid import StepGrid
from ..measures import Measures, measures_of
from .inputs import Box, Subject
from .survey import Glimpse, mean_of, means_along, read_finite, real_values

WINDOW = 32  # steps that a changing field's window has, if memory allows
_STEP_COST = 4096  # cells; a smaller step takes as long to put
_FAIR_BOX = 1 << 17  # cells. In a smaller box, what each segment stores once would weigh too much
_AT_ONCE = 1 << 18  # cells that are measured together
_TILE = 16  # cells along an axis. A box that cuts tiles in two would cost more than the whole
_LONG_AXIS = 0.05  # how much less typical a box may be, to be cut along an axis twice as long
_PLACES = 9  # that are tried for each cut

Cuts = Callable[[tuple[int, ...]], dict[int, int]]  # from a box's shape to shorter lengths, by axis


@dataclass(frozen=True, eq=False)
class Cutout:
    """Consecutive steps of a box."""

    rows: range
    box: Box
    steps: Any  # the values of each
    share: float  # of a step's cells
    whole: Glimpse | None  # of a step among them, if the box is not the whole step
    steepness: Array  # at each step, the box's rms gradient over that of `whole`

    @property
    def size(self) -> int:
        return int(self.steps.size)

    @property
    def part(self) -> str:
        return f"a box of {shape_text(self.steps.shape[1:])}"

    def write(self, writer: Writer, name: str) -> None:
        for step in self.steps:
            writer.push({name: step})

    def measures(self, field: Field, grid: StepGrid) -> Measures:
        """Of `field`, which is what `write` has stored."""
        grid, stride = grid.cut(self.box), max(_AT_ONCE // self.steps[0].size, 1)
        decoded, parts = field[:], [slice(k, k + stride) for k in range(0, len(field), stride)]
        return Measures.joined([measures_of(self.steps[k], decoded[k], grid) for k in parts])


def _steepness(values: Array, whole: Glimpse | None, grid: StepGrid) -> Array:
    if whole is None or not (typical := mean_of(whole.roughness())):
        return np.ones(len(values))
    steps = (real_values(step, grid) / whole.unit for step in values)
    return np.sqrt([mean_of(whole.roughness(step)) / typical for step in steps])


def cutouts_of(
    subject: Subject, grid: StepGrid, glimpses: list[Glimpse], budget: int, window: int
) -> list[Cutout]:
    """Around the run's quartiles, or its middle."""
    count, length = _spans(subject, budget, window)
    cutouts = []
    cuts: Cuts = partial(_cuts_down_to, budget // (count * length), grid)
    for k in range(count):
        middle = int((k + 0.5) / count * subject.steps)
        rows = range(middle - length // 2, middle - length // 2 + length)
        glimpse = min(glimpses, key=lambda each: abs(each.row - middle))
        box = _typical_box(glimpse, grid.shape, cuts)
        whole = None if box == subject.whole else glimpse
        values = read_finite(subject, rows, box)
        share = values[0].size / subject.cells
        cutouts.append(Cutout(rows, box, values, share, whole, _steepness(values, whole, grid)))
        cuts = partial(_cuts_to_match, values.shape[1:])  # so that their spectra add up
    return cutouts


def _spans(subject: Subject, budget: int, window: int) -> tuple[int, int]:
    """How many cutouts, and how long: each a step more than a window, to show where that ends.

    Whole steps come first, then boxes of a fair size, and only then more steps.
    """
    fitting = budget // max(subject.cells, _STEP_COST)
    shortest, longest = (min(k * window, WINDOW) + 1 for k in (1, 2))
    if fitting >= min(subject.steps, longest):
        count = 2 if 2 * longest <= fitting < subject.steps else 1
        return count, min(fitting // count, subject.steps)
    for count, length in (2, longest), (2, shortest), (1, longest):
        if count * length <= min(subject.steps, budget // _FAIR_BOX):
            return count, length
    return 1, min(shortest, subject.steps)


def _typical_box(glimpse: Glimpse, shape: tuple[int, ...], cuts: Cuts) -> Box:
    """Cuts the step again and again, each time keeping the part that is most like the whole.

    Alike means in the energy of the values, in that of their differences, and in the mean logarithm
    of those, which is about the bits that a cell takes. So a channel keeps its walls.
    """
    box = [slice(0, size) for size in shape]
    if not cuts(shape):
        return tuple(box)
    roughness, indices = glimpse.roughness(), list(glimpse.indices)
    floor = 1e-4 * mean_of(roughness) or 1.0  # smoother cells cost next to nothing
    maps = [glimpse.values**2, roughness, np.log(roughness + floor), np.isfinite(roughness)]
    target = _signature(np.array([mean_of(each) for each in maps]))
    while offered := cuts(tuple(cut.stop - cut.start for cut in box)):
        choices = []
        for axis, kept in offered.items():
            means = np.array([means_along(each, axis) for each in maps])
            for start in np.linspace(box[axis].start, box[axis].stop - kept, _PLACES, dtype=int):
                inside = (start <= indices[axis]) & (indices[axis] < start + kept)
                if not inside.any():  # the box lies between two slabs
                    inside[np.abs(indices[axis] - start - kept // 2).argmin()] = True
                miss = np.abs(_signature(means[:, inside].mean(axis=1)) - target).sum()
                miss -= _LONG_AXIS * math.log2(box[axis].stop - box[axis].start)
                choices.append((miss, axis, slice(int(start), int(start + kept)), inside))
        _, axis, box[axis], inside = min(choices, key=lambda choice: choice[0])
        maps = [each.compress(inside, axis) for each in maps]
        indices[axis] = indices[axis][inside]
    return tuple(box)


def _cuts_down_to(most: int, grid: StepGrid, shape: tuple[int, ...]) -> dict[int, int]:
    """Variables and layers differ by their nature, so they are cut last, as are single tiles."""
    cells = math.prod(shape)
    lengths = {axis: n for axis, n in enumerate(shape) if n >= 4 and cells > most}
    free = {
        axis: n for axis, n in lengths.items() if axis in grid.space and axis != grid.layer_axis
    }
    lengths = {axis: n for axis, n in free.items() if n >= 2 * _TILE} or free or lengths
    kept = {axis: max(n // 2, n * most // cells) for axis, n in lengths.items()}
    return {axis: n - n % _TILE or n for axis, n in kept.items()}


def _cuts_to_match(model: tuple[int, ...], shape: tuple[int, ...]) -> dict[int, int]:
    return {axis: n for axis, n in enumerate(model) if n < shape[axis]}


def _signature(means: Array) -> Array:
    """On scales where a difference is a share of the errors or the bytes."""
    energy, roughness, logarithm, valid = means
    tiny = np.finfo(float).tiny
    return np.array([*np.log([energy + tiny, roughness + tiny]) / 2, logarithm / 2, valid])
