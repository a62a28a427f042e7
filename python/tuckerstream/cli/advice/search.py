"""A ladder of bounds for each field, and the rung that meets the user's goals."""

import math
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...sources.model import listing
from ...writer import blas
from ..common import format_bytes
from ..measures import percent
from ..progress import Progress
from .inputs import SampledRun, Subject
from .ladder import LEVELS, Ladder
from .trials import ARCHIVE_BYTES, Bench

USUAL_GRADIENT_ERROR = 0.01
_SURE_LEVELS = 2  # that are tried even if time is short

# The cells that are tried, of all fields and of one. They take some 20 s on a slow core.
_CELLS, _FIELD_CELLS = 26_000_000, 18_000_000
# Seconds from the start, after which only what the advice cannot do without is still tried.
_LADDER_SECONDS, _SEARCH_SECONDS = 33.0, 48.0

_CLOSE = 0.06  # a trial that misses its target by less, on the safe side, ends the search
_MOST_TRIES = 4


@dataclass(frozen=True)
class Goals:
    gradient_error: float | None
    quota: int | None
    total_steps: int | None


@dataclass(frozen=True)
class Advice:
    goals: Goals
    steps: int  # of the run
    ladders: list[Ladder]
    exact: list[Subject]
    nbytes: float  # of the whole archive
    aim: str  # what the advice achieves, in words
    conflict: str | None  # why the goals cannot be met
    warnings: list[str]


