"""From received steps to the writer's calls. What cannot be compressed is stored exactly."""

import math
import pickle
from collections.abc import Callable, Mapping
from typing import Any

from ..errors import InputError, InputTypeError, OptionError
from ..writer import Writer
from .messages import SentBlock, Step

_TIME_NAMES = ("time", "Time", "TIME", "t")


class Recorder:
    """Every rank calls it with its own slabs of the same steps."""

    def __init__(self, writer: Writer, time_name: str | None, warn: Callable[[str], None]) -> None:
        self.steps = 0
        self.names: set[str] = set()  # of the variables that have come
        self.gaps: list[range] = []  # the solver's steps that never came
        self._writer, self._warn = writer, warn
        self._time_name = time_name
        self._upcoming = 0
        self._fields: set[str] = set()
        self._diverted: set[str] = set()
        self._attributes: dict[str, bytes] = {}
        self._placed: set[str] = set()  # attributes that a field has taken

    def record(self, step: Step) -> None:
        for warning in step.warnings:
            self._warn(warning)
        if step.number > self._upcoming:
            if not self.gaps:
                self._warn(
                    f"the solver's step {self._upcoming} never came; if it was discarded, set "
                    "QueueFullPolicy to Block and RendezvousReaderCount to at least 1"
                )
            self.gaps.append(range(self._upcoming, step.number))
        self._upcoming = step.number + 1
        self.names.update(piece.name for piece in step.pieces)
        self._describe(step.attributes)  # first, since a fill value must precede its field
        for piece in step.pieces:
            self._store(piece)
        self._writer.end_step(self._time(step))
        self.steps += 1

    def _store(self, piece: SentBlock) -> None:
        """The solver will not send a step again, so a refusal must not cost us the array."""
        name = piece.name
        try:
            try:
                self._put(name, piece, exact=not piece.compressible)
            except OptionError as refusal:
                if name in self._fields:
                    raise
                self._put(name, piece, exact=True)
                self._warn(_instead(refusal, "it is stored exactly"))
        except (InputError, InputTypeError) as refusal:
            spare = f"{name}:exact"
            self._put(spare, piece, exact=True)
            if name not in self._diverted:
                self._diverted.add(name)
                self._warn(_instead(refusal, f'such steps are stored exactly, as "{spare}"'))

    def _put(self, name: str, piece: SentBlock, exact: bool) -> None:
        if exact and name not in self._fields:
            self._writer._make_exact(name)
        if piece.shape:
            self._writer.put(name, piece.values, start=piece.start, shape=piece.shape)
        else:
            self._writer.put(name, piece.values)
        self._fields.add(name)

    def _describe(self, attributes: Mapping[str, Any]) -> None:
        """ADIOS2 calls the `units` of the variable `T` "T/units"."""
        for name, value in attributes.items():
            content = pickle.dumps(value)
            before = self._attributes.get(name)
            self._attributes[name] = content
            if before not in (None, content):
                self._warn(f'attribute "{name}" changes over time; its last value is kept')
            owner, _, key = name.rpartition("/")
            if key and owner in self.names:
                if before != content or name not in self._placed:
                    self._placed.add(name)
                    self._writer.describe(owner, attrs={key: value})
            elif before != content:
                self._writer.describe(attrs={name: value})

    def _time(self, step: Step) -> float:
        """The value of the solver's time variable, or else the step's number."""
        scalars = {
            piece.name: float(piece.values)
            for piece in step.pieces
            if not piece.shape and piece.values.dtype.kind in "iuf"
        }
        if self._time_name is None and not self.steps:
            self._time_name = next((name for name in _TIME_NAMES if name in scalars), None)
        if self._time_name is None:
            return step.number
        time = scalars.get(self._time_name, math.nan)
        if math.isfinite(time):
            return time
        self._warn(
            f'some steps have no finite scalar "{self._time_name}"; their time is their number'
        )
        return step.number


def _instead(refusal: Exception, outcome: str) -> str:
    return str(refusal).replace("the array was not stored", outcome)
