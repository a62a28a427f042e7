"""The stream for a real or a complex field, and coding one step on its own."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..bound import Allowance
from ..codec.basics import Encoded
from ..codec.complex import as_parts, from_parts
from ..codec.policy import Effort
from ..tucker.checks import first_not_finite
from .lossy import LossyStream
from .measure import Measure, extremes
from .memory import Memory
from .stream import StreamSpec
from .windows import EncodedWindow, Window


class ComplexStream(LossyStream):
    """Follows the real and the imaginary parts as one real field.

    The norms are the same. A modulus is within an allowance if each part is within 1/√2 of it.
    """

    def __init__(self, spec: StreamSpec) -> None:
        real, bound = np.finfo(spec.dtype), spec.bound
        self._missing, self._step_bytes = spec.missing, math.prod(spec.shape) * spec.dtype.itemsize
        share = bound.max_error_of_value
        if bound.has_floor:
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
    def memory(self) -> Memory:
        return self._memory

    @memory.setter
    def memory(self, memory: Memory) -> None:
        """Less a step, for the copy in which the parts lie apart."""
        self._memory = memory._replace(own=max(memory.own - self._step_bytes, 0))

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
        if self._spec.bound.needs_extremes:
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
    return (ComplexStream if spec.dtype.kind == "c" else LossyStream)(spec)


def encode_alone(
    spec: StreamSpec, values: NDArray[Any], make: Callable[[StreamSpec], Any] = lossy_stream
) -> Encoded | None:
    """One step as one payload, or None if a cell is neither finite nor missing."""
    stream = make(spec._replace(policy=replace(spec.policy, alone=True)))
    stream.memory = Memory(0)
    measure = stream.measure(values)
    if measure.bad is not None:
        return None
    stream.stage(measure, spec.bound.allowance(measure.rms, measure.lowest, measure.highest))
    (window,) = stream.commit(0) + stream.finish()
    (encoded,) = stream.encoder(window)().parts
    return encoded
