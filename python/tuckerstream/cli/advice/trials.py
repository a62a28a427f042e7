"""One bound tried on a field's sample, through a real `Writer`, and scaled up to the run."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...archive import Field
from ...archive import open as open_archive
from ...sources.model import Array
from ...track import Memory, MemoryPlan
from ...track.compact import CODE
from ...writer import Writer
from ..grid import StepGrid
from ..measures import Measures
from .adaptive import sample_patches
from .inputs import SampledRun, Subject
from .sample import WINDOW, Cutout

ARCHIVE_BYTES = 2200  # of an archive, apart from its segments
_SEGMENT_BYTES = 300  # that the container adds to each
_EXACT_CELLS = 1 << 19  # that stand for a field which stays exact


@dataclass(frozen=True, eq=False)
class Trial:
    """The forecast for one set of bounds. Bytes and seconds are for a whole step."""

    bounds: dict[str, Any]
    nbytes: float
    seconds: float
    measures: Measures
    sizes: Array  # the bytes of each sampled step, but for those of a last and shorter window
    window: int  # the steps of the longest that ended before its cutout did, or 0

    @property
    def gradient(self) -> float:
        return self.measures.worst()["gradient_error"]


class _GivenPlan(MemoryPlan):
    """Gives a writer's only field the memory that it would have beside the run's other fields."""

    def __init__(self, own: int, shared: int) -> None:
        super().__init__(None, 1)
        self._own, self._shared = own, shared

    def divide(self, sizes: Mapping[Any, int]) -> dict[Any, Memory]:
        step = max(sum(sizes.values()), 1)
        return {key: Memory(self._own * size // step, self._shared) for key, size in sizes.items()}


class Bench:
    """Where trials run. `steps` is the length of the run that they forecast."""

    def __init__(self, run: SampledRun, steps: int, directory: Path) -> None:
        self._run, self._steps, self._path = run, steps, directory / "trial.bp"
        sizes = {each.name: each.cells * each.dtype.itemsize for each in run.subjects}
        self._memory = MemoryPlan(run.memory_limit, 1).divide(sizes)
        # The first steps of a process pay for imports, which would count against the first trial.
        noise = np.random.default_rng(0).standard_normal((64, 64))
        self._timed(lambda writer: writer.push({"noise": noise}), {"tolerance": 0.1})

    def window(self, subject: Subject) -> int:
        """About how many steps its memory holds: in 16 bits a cell, or less if they are tiled."""
        return max(self._memory[subject.name].own // (subject.cells * CODE.itemsize), 1)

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
            options = {**fixed, **(bounds if is_split else _for_box(bounds, cutout))}
            if subject.mesh and cutout.whole:  # the patches that are left out leave holes
                options.setdefault("missing", math.nan)
            own, shared = (int(n * cutout.share) for n in self._memory[subject.name][:2])
            write = partial(cutout.write, name=subject.name)
            seconds.append(self._timed(write, options, _GivenPlan(own, shared)) / cutout.share)
            with open_archive(self._path) as archive:
                field = archive[subject.name]
                each, last = _bytes_by_step(field, cutout.share), _last_window(field)
                found = cutout.measures(field, grid)
            windows += [len(s.steps) for s in field.segments if s.steps.start < last]
            if subject.mesh and len(each) >= WINDOW:
                windows.append(WINDOW)
            # The box has had the whole step's error, which goes with that step's gradient.
            if not (is_split or "max_error_of_value" in bounds):
                found = replace(found, gradient=found.gradient * cutout.steepness)
            measures.append(found)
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
            max(windows, default=0),
        )

    def exact_bytes(self) -> dict[str, float]:
        """For a step of each field that stays exact, from its first steps' first planes."""
        exact = [
            each for each in self._run.subjects if each.options.exact and each.cells * each.steps
        ]
        cutouts = {subject.name: _exact_cutout(subject) for subject in exact}

        def write(writer: Writer) -> None:
            for name, cutout in cutouts.items():
                cutout.write(writer, name)

        if not cutouts:
            return {}
        self._timed(write, {"exact": True})
        with open_archive(self._path) as archive:
            return {n: _bytes_by_step(archive[n], c.share).mean() for n, c in cutouts.items()}

    def _timed(
        self,
        write: Callable[[Writer], None],
        options: Mapping[str, Any],
        plan: MemoryPlan | None = None,
    ) -> float:
        """Returns the CPU time, over all threads."""
        writer = Writer(self._path, mode="overwrite", flush_seconds=None, **options)
        if plan:
            writer._use_memory_plan(plan)
        began = time.process_time()
        with writer:
            write(writer)
        return time.process_time() - began


def _exact_cutout(subject: Subject) -> Cutout:
    if subject.mesh:
        return sample_patches(subject, WINDOW * subject.cells, 2)[1]
    rows = range(min(subject.steps, max(_EXACT_CELLS // subject.cells, 2), 64))
    box, shape = subject.whole, subject.grid.shape
    if subject.cells > _EXACT_CELLS:
        box = slice(0, max(shape[0] * _EXACT_CELLS // subject.cells, 1)), *box[1:]
    try:
        steps = subject.read(rows, box)
    except ValueError:  # its shape changes from step to step
        steps = subject.read(rows[:1], box)
    return Cutout(rows, box, steps, steps[0].size / subject.cells, None, np.ones(len(rows)))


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


def _last_window(field: Field) -> int:
    """The step at which it starts. Patches come and go within a window, so they do not show it."""
    return 0 if field.mesh else max(segment.steps.start for segment in field.segments)


def _bytes_by_step(field: Field, share: float) -> Array:
    """Of whole steps, if the field holds this share of their cells."""
    if field.mesh:  # its segments are parts of windows, and leave out the layout
        return np.full(len(field), (field.nbytes / share + _SEGMENT_BYTES) / len(field))
    sizes = np.zeros(len(field))
    for segment in field.segments:
        steps = segment.steps
        sizes[steps.start : steps.stop] += (segment.nbytes / share + _SEGMENT_BYTES) / len(steps)
    return sizes
