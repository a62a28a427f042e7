"""One field's sample, the trials made on it, and what those cannot tell."""

from collections.abc import Iterator

import numpy as np

from ...sources.model import Array
from .adaptive import sample_patches
from .inputs import Subject
from .recipe import given_recipe, suggested_recipe
from .sample import WINDOW, Cutout, cutouts_of
from .survey import survey
from .trials import Bench, Trial

LEVELS = (1.0, 10.0, 0.1, 100.0, 0.01)  # the most telling first
_MARGIN = 0.05  # of a goal, for what the run does that the sample did not; twice that for a box
_UNSTEADY = 1.2  # from the sample's one end to its other; their mean is then off by 10%


class Ladder:
    """One field's sample, and the trials made on it.

    Attributes:
        trials: by their level; see `Recipe`.
        plain: the trial of a plain tolerance, if something else is suggested.
        level: that is advised.
    """

    def __init__(self, subject: Subject, bench: Bench, budget: int) -> None:
        patches = None
        if subject.mesh:
            glimpses, patches = sample_patches(subject, budget)
        else:
            glimpses = survey(subject, budget)
        self.subject, self.recipe, self._bench = subject, suggested_recipe(subject, glimpses), bench
        self.grid = self.recipe.grid(subject.grid)
        self.cutouts: list[Cutout] = (
            [patches]
            if patches
            else cutouts_of(subject, self.grid, glimpses, budget, bench.window(subject))
        )
        self._details = np.array([glimpse.detail for glimpse in glimpses])
        self.has_gaps = any(np.isnan(glimpse.values).any() for glimpse in glimpses)
        self.is_boxed = any(cutout.whole for cutout in self.cutouts)
        self.margin = _MARGIN * (1 + self.is_boxed)
        self.trials: dict[float, Trial] = {}
        self.plain: Trial | None = None
        self.level = 1.0

    @property
    def advised(self) -> Trial:
        return self.trials[self.level]

    def at(self, level: float) -> Trial:
        bounds, fixed = self.recipe.bounds(level), self.recipe.fixed if level else {}
        same = (trial for trial in self.trials.values() if trial.bounds == bounds)
        self.trials[level] = next(same, None) or self._bench.run(
            self.subject, self.cutouts, self.grid, bounds, fixed
        )
        return self.trials[level]

    def try_plain(self) -> None:
        """Its errors are measured as the suggestion's are, by variable and by layer."""
        given = given_recipe(self.subject)
        self.plain = self._bench.run(
            self.subject, self.cutouts, self.grid, given.bounds(1), given.fixed
        )

    def doubts(self, steps: float | None) -> Iterator[str]:
        """What the sample cannot tell about a run that gives the field so many steps, if known."""
        trial, sampled = self.advised, len(self.cutouts[0].rows)
        change, what = max(
            (_change(trial.sizes), "size"),
            (_change(self._details), "detail"),
            (_change(trial.measures.gradient), "gradient's error"),
        )
        if change > _UNSTEADY and (not steps or steps > sampled):
            yield (
                f"is not steady: its {what} changes by a factor of {change:.3g} within the sample, "
                "which cannot tell what other steps will do. Sample the run's busiest part too."
            )
        steps = steps or max(self.subject.steps, WINDOW)
        if not trial.window and steps > 1.5 * sampled and self.level:
            yield (
                f"was sampled for {sampled} step{'s' * (sampled > 1)}, too few to fill a window of "
                "the compressor. It cannot tell the size of a longer run, which is likely smaller."
            )
        if not self.trials.keys() >= set(LEVELS):
            yield "has fewer rungs, for lack of time. To see them all, choose fields with --var."
        if self.is_boxed:
            yield (
                "is too large to try whole, so a part stands for it. The sample cannot tell the "
                "worst cell and layer elsewhere. It overstates the sum's drift, and also the size "
                "if the field is very smooth or repeats itself."
            )
        room = self._bench.window(self.subject)
        if (trial.window or room) < min(WINDOW // 2, steps) and room < 2 * WINDOW and self.level:
            yield (
                "gets short windows, for lack of memory. With a higher memory_limit, or many MPI "
                "ranks, it will take fewer bytes: give --memory-limit with the total of all ranks."
            )


def _change(figures: Array) -> float:
    """The largest mean among the figures' thirds, over the smallest."""
    figures = figures[~np.isnan(figures)]
    means = [part.mean() for part in np.array_split(figures, 3) if part.size]
    return max(means) / max(min(means), max(means) * 1e-6) if any(means) else 1.0
