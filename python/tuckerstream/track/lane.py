"""One block of one field: which form its steps wait in, and where its runs end.

A step is staged while the solver's buffer is borrowed, and then committed or discarded. Staging
changes nothing else, so a refused step leaves no trace.
"""

import math
import sys
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..codec.basics import coded_shape
from ..codec.cells import Held, Units, as_cells, narrowed
from ..tucker.bases import Bases, Projection
from ..tucker.checks import exponent_of, scaled
from .measure import Measure, Rounding, measure_carefully
from .memory import Memory
from .runs import SHORT, CellRun, ExactRun, LossyRun, Run, TrackedRun, ZeroRun

_TRACKED = 0.2  # of a step's budget: a larger residual grows the bases, to half of it
_NOISE = 0.85  # of the budget: as much white noise as may be left out of the bases
_DRIFT = 2.0**20  # how far a budget may move from the run's unit
_TINY = 2048  # cells; a smaller step is copied faster than it is projected
_SETTLED = 48  # steps after which a run ends, rather than let its core double


class _Staged(NamedTuple):
    run: Run  # the open one, or a new one
    held: Any = None
    grown: Bases | None = None  # if the step did not fit the run's bases
    noise: float = 0.0
    gave_up: bool = False  # on tracking


class _Runs:
    """The open run, and the step that is staged for it."""

    def __init__(self, memory: Memory) -> None:
        self.memory = memory
        self._run: Run | None = None
        self._staged: _Staged | None = None

    def discard(self) -> None:
        self._staged = None

    def commit(self, step: int) -> list[Run]:
        """Take the staged step, and return the runs that have ended."""
        assert self._staged is not None
        run, held = self._staged[:2]
        ended = [] if self._run is None or self._run is run else [self._run]
        run.add(step, held)
        self._run, self._staged = run, None
        if len(run.steps) >= run.capacity(self.memory):
            ended.append(run)
            self._run = None
        return ended

    def snapshot(self, skip: int = 0) -> Run | None:
        """The open run's steps after the first `skip`, if there are any."""
        run = self._run
        return None if run is None or len(run.steps) <= skip else run.snapshot(skip)

    def finish(self) -> Run | None:
        run, self._run = self._run, None
        return run

    def _stage_exact(self, values: NDArray[Any]) -> None:
        run = self._run
        if not isinstance(run, ExactRun) or run.shape != values.shape:
            run = ExactRun(values.shape)
        self._staged = _Staged(run, np.array(values, values.dtype.newbyteorder("="), order="C"))


class ExactLane(_Runs):
    def stage(self, values: NDArray[Any]) -> None:
        self._stage_exact(values)


