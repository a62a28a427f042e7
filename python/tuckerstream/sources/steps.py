"""A field's physical values, read in as few calls as its file's layout and the memory allow."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from . import cf
from .catalogue import InputField, Part
from .formats import OpenFiles
from .model import Array

_LEAST_READ = 1 << 20  # bytes; small steps are read, decoded and checked this many at a time


@dataclass(frozen=True)
class Batch:
    """Steps of one field that follow one another."""

    name: str
    steps: Array
    values: Array  # time first
    invalid: int = 0  # cells that are missing because they lie outside the valid range


class FieldReader:
    """`budget` is how many bytes it may hold, where several steps cost as much as one."""

    def __init__(
        self, name: str, field: InputField, cursor: OpenFiles, steps: int, budget: int
    ) -> None:
        self.field = field
        self._name, self._cursor, self._budget = name, cursor, budget
        self._part_at = np.full(steps, -1, np.int32)
        for number, part in reversed(list(enumerate(field.parts))):  # the first copy wins
            self._part_at[part.steps] = number
        self._present = np.flatnonzero(self._part_at >= 0)
        self._held: tuple[int, range, Array] | None = None

    def batches(self) -> Iterator[Batch]:
        done = 0
        while done < len(self._present):
            batch = self.batch(self._present[done:])
            done += len(batch.steps)
            yield batch

    def has(self, step: int) -> bool:
        return bool(self._part_at[step] >= 0)

    def batch(self, wanted: Array, *, mask_invalid: bool = True) -> Batch:
        """The first of the ascending steps `wanted`, and as many more as come cheaply with it."""
        number = int(self._part_at[wanted[0]])
        part = self.field.parts[number]
        index = int(np.searchsorted(part.steps, wanted[0]))
        span, stored = self._stored(number, index)
        most = max(min(_LEAST_READ, self._budget) // _step_bytes(part), 1)
        steps = part.steps[index : min(index + most, span.stop)][: len(wanted)]
        if len(steps) > 1:
            in_line = (steps == wanted[: len(steps)]) & (self._part_at[steps] == number)
            steps = steps if in_line.all() else steps[: in_line.argmin()]
        if part.axis is None and len(steps) == 1:
            stored = stored[None]
        elif part.axis is None:
            stored = np.broadcast_to(stored, (len(steps), *stored.shape))
        else:
            stored = np.moveaxis(stored, part.axis, 0)[index - span.start :][: len(steps)]
        if part.variable.is_text:
            return Batch(self._name, steps, stored)
        dtype, missing = self.field.dtype, self.field.missing
        values, invalid = cf.decode(stored, part.variable, dtype, missing), 0
        if mask_invalid and not self.field.exact and missing is not None:
            values, invalid = cf.masked_outside_limits(values, part.variable, missing)
        if part.conversion:
            values = values * part.conversion[0] + part.conversion[1]
        return Batch(self._name, steps, values, invalid)

    def _stored(self, number: int, index: int) -> tuple[range, Array]:
        if self._held is None or self._held[0] != number or index not in self._held[1]:
            self._held = None  # freed before the next is read
            part = self.field.parts[number]
            span = self._span(part, index)
            values = self._cursor.read(part.variable, part.axis, slice(span.start, span.stop))
            self._held = number, span, values
        return self._held[1:]

    def _span(self, part: Part, index: int) -> range:
        count, variable, size = len(part.steps), part.variable, _step_bytes(part)
        if part.axis is None:
            return range(count)
        together = 1 if part.axis == 0 else count
        if variable.chunks:
            together = variable.chunks[part.axis]
        length = together * max(_LEAST_READ // (together * size), 1)
        length = max(min(length, self._budget // size), 1)
        start = index // length * length
        return range(start, min(start + length, count))


def joined(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Small batches of each field put together, where a file gives one step at a time."""
    waiting: dict[str, list[Batch]] = {}
    nbytes = 0
    for batch in batches:
        own = waiting.get(batch.name)
        if own and own[0].values.shape[1:] != batch.values.shape[1:]:
            yield join(waiting.pop(batch.name))
        waiting.setdefault(batch.name, []).append(batch)
        nbytes += batch.values.nbytes
        if nbytes >= _LEAST_READ:
            yield from map(join, waiting.values())
            waiting, nbytes = {}, 0
    yield from map(join, waiting.values())


def join(batches: list[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    steps = np.concatenate([batch.steps for batch in batches])
    values = np.concatenate([batch.values for batch in batches])
    return Batch(batches[0].name, steps, values, sum(batch.invalid for batch in batches))


def _step_bytes(part: Part) -> int:
    return max(math.prod(part.variable.step_shape(part.axis)) * part.variable.dtype.itemsize, 1)
