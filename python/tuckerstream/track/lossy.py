"""The stream of a field that may lose something: which window each step goes to.

    first step ──► tracked over whole axes, while its rank stays low
                        │ otherwise
                        ▼
                   copies, until there are enough to `choose` an encoder from
                        │
                        ▼
                   that encoder's windows, until the field has changed

All that it remembers from one window to the next is its `History`.
"""

import math
import sys
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..bound import Allowance, Ledger
from ..codec.basics import coded_axes, coded_shape
from ..codec.cells import BufferedStep, CellSteps, Units
from ..codec.choice import Choice
from ..codec.corrected import ExactStep, aim_for
from ..codec.masks import valid_cells
from ..codec.policy import Effort
from ..codec.sample import mean_busyness
from ..tucker.bases import Bases
from ..tucker.checks import exponent_of
from .compact import CODE, CompactStep, Lattice
from .copies import SMALL_WINDOW, CellWindow, CorrectedWindow, Shelf
from .history import CHANGE, History
from .lowrank import LowRankWindow, may_be_tracked
from .measure import Measure, Rounding, extremes, measure_carefully, uniform_value
from .stream import BlockStream, Staged, StreamSpec
from .tiles import TiledWindow
from .windows import LossyWindow, UniformWindow, Window

_DRIFT = 2.0**20  # how far a budget may move from the window's unit

# The operator codes each block on its own, so its streams leave their histories here.
_alone: dict[tuple[str, int], History] = {}
_MOST_ALONE = 256