def advise(run: SampledRun, goals: Goals, quiet: bool) -> Advice:
    blas.set_threads(1)  # as in a solver. Idle threads would spin, and count as CPU time
    lossy = [subject for subject in run.subjects if not subject.options.exact]
    with (
        tempfile.TemporaryDirectory(prefix="tuckerstream-") as directory,
        Progress(len(lossy) * (len(LEVELS) + 2), quiet=quiet, unit="stage") as progress,
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        steps = goals.total_steps or run.steps
        adviser = _Adviser(run, goals, Bench(run, steps, Path(directory)), progress)
        adviser.climb(lossy)
        aim, conflict = adviser.choose()
    doubts: dict[str, list[str]] = {}
    for ladder in adviser.ladders:
        for doubt in ladder.doubts(goals.total_steps and steps * ladder.subject.steps / run.steps):
            doubts.setdefault(doubt, []).append(f'"{ladder.subject.name}"')
    told = [f"{'each of ' * (len(n) > 1)}{listing(n)} {doubt}" for doubt, n in doubts.items()]
    told += {str(each.message).partition(": ")[2] or str(each.message): None for each in caught}
    exact = [subject for subject in run.subjects if subject.options.exact]
    return Advice(goals, steps, adviser.ladders, exact, adviser.size(), aim, conflict, told)


class _Adviser:
    def __init__(self, run: SampledRun, goals: Goals, bench: Bench, progress: Progress) -> None:
        self._run, self._goals, self._bench, self._progress = run, goals, bench, progress
        self._began = time.monotonic()
        self._steps = goals.total_steps or run.steps
        self._exact = bench.exact_bytes()
        self.ladders: list[Ladder] = []

    def climb(self, subjects: list[Subject]) -> None:
        """Small fields go first, and leave what they do not need of the cells to the large."""
        left, ladders = _CELLS, {}
        for done, subject in enumerate(sorted(subjects, key=lambda s: s.cells * s.steps)):
            budget = min(left // (len(subjects) - done), _FIELD_CELLS)
            ladder = ladders[subject.name] = Ladder(subject, self._bench, budget)
            left -= min(sum(cutout.size for cutout in ladder.cutouts), budget)
            deadline = _LADDER_SECONDS * (done + 1) / len(subjects)
            self._progress.advance()
            for number, level in enumerate(LEVELS):
                if number < _SURE_LEVELS or self._is_before(deadline):
                    ladder.at(level)
                if not number and ladder.recipe.reasons and self._is_before(deadline):
                    ladder.try_plain()
                self._progress.advance()
        self.ladders = [ladders[subject.name] for subject in subjects]

    def choose(self) -> tuple[str, str | None]:
        """Sets each ladder's level. Returns what that achieves, and why not if it falls short."""
        gradient, quota = self._goals.gradient_error, self._goals.quota
        if quota and not gradient:
            if self._fit(quota):
                return f"the tightest bounds that fit into {format_bytes(quota)}", None
            return "the loosest bounds", (
                f"no bound fits {self._steps} steps into {format_bytes(quota)}: even the loosest "
                f"takes {format_bytes(self.size())}. Store fewer steps or fields."
            )
        free = [each for each in self.ladders if gradient or not each.subject.options.complete]
        for ladder in free:
            self._hold_gradient(ladder, gradient or USUAL_GRADIENT_ERROR)
            self._progress.advance()
        held = percent(gradient or USUAL_GRADIENT_ERROR)
        aim = f"the loosest bounds that hold gradients to {held}" if free else "the bounds given"
        if free and len(free) < len(self.ladders):
            aim = f"the bounds given, and elsewhere {aim}"
        if not quota or (needed := self.size()) <= quota:
            return aim, None
        levels = [ladder.level for ladder in self.ladders]
        instead = "No bound at all fits the quota."
        if self._fit(quota):
            errors = np.fmax.reduce([ladder.advised.gradient for ladder in self.ladders])
            instead = f"Within the quota, gradients are off by up to {percent(errors)}."
        for ladder, level in zip(self.ladders, levels, strict=True):
            ladder.level = level
        return aim, (
            f"both goals cannot be had: gradients to {held} take {format_bytes(needed)} for "
            f"{self._steps} steps, and the quota is {format_bytes(quota)}, which holds "
            f"{int(self._steps * quota / needed)} such steps. {instead}"
        )

    def size(self, level: float | None = None) -> float:
        """Of the whole archive, with every field at this level or else at its own."""
        each = self._exact | {
            ladder.subject.name: (ladder.advised if level is None else ladder.at(level)).nbytes
            for ladder in self.ladders
        }
        sample = sum(each.get(s.name, 0) * s.steps for s in self._run.subjects)
        return ARCHIVE_BYTES + self._run.static_bytes + sample * self._steps / self._run.steps

    def _hold_gradient(self, ladder: Ladder, goal: float) -> None:
        if math.isnan(ladder.at(1).gradient):  # there is none to hold
            return
        level = self._solve(
            lambda level: ladder.at(level).gradient,
            {level: trial.gradient for level, trial in ladder.trials.items()},
            goal * (1 - ladder.margin),
            ladder.recipe.levels,
        )
        ladder.level = level or 0.0
        ladder.at(ladder.level)

    def _fit(self, quota: int) -> bool:
        """All fields get the same level, and so about the same number of digits."""
        target = quota * (1 - max(ladder.margin for ladder in self.ladders))
        lowest, highest = zip(*(ladder.recipe.levels for ladder in self.ladders), strict=True)
        tried = [k for k in LEVELS if all(k in ladder.trials for ladder in self.ladders)]
        # The size rises with the inverse of the level.
        known = {1 / level: self.size(level) for level in tried}
        ends = 1 / max(highest), 1 / min(lowest)
        found = self._solve(lambda inverse: self.size(1 / inverse), known, target, ends)
        level = 0.0 if found == ends[1] and self.size(0) <= target else 1 / (found or ends[0])
        for ladder in self.ladders:
            ladder.level = level
            ladder.at(level)
            self._progress.advance()
        return found is not None

    def _solve(
        self,
        measure: Callable[[float], float],
        known: dict[float, float],
        target: float,
        ends: tuple[float, float],
    ) -> float | None:
        """About the largest x between `ends` at which `measure`, which rises, is within `target`.

        The answer has always been measured. A change of codec can make `measure` jump, so when
        the tries are used up, the search backs away in growing strides until it is within.
        """
        points, tries = dict(known), 0
        while True:
            best = max((x for x, y in points.items() if not y > target), default=None)
            if best is not None and (points[best] >= target * (1 - _CLOSE) or best >= ends[1]):
                return best
            if best is None and min(points) <= ends[0]:
                return None
            x = _crossing(points, target * (1 - _CLOSE / 2))
            is_late = tries >= _MOST_TRIES or (tries and not self._is_before(_SEARCH_SECONDS))
            if is_late and best is not None:
                return best
            if is_late:
                x = min(points) / (1 + 0.1 * 2**tries)
            x = min(max(x, ends[0]), ends[1])
            points[x], tries = measure(x), tries + 1

    def _is_before(self, seconds: float) -> bool:
        return time.monotonic() - self._began < seconds


def _crossing(points: dict[float, float], target: float) -> float:
    """Where the points first rise above `target`, along straight lines on logarithmic axes."""
    xs = sorted(points)
    above = next((k for k, x in enumerate(xs) if points[x] > target), len(xs))
    pair = xs[max(min(above, len(xs) - 1) - 1, 0) :][:2]
    (x0, y0), (x1, y1) = ((x, points[x]) for x in (pair[0], pair[-1]))
    if 0 < y0 < y1:
        decades = math.log10(target / y0) / math.log10(y1 / y0) * math.log10(x1 / x0)
        return x0 * 10 ** min(max(decades, -20), 20)
    return x0 / 10 if above == 0 else x1 * 10 if above == len(xs) else math.sqrt(x0 * x1)