class Lane(_Runs):
    """Tracks the block with spatial bases while that pays, and otherwise holds copies."""

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: DTypeLike,
        missing: float | None,
        memory: Memory,
        threads: int,
    ) -> None:
        super().__init__(memory)
        self._shape, self._coded = tuple(shape), coded_shape(shape)
        self._dtype: np.dtype[Any] = np.dtype(dtype).newbyteorder("=")
        self._missing, self._threads = missing, threads
        self._marker = math.nan if missing is None else float(np.array(missing, self._dtype))
        self._rounding = Rounding(self._dtype, missing)
        self._blank = Bases.empty(self._coded)
        self._bases = self._blank  # that the next step is projected on
        self._exponent = 0
        self._pause = 0  # steps for which tracking rests, after it has failed
        self._failures = 0

    @property
    def ranks(self) -> tuple[int, ...]:
        """Of the spatial bases; empty while the block is not being tracked."""
        ranks = iter(self._bases.ranks)
        return tuple(next(ranks) if n > 1 else 1 for n in self._shape) * bool(self._bases.core_size)

    def measure(self, values: NDArray[Any]) -> Measure:
        """Changes nothing. On the steady path this is the only pass over the step."""
        step = values.reshape(self._coded)
        seen = self._bases.project(step, self._exponent, self._marker, self._threads)
        if seen.marked or not 2.0**-500 < seen.squares < 2.0**500:
            return measure_carefully(values, self._missing, self._threads)
        rms = min(math.sqrt(seen.squares / step.size) * 2.0**self._exponent, sys.float_info.max)
        return Measure(values, rms or math.ulp(0.0), step.size, None, seen)

    def stage(self, measure: Measure, budget_rms: float) -> None:
        """Keep what is needed to store the step within this root-mean-square error."""
        values, rms, cells = measure[:3]
        masked, run = cells < values.size, self._run
        if not cells:  # any budget will do
            budget_rms = 2.0**self._exponent
        share = self._rounding.left(rms, budget_rms)
        if not share:
            if rms or masked:
                self._stage_exact(values)
            else:
                self._staged = _Staged(run if isinstance(run, ZeroRun) else ZeroRun(self._shape))
            return

        exponent, drift = self._exponent, _DRIFT if run else 8
        if not 1 / drift < budget_rms * 2.0**-exponent < drift:
            exponent = exponent_of(budget_rms)
        if not isinstance(run, LossyRun) or run.units.exponent != exponent:
            run = None
        unit = math.sqrt(cells or 1)
        budget = min(budget_rms, sys.float_info.max) * 2.0**-exponent * unit
        step = values.reshape(self._coded)
        held = Held(step, rms * 2.0**-exponent * unit, budget, share * budget, True, masked)

        trackable = not (masked or self._pause or isinstance(run, CellRun) or cells < _TINY)
        if trackable:
            seen = measure.projection if exponent == self._exponent else None
            if staged := self._track(held, exponent, run, seen):
                self._staged = staged
                return
        if not isinstance(run, CellRun):
            run = self._cell_run(exponent, run)
        if self._dtype.itemsize == 8 and not masked and _is_loose(held):
            held = narrowed(held, exponent)
        else:
            held = held._replace(values=np.array(step, self._dtype, order="C"))
        self._staged = _Staged(run, held, gave_up=trackable)

    def commit(self, step: int) -> list[Run]:
        assert self._staged is not None
        run, _, grown, noise, gave_up = self._staged
        if isinstance(run, TrackedRun):
            if grown is not None:
                run.bases, run.noise = grown, noise
                run.misses += 1
            self._bases, self._exponent = run.bases, run.units.exponent
        elif isinstance(run, CellRun):
            self._bases, self._exponent = self._blank, run.units.exponent
            if gave_up:
                self._failures += 1
                self._pause = max(1, run.capacity(self.memory)) << min(self._failures, 5)
            self._pause = max(0, self._pause - 1)
            if run is not self._run and run.steps:  # it has taken over the open run's steps
                self._run = None
        ended = super().commit(step)
        if self._run is None and isinstance(run, TrackedRun):
            self._failures = 0
            if run.misses > 4 + len(run.steps) // 16:  # the bases are full of the past
                self._bases = self._blank
        return ended

    def _track(
        self, held: Held, exponent: int, run: Run | None, seen: Projection | None
    ) -> _Staged | None:
        """The step as coefficients, or None if tracking does not pay."""
        step, bases = held.values, self._bases
        if not isinstance(run, TrackedRun):
            run = TrackedRun(self._shape, self._units(exponent), bases)
        seen = seen or bases.project(step, exponent, threads=self._threads)
        threshold = max(_TRACKED * held.left, min(run.noise, _NOISE * held.left))
        error = bases.residual(step, exponent, seen, threshold)
        grown = None
        if error > threshold or not bases.core_size:
            count = len(run.steps)
            roomy = self._cell_run(exponent, None).fits_whole(self.memory)
            if roomy and run.misses > 3 + count // 8:
                return None
            if count >= _SETTLED and bases.core_size > 2 * run.held[SHORT].values.size:
                run, bases = (
                    TrackedRun(self._shape, self._units(exponent), self._blank),
                    self._blank,
                )
            target, limit = _TRACKED * held.left / 2, _NOISE * held.left
            grown = bases = bases.grown(scaled(step, exponent)[None], target, limit)
            if not self._pays(bases, roomy) or bases.slack * held.norm > 0.005 * held.left:
                return None
            seen = bases.project(step, exponent, threads=self._threads)
            error = bases.residual(step, exponent, seen, threshold)
            if error > limit:
                return None
        rounding = bases.slack * held.norm
        if rounding > 0.01 * held.left:
            return None
        held = Held(seen.core, held.norm, held.budget, held.left - error - 2 * rounding, False)
        return _Staged(run, held, grown, max(run.noise, 1.05 * error))

    def _units(self, exponent: int) -> Units:
        return Units(exponent, self._dtype, self._missing)

    def _pays(self, bases: Bases, roomy: bool) -> bool:
        fit = self.memory.less(64 * bases.size, 192 * bases.size).own >= 0
        long = TrackedRun(self._shape, self._units(0), bases).capacity(self.memory) >= SHORT
        return fit and bases.core_size <= math.prod(self._coded) / (3 if long and not roomy else 8)

    def _cell_run(self, exponent: int, before: Run | None) -> CellRun:
        """A new run of copies. It takes over a tracked run that is too short to stand alone."""
        run = CellRun(self._shape, self._units(exponent))
        short = min(SHORT, run.capacity(self.memory) // 2)
        if isinstance(before, TrackedRun) and len(before.steps) < short:
            for step, held in zip(before.steps, before.held, strict=True):
                cells = as_cells(held, before.bases)
                run.add(step, narrowed(cells, 0) if _is_loose(cells) else cells)
        return run


def _is_loose(step: Held) -> bool:
    """Whether rounding to float32 costs under 0.25% of the budget."""
    return step.norm < 2e4 * step.left
