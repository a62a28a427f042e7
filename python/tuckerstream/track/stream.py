"""One block of one field: which form its steps wait in, and where its windows end.

A step is staged while the solver's buffer is borrowed, and then committed or discarded. Staging
changes nothing else, so a refused step leaves no trace.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..bound import Allowance, Bound, Ledger
from ..codec import probe
from ..codec.basics import Encoded, coded_axes, coded_shape
from ..codec.cells import BufferedStep, CellSteps, Units
from ..codec.complex import as_parts, from_parts
from ..codec.corrected import Aim, ExactStep, aim_for
from ..codec.masks import valid_cells
from ..codec.policy import Effort, Policy
from ..codec.tiled import encoder as tiled
from ..codec.tiled import layout
from ..tucker.bases import Bases
from ..tucker.checks import exponent_of, first_not_finite
from .lowrank import LowRankWindow
from .measure import Measure, Rounding, extremes, measure_carefully, uniform_value
from .memory import Memory
from .windows import (
    SHORT,
    CellWindow,
    CorrectedWindow,
    EncodedWindow,
    ExactWindow,
    LossyWindow,
    TiledWindow,
    UniformWindow,
    Window,
)

_DRIFT = 2.0**20  # how far a budget may move from the window's unit
_TINY = 2048  # cells; a smaller step is copied faster than it is projected
_MOST_FAILURES = 5  # each doubles the rest that tracking gets, up to this many times
_LEARNING_CELLS = 1 << 22  # after so many, the tiles' factors are updated, and their use is checked
_MERGED = 8  # provisional segments that become one
_CHEAP_MERGE = 1 << 16  # numbers
_MOST_PROVISIONAL = 64  # segments of one window, beyond which any are merged


class StreamSpec(NamedTuple):
    """What a stream is made for."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    bound: Bound
    missing: float | None = None
    policy: Policy = Policy()
    threads: int = 1


class _Staged(NamedTuple):
    window: Window  # the open one, or a new one
    held: Any
    gave_up: bool = False  # on tracking over whole axes
    learnt: tiled.Learnt | None = None


class _Provisional(NamedTuple):
    job: Any
    steps: int