class LossyStream(BlockStream):
    def __init__(self, spec: StreamSpec) -> None:
        super().__init__(replace(spec.policy, threads=spec.threads))
        self._spec, self._coded = spec, coded_shape(spec.shape)
        missing = spec.missing
        self._marker = math.nan if missing is None else float(np.array(missing, spec.dtype))
        self._rounding = Rounding(spec.dtype, missing)
        self._corrected = spec.bound.needs_corrections
        self._shelf = Shelf(self._coded)
        self._blank = Bases.empty(self._coded)
        self._bases = self._blank  # that the next step is projected on
        self._exponent = 0  # of the latest window's unit
        self._history = History(spec.shared.choice if spec.shared else None)

    @property
    def ranks(self) -> tuple[int, ...]:
        """Of the spatial factors; empty while the steps are not being projected."""
        if self._history.learnt:
            return self._spec.shape
        if not self._bases.core_size:
            return ()
        ranks = dict(zip(coded_axes(self._spec.shape), self._bases.ranks, strict=True))
        return tuple(ranks.get(axis, 1) for axis in range(len(self._spec.shape)))

    def measure(self, values: NDArray[Any]) -> Measure:
        """Changes nothing. For a field of low rank, this is the only pass over the step."""
        spec, step = self._spec, values.reshape(self._coded)
        seen = self._bases.project(step, self._exponent, self._marker, spec.threads)
        if seen.marked or not 2.0**-500 < seen.squares < 2.0**500:
            measure = measure_carefully(values, spec.missing, spec.threads)
        else:
            rms = min(math.sqrt(seen.squares / step.size) * 2.0**self._exponent, sys.float_info.max)
            measure = Measure(values, rms or math.ulp(0.0), step.size, None, seen)
        if spec.bound.needs_extremes and measure.bad is None:
            lowest, highest = extremes(values, measure.cells, spec.missing)
            return measure._replace(lowest=lowest, highest=highest)
        return measure

    def stage(self, measure: Measure, allowance: Allowance) -> None:
        """Keep what is needed to store the step within its allowance."""
        spec, (values, rms, cells) = self._spec, measure[:3]
        if cells and (value := uniform_value(measure, spec.missing)) is not None:
            return self._stage_uniform(measure, value)
        budget_rms = aim_for(allowance, spec.bound, rms) if self._corrected else allowance.rms
        if not cells:  # any budget will do
            budget_rms = 2.0**self._exponent
        share = self._rounding.left(rms, budget_rms)
        if not share:
            return self._stage_exact(values)

        window = self._window if isinstance(self._window, LossyWindow) else None
        exponent, drift = self._exponent, _DRIFT if window else 8
        if not 1 / drift < budget_rms * 2.0**-exponent < drift:
            exponent, window = exponent_of(budget_rms), None
        units = window.units if window else Units(exponent, spec.dtype, spec.missing)
        root = math.sqrt(cells or 1)
        budget = min(budget_rms, sys.float_info.max) * 2.0**-exponent * root
        ledger = Ledger(rms * 2.0**-exponent * root, budget, share * budget)
        step = BufferedStep(values.reshape(self._coded), ledger, True, cells < values.size)
        if self._corrected:
            window = window or CorrectedWindow(
                spec.shape, units, self._choice(step, units), spec.bound
            )
            assert isinstance(window, CorrectedWindow)
            lent = ExactStep(step.values, rms, cells, allowance)
            self._staged = Staged(window, self._held(lent, window))
        else:
            self._staged = self._projected(step, measure, units, window) or self._copied(
                step, units, window
            )
        return None

    def commit(self, step: int) -> list[Window]:
        assert self._staged is not None
        window = self._staged.window
        is_new = window is not self._window
        if is_new and window.steps:  # it has taken over the open one's steps
            self._window = window
        ended = super().commit(step)
        if isinstance(window, LossyWindow):
            self._exponent, self._bases = window.units.exponent, self._blank
            if isinstance(window, LowRankWindow) and (self._window or not window.is_stale):
                self._bases = window.bases
            latest = self._window or ended[-1]
            self._history = self._history._replace(
                cells=self._history.cells + math.prod(self._coded),
                windows=self._history.windows + is_new,
                learnt=latest.learnt if isinstance(latest, TiledWindow) else None,
            )
        return ended

    def finish(self) -> list[Window]:
        """A small window is left to choose as it is encoded, which a hurried one never does."""
        window, ended = self._window, []
        if isinstance(window, CellWindow) and not window.choice:
            if self.policy.alone or len(window.steps) * window.step_numbers >= SMALL_WINDOW:
                ended = self._settled(window, goes_on=False)
            else:
                window.choice = self._history.choice
        self._shelf = Shelf(self._coded)
        return ended + super().finish()

    def _filled(self) -> list[Window]:
        window = self._window
        if isinstance(window, CellWindow) and not window.choice:
            return self._settled(window, goes_on=True)
        return self.finish()

    def _settled(self, trial: CellWindow, goes_on: bool) -> list[Window]:
        """Choose an encoder by these copies, and move them to windows of its form and length."""
        room = math.inf if self.policy.alone else self.memory.room(trial.nbytes)
        with self.memory.turn:
            choice, busy = trial.choose(replace(self.policy, room=room)), trial.busyness()
        self._history = History(choice, busy)
        if self._spec.shared:
            self._spec.shared.choice = choice
        if self.policy.alone:
            if len(_alone) >= _MOST_ALONE:
                _alone.clear()
            _alone[self._alone_key(busy)] = self._history
        empty: LossyWindow = trial.emptied(choice)
        held: list[Any] = trial.held
        if goes_on and not self._corrected and (tiles := self._tiles(trial.cells(), choice)):
            projected = [tiles.take(step, self.policy) for step in held]
            if all(projected):
                empty, held = tiles, projected
        ended: list[Window] = []
        window = empty.snapshot(0)
        for number, step in zip(trial.steps, held, strict=True):
            window.add(number, step)
            if len(window.steps) >= window.capacity(self.memory):
                ended, window, self._provisional = [*ended, window], empty.snapshot(0), []
        self._window = window if window.steps else None
        return ended

    def _choice(self, step: BufferedStep, units: Units) -> Choice | None:
        """The one that a window which starts with this step can go by, if there is one."""
        if not (self._history.choice or self.policy.alone):
            return None
        busy = mean_busyness(CellSteps([step], units))
        history = (
            _alone.get(self._alone_key(busy), History()) if self.policy.alone else self._history
        )
        return history.choice_for(busy)

    def _alone_key(self, busy: float) -> tuple[str, int]:
        return repr(self._spec), round(math.log(busy, CHANGE))

    def _held(self, lent: ExactStep, window: CorrectedWindow) -> ExactStep | CompactStep:
        """The step with cells of its own, for a window whose cells are checked."""
        spec = self._spec
        if not self.policy.alone and window.wants_compact(self.memory):
            ends = extremes(lent.cells, lent.valid, spec.missing)
            if lattice := Lattice.within(lent.allowance, ends, spec.dtype, spec.missing):
                return CompactStep.of(lent, lattice, self._shelf.empty(CODE, self.memory))
        copy = self._shelf.empty(spec.dtype, self.memory)
        copy[...] = lent.cells
        return lent._replace(cells=copy)

    def _projected(
        self, step: BufferedStep, measure: Measure, units: Units, window: LossyWindow | None
    ) -> Staged | None:
        """The step as coefficients, in the open window or a new one; or None if it needs a copy."""
        if self.policy.alone or isinstance(window, CellWindow):
            return None
        if window is None:
            cells = CellSteps([step.plain() if step.masked else step], units)
            choice = None if self._bases.core_size else self._choice(step, units)
            if choice and not self._history.may_have_settled:
                window = self._tiles(cells, choice)
            elif not step.masked and (self._bases.core_size or may_be_tracked(cells, self.memory)):
                window = LowRankWindow(self._spec.shape, units, self._bases)
        if isinstance(window, TiledWindow):
            projected = window.take(step, self.policy)
            return projected and Staged(window, projected)
        if isinstance(window, LowRankWindow) and not step.masked:
            seen = measure.projection if units.exponent == self._exponent else None
            tracked = window.track(step, seen, self.memory, self.policy.threads)
            return tracked and Staged(tracked.window, tracked)
        return None

    def _tiles(self, cells: CellSteps, choice: Choice) -> TiledWindow | None:
        if self.policy.effort == Effort.HIGH:  # which learns from all of a window
            return None
        return TiledWindow.learning(self._spec.shape, cells, choice.best, self._history.learnt)

    def _copied(self, step: BufferedStep, units: Units, window: LossyWindow | None) -> Staged:
        """A new window of copies takes over a tracked one that is too short to stand alone."""
        if not isinstance(window, CellWindow):
            before = window
            window = CellWindow(self._spec.shape, units, self._choice(step, units))
            for number, copy in before.copies() if isinstance(before, LowRankWindow) else ():
                window.add(number, copy)
        if self.policy.alone and step.values.flags.c_contiguous and step.values.dtype.isnative:
            return Staged(window, step)  # which stays lent until its payload is made
        return Staged(window, step.copied(units, lambda t: self._shelf.empty(t, self.memory)))

    def _stage_uniform(self, measure: Measure, value: float) -> None:
        spec, masked = self._spec, measure.cells < measure.values.size
        valid = valid_cells(measure.values, spec.missing) if masked else None
        window, before = UniformWindow(spec.shape, spec.dtype, valid), self._window
        if isinstance(before, UniformWindow) and before.mask == window.mask:
            window = before
        self._staged = Staged(window, value)
