"""Noticing a fill value that nobody has declared, and that swamps a relative bound."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..store.records import FieldRecord
from ..track import Measure

# `compress` looks for fill values itself, and silences this warning by these words.
FAR_BEYOND = "so far beyond all others"
_JUMP = 4  # in the rms, over its lowest since the last search
_USUAL_FILLS = re.compile(r"9{3,}(\.9+)?|8{3,}|3276[78]|6553[56]|214748364[78]")
_HUGE = 1e19
# A fill value is so many times larger than all other values. A usual one needs a smaller gap.
_USUAL_GAP, _ANY_GAP = 10, 1e6


class FillWatch:
    """A fill value harms only by raising the norm, so a step is searched only after a jump."""

    def __init__(self) -> None:
        self._least: dict[tuple[str, int], float] = {}  # each variable's lowest rms

    def warning(self, field: FieldRecord, variable: int, measure: Measure) -> str | None:
        least = self._least.get((field.name, variable), 0.0)
        if measure.rms <= _JUMP * least:
            self._least[field.name, variable] = min(least, measure.rms)
            return None
        self._least[field.name, variable] = measure.rms
        if not field.bound.scales_with_step:
            return None
        values = measure.values
        if measure.cells < values.size:
            values = values[(values == values) & (values != field.missing)]
        fill = _fill_value(values)
        if fill is None:
            return None
        return (
            f"the value {fill!s} is {FAR_BEYOND} that a relative bound leaves little of them. "
            f"If it marks missing cells, set missing={fill!s}."
        )


def _fill_value(values: NDArray[Any]) -> np.floating[Any] | None:
    peak = max(values.max(), values.min(), key=abs)
    size = abs(float(peak))
    is_usual = size > _HUGE or _USUAL_FILLS.fullmatch(f"{size:.7g}")
    sample = np.abs(values[tuple(slice(None, None, 1 + n // 8) for n in values.shape)])
    limit = size / (_USUAL_GAP if is_usual else _ANY_GAP)
    if ((limit < sample) & (sample < size)).any():
        return None
    others = values[values != peak]
    if not is_usual and others.size + 1 == values.size:  # a spike, such as a point source
        return None
    return peak if 0 < float(np.abs(others).max(initial=0)) <= limit else None