class BlockStream:
    """The open window, the step that is staged for it, and the segments that flushes gave it."""

    def __init__(self, policy: Policy) -> None:
        self.memory = Memory()
        self.policy = policy
        self._window: Window | None = None
        self._staged: _Staged | None = None
        self._provisional: list[_Provisional] = []

    @property
    def free(self) -> int:
        """The own bytes that are left once the open window has taken its next step."""
        window = self._window
        if window is None:
            return self.memory.own
        return self.memory.own - window.nbytes - window.nbytes // len(window.steps)

    def claim(self, window: Window) -> int:
        """The own bytes that an ended window takes until it is encoded."""
        return window.nbytes + max(0, window.work(self.memory) - self.memory.shared)

    def discard(self) -> None:
        self._staged = None

    def commit(self, step: int) -> list[Window]:
        """Take the staged step, and return the windows that have ended."""
        assert self._staged is not None
        window, held = self._staged[:2]
        self._staged = None
        ended = self.finish() if self._window is not window else []
        window.add(step, held)
        self._window = window
        if len(window.steps) >= window.capacity(self.memory):
            ended += self.finish()
        return ended

    def finish(self) -> list[Window]:
        """End the open window, if there is one."""
        window, self._window, self._provisional = self._window, None, []
        return [window] if window else []

    def encoder(self, window: Window, effort: Effort | None = None) -> Callable[[], EncodedWindow]:
        """The job of encoding a window, which is safe on any thread."""
        room = self.memory.room(window.nbytes + window.nbytes // len(window.steps))
        policy = replace(self.policy, room=room)
        policy = policy if effort is None else replace(policy, effort=effort)
        return lambda: window.encode(policy)

    def provisional(self, submit: Callable[[Window], Any]) -> list[Any]:
        """What `submit` made of parts of the open window, which hold each of its steps once.

        They are kept, so that a flush takes time for its new steps alone. The final segment is
        encoded from the window itself, and replaces them all.
        """
        window, kept = self._window, self._provisional
        count = len(window.steps) - sum(part.steps for part in kept) if window else 0
        if window and count:
            while len(kept) >= _MERGED - 1 and kept[1 - _MERGED].steps < _MERGED * count:
                merged = count + sum(part.steps for part in kept[1 - _MERGED :])
                if merged * window.step_size > _CHEAP_MERGE and len(kept) < _MOST_PROVISIONAL:
                    break
                count, kept = merged, kept[: 1 - _MERGED]
            job = submit(window.snapshot(len(window.steps) - count))
            self._provisional = [*kept, _Provisional(job, count)]
        return [part.job for part in self._provisional]

    def _stage_exact(self, values: NDArray[Any]) -> None:
        window = self._window
        if not isinstance(window, ExactWindow) or window.shape != values.shape:
            window = ExactWindow(values.shape)
        self._staged = _Staged(window, np.array(values, values.dtype.newbyteorder("="), order="C"))


class ExactStream(BlockStream):
    def stage(self, values: NDArray[Any]) -> None:
        self._stage_exact(values)


class LossyStream(BlockStream):
    """Projects the steps as they come, over whole axes or in tiles, or else holds copies."""

    def __init__(self, spec: StreamSpec) -> None:
        super().__init__(spec.policy)
        self._spec, self._coded = spec, coded_shape(spec.shape)
        missing = spec.missing
        self._marker = math.nan if missing is None else float(np.array(missing, spec.dtype))
        self._rounding = Rounding(spec.dtype, missing)
        self._corrected = spec.bound.needs_corrections
        self._aim = Aim()
        self._blank = Bases.empty(self._coded)
        self._bases = self._blank  # that the next step is projected on
        self._exponent = 0
        self._rest = 0  # steps for which tracking over whole axes rests, after it has failed
        self._failures = 0
        self._learnt: tiled.Learnt | None = None
        self._served = 0  # cells that the tiles' factors have projected

    @property
    def ranks(self) -> tuple[int, ...]:
        """Of the spatial factors; empty while the steps are not being projected."""
        if self._learnt:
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
        if spec.bound.max_error_of_range and measure.bad is None:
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
        if self._corrected:
            copy = np.array(values, spec.dtype, order="C").reshape(self._coded)
            window = window or CorrectedWindow(spec.shape, units, spec.bound, self._aim)
            self._staged = _Staged(window, ExactStep(copy, rms, cells, allowance))
            return None

        root = math.sqrt(cells or 1)
        budget = min(budget_rms, sys.float_info.max) * 2.0**-exponent * root
        ledger = Ledger(rms * 2.0**-exponent * root, budget, share * budget)
        step = BufferedStep(values.reshape(self._coded), ledger, True, cells < values.size)
        self._staged = self._buffered(step, measure, units, window)
        return None

    def commit(self, step: int) -> list[Window]:
        assert self._staged is not None
        window, _, gave_up, learnt = self._staged
        if window is not self._window and window.steps:  # it has taken over the open one's steps
            self._window = window
        ended = super().commit(step)
        if not isinstance(window, LossyWindow):
            return ended
        self._exponent, self._bases = window.units.exponent, self._blank
        if isinstance(window, LowRankWindow):
            has_ended = self._window is None
            self._bases = self._blank if has_ended and window.is_stale else window.bases
            self._failures = 0 if has_ended else self._failures
        if gave_up:
            self._failures += 1
            self._rest = max(1, window.capacity(self.memory)) << min(self._failures, _MOST_FAILURES)
        self._rest = max(0, self._rest - 1)
        self._served = math.prod(self._coded) + (self._served if learnt is self._learnt else 0)
        self._learnt = learnt
        return ended

    def _stage_uniform(self, measure: Measure, value: float) -> None:
        spec, masked = self._spec, measure.cells < measure.values.size
        valid = valid_cells(measure.values, spec.missing) if masked else None
        window, before = UniformWindow(spec.shape, spec.dtype, valid), self._window
        if isinstance(before, UniformWindow) and before.mask == window.mask:
            window = before
        self._staged = _Staged(window, value)

    def _buffered(
        self, step: BufferedStep, measure: Measure, units: Units, window: LossyWindow | None
    ) -> _Staged:
        """The step in the open window's form, or else in the cheapest that suits it."""
        if step.masked or step.values.size < _TINY or isinstance(window, CellWindow):
            return self._copied(step, units, window)
        if not self._bases.core_size and (staged := self._tiled(step, units, window)):
            return staged
        if self._rest or not self.memory.own:
            return self._copied(step, units, window)
        tracking = window
        if not isinstance(tracking, LowRankWindow):
            tracking = LowRankWindow(self._spec.shape, units, self._bases)
        seen = measure.projection if units.exponent == self._exponent else None
        if tracked := tracking.track(step, seen, self.memory, self._spec.threads):
            return _Staged(tracked.window, tracked)
        staged = self._tiled(step, units, None) if self._bases.core_size else None
        return (staged or self._copied(step, units, window))._replace(gave_up=True)

    def _tiled(
        self, step: BufferedStep, units: Units, window: LossyWindow | None
    ) -> _Staged | None:
        """The step projected in tiles, or None if another codec suits the field better."""
        learnt = self._learnt
        doubles = layout.needs_doubles(self._coded, step.ledger.norm / step.ledger.left)
        precise = learnt is not None and learnt.doubles >= doubles
        if not (learnt and precise and isinstance(window, TiledWindow)):
            if not (learnt and precise) or self._served >= _LEARNING_CELLS:
                if not probe.suits_tiles(CellSteps([step], units), self.policy, bool(learnt)):
                    return None
                learnt = tiled.learn([step], units.exponent, SHORT, doubles, learnt)
            window = TiledWindow(self._spec.shape, units, learnt.projector)
        projected = tiled.project(learnt.projector, step, units.exponent)
        return projected and _Staged(window, projected, learnt=learnt)

    def _copied(self, step: BufferedStep, units: Units, window: LossyWindow | None) -> _Staged:
        """A new window of copies takes over a tracked one that is too short to stand alone."""
        if not isinstance(window, CellWindow):
            before, window = window, CellWindow(self._spec.shape, units)
            short = min(SHORT, window.capacity(self.memory) // 2)
            if isinstance(before, LowRankWindow) and len(before.steps) < short:
                for number, cells in zip(before.steps, before.as_cells(), strict=True):
                    window.add(number, cells)
        is_plain = step.values.flags.c_contiguous and step.values.dtype.isnative
        is_lent = self.policy.alone and is_plain  # until the payload is made
        return _Staged(window, step if is_lent else step.copied(units, narrow=True))


class ComplexStream(LossyStream):
    """Follows the real and the imaginary parts as one real field.

    The norms are the same. A modulus is within an allowance if each part is within 1/√2 of it.
    """

    def __init__(self, spec: StreamSpec) -> None:
        real, bound = np.finfo(spec.dtype), spec.bound
        self._missing = spec.missing
        share = bound.max_error_of_value
        if bound.max_error or bound.max_error_of_range:
            share /= math.sqrt(2)
        self._nudge = 0.0  # what it may cost to move a value off the marker of missing cells
        if spec.missing is not None and math.isfinite(spec.missing):
            self._nudge = 2 * abs(float(np.spacing(real.dtype.type(spec.missing))))
            share = share and max(share - 4 * float(real.eps), math.ulp(0.0))
        bound = replace(bound, max_error_of_value=share)
        missing = None if spec.missing is None else math.nan
        super().__init__(
            spec._replace(shape=(2, *spec.shape), dtype=real.dtype, bound=bound, missing=missing)
        )

    @property
    def ranks(self) -> tuple[int, ...]:
        return ()

    def measure(self, values: NDArray[Any]) -> Measure:
        if self._nudge and not np.isfinite(values).all():  # a NaN would pass for a missing part
            return Measure(values, math.nan, values.size, first_not_finite(values))
        measure = super().measure(as_parts(values, self._missing))
        if measure.bad is not None:
            return measure._replace(bad=measure.bad[1:])
        rms, cells = min(measure.rms * math.sqrt(2), sys.float_info.max), measure.cells // 2
        measure = measure._replace(rms=rms, cells=cells)
        if self._spec.bound.max_error_of_range:
            with np.errstate(over="ignore"):
                moduli = np.minimum(np.hypot(*measure.values, dtype=np.float64), sys.float_info.max)
            lowest, highest = extremes(moduli, cells, math.nan)
            return measure._replace(lowest=lowest, highest=highest)
        return measure

    def stage(self, measure: Measure, allowance: Allowance) -> None:
        each = (extremes(part, measure.cells, math.nan) for part in measure.values)
        if all(lowest == highest for lowest, highest in each):
            return self._stage_exact(measure.values)
        shrink = (1 - 1e-12) / math.sqrt(2)
        reach = 4 * math.sqrt(measure.cells) * (measure.rms + min(allowance))  # of a decoded cell
        nudge = self._nudge if self._missing is not None and abs(self._missing) <= reach else 0.0
        return super().stage(
            measure._replace(rms=measure.rms / math.sqrt(2), cells=2 * measure.cells),
            Allowance(*(max(limit - nudge, 0) * shrink for limit in allowance)),
        )

    def encoder(self, window: Window, effort: Effort | None = None) -> Callable[[], EncodedWindow]:
        job = super().encoder(window, effort)

        def encode() -> EncodedWindow:
            parts, spent = job()
            return EncodedWindow(list(map(from_parts, parts)), spent)

        return encode


def lossy_stream(spec: StreamSpec) -> LossyStream:
    return ComplexStream(spec) if spec.dtype.kind == "c" else LossyStream(spec)


def encode_alone(
    spec: StreamSpec, values: NDArray[Any], make: Callable[[StreamSpec], Any] = lossy_stream
) -> Encoded | None:
    """One step as one payload, or None if a cell is neither finite nor missing."""
    stream = make(spec._replace(policy=replace(spec.policy, alone=True)))
    stream.memory = Memory(0)  # so that no bases are grown for steps that will never come
    measure = stream.measure(values)
    if measure.bad is not None:
        return None
    stream.stage(measure, spec.bound.allowance(measure.rms, measure.lowest, measure.highest))
    (window,) = *stream.commit(0), *stream.finish()
    (encoded,) = stream.encoder(window)().parts
    return encoded
