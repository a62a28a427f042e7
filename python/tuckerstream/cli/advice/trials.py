"""One bound tried on a field's sample, through a real `Writer`, and scaled up to the run."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...archive import Field
from ...archive import open as open_archive
from ...sources.model import Array
from ...track import MemoryPlan
from ...writer import Writer
from ..grid import StepGrid
from ..measures import Measures, measures_of
from .inputs import SampledRun, Subject
from .sample import Cutout

ARCHIVE_BYTES = 2500  # of an archive with nothing in it
_SEGMENT_BYTES = 300  # that the container adds to each
_AT_ONCE = 1 << 18  # cells that are measured together
_EXACT_CELLS = 1 << 19  # that stand for a field which stays exact


@dataclass(frozen=True, eq=False)
class Trial:
    """The forecast for one set of bounds. Bytes and seconds are for a whole step."""

    bounds: dict[str, Any]
    nbytes: float
    seconds: float
    measures: Measures
    sizes: Array  # the bytes of each sampled step, but for those of a last and shorter window
    window: int | None  # the steps of the longest that ended before its cutout did

    @property
    def gradient(self) -> float:
        return self.measures.worst()["gradient_error"]


class Bench:
    """Where trials run. `steps` is the length of the run that they forecast."""

    def __init__(self, run: SampledRun, steps: int, directory: Path) -> None:
        self._run, self._steps, self._path = run, steps, directory / "trial.bp"
        sizes = {each.name: each.cells * each.dtype.itemsize for each in run.subjects}
        # Beside other fields, a field has the room that they share, but it cannot hold steps there.
        parts = MemoryPlan(run.memory_limit, 1).divide(sizes)
        self._memory = {name: part.own + min(part.own, part.shared) for name, part in parts.items()}

    def window(self, subject: Subject) -> int:
        """How many steps its memory could hold. A window has between half and all of them."""
        return max(self._memory[subject.name] // (subject.cells * subject.dtype.itemsize), 1)

    def run(
        self,
        subject: Subject,
        cutouts: list[Cutout],
        grid: StepGrid,
        bounds: dict[str, Any],
        fixed: Mapping[str, Any],
    ) -> Trial:
        sizes, extras, seconds, windows, measures = [], [], [], [], []
        is_split = grid.variable_axis is not None or grid.layer_axis is not None
        for cutout in cutouts:
            share = cutout.cells / subject.cells
            options = {**fixed, **(bounds if is_split else _for_box(bounds, cutout))}
            limit = _limit_giving(self._memory[subject.name] * share)
            seconds.append(self._write({subject.name: cutout.values}, limit, options) / share)
            with open_archive(self._path) as archive:
                field = archive[subject.name]
                each = _bytes_by_step(field, share)
                last = max(segment.steps.start for segment in field.segments)
                windows += [len(s.steps) for s in field.segments if s.steps.start < last]
                measures.append(_measure(cutout, field[:], grid, not is_split))
            # A run has one last window, however many full ones come before it.
            sizes.append(each[: last or None])
            extras.append(each.sum() - sizes[-1].mean() * len(each))
        steps = max(self._steps * subject.steps / self._run.steps, 1)
        return Trial(
            bounds,
            float(np.mean([own.mean() for own in sizes]) + np.mean(extras) / max(steps, len(each))),
            sum(seconds) / sum(len(cutout.rows) for cutout in cutouts),
            Measures.joined(measures),
            np.concatenate(sizes),
            max(windows, default=None),
        )

    def exact_bytes(self) -> dict[str, float]:
        """For a step of each field that stays exact, from its first steps' first planes."""
        parts, shares = {}, {}
        for subject in self._run.subjects:
            if subject.options.exact and subject.cells and subject.steps:
                rows = range(min(subject.steps, max(_EXACT_CELLS // subject.cells, 2), 256))
                box, shape = subject.whole, subject.grid.shape
                if subject.cells > _EXACT_CELLS:
                    box = slice(0, max(shape[0] * _EXACT_CELLS // subject.cells, 1)), *box[1:]
                try:
                    parts[subject.name] = subject.read(rows, box)
                except ValueError:  # its shape changes from step to step
                    parts[subject.name] = subject.read(rows[:1], box)
                shares[subject.name] = parts[subject.name][0].size / subject.cells
        if not parts:
            return {}
        self._write(parts, None, {"exact": True})
        with open_archive(self._path) as archive:
            return {name: _bytes_by_step(archive[name], shares[name]).mean() for name in parts}

    def _write(
        self, arrays: Mapping[str, Array], limit: int | None, options: Mapping[str, Any]
    ) -> float:
        """Returns the CPU time, over all threads."""
        writer = Writer(
            self._path, mode="overwrite", flush_seconds=None, memory_limit=limit, **options
        )
        began = time.process_time()
        with writer:
            for step in range(max(map(len, arrays.values()))):
                writer.push({name: a[step] for name, a in arrays.items() if step < len(a)})
        return time.process_time() - began


def _for_box(bounds: dict[str, Any], cutout: Cutout) -> dict[str, Any]:
    """A box gets the error that it would have in the whole step, whatever its own size."""
    if cutout.whole is None or not cutout.whole.range:
        return bounds
    bounds = dict(bounds)
    for relative, absolute, size in (
        ("tolerance", "abs_tolerance", cutout.whole.rms),
        ("max_error_of_range", "max_error", cutout.whole.range),
    ):
        if relative in bounds:
            bounds[absolute] = max(bounds.pop(relative) * size, bounds.get(absolute, 0))
    return bounds


def _limit_giving(own: float) -> int:
    """The `memory_limit` at which a writer's only field has so many bytes, overheads aside."""
    limit = max(own, 1000)
    for _ in range(8):
        limit *= max(own, 1000) / MemoryPlan(int(limit), 1).divide({"": 1})[""].own
    return math.ceil(limit)


def _bytes_by_step(field: Field, share: float) -> Array:
    """Of whole steps, if the field holds this share of their cells."""
    sizes = np.zeros(len(field))
    for segment in field.segments:
        steps = segment.steps
        sizes[steps.start : steps.stop] += (segment.nbytes / share + _SEGMENT_BYTES) / len(steps)
    return sizes


def _measure(cutout: Cutout, decoded: Array, grid: StepGrid, is_even: bool) -> Measures:
    """`is_even` if the box has the whole step's error, which then counts against its gradient."""
    grid, stride = grid.cut(cutout.box), max(_AT_ONCE // cutout.cells, 1)
    parts = (slice(at, at + stride) for at in range(0, len(decoded), stride))
    found = Measures.joined([measures_of(cutout.values[k], decoded[k], grid) for k in parts])
    gradient = found.gradient * cutout.steepness if is_even else found.gradient
    return replace(found, gradient=gradient)
