"""A field's physical values, read in as few calls as its file's layout and the memory allow."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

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
        if part.axis is not None:
            stored = np.moveaxis(stored, part.axis, 0)[index - span.start :][: len(steps)]
        return self._batch(part, steps, stored, mask_invalid)

    def box(self, steps: range, box: tuple[slice, ...]) -> Iterator[Batch]:
        """The same box of each of these steps that the field has, and no more of the files."""
        wanted = np.array([step for step in steps if self.has(step)], int)
        for number, group in itertools.groupby(wanted, self._part_at.item):
            part, own, index = self.field.parts[number], np.array(list(group)), list(box)
            rows = np.searchsorted(part.steps, own)
            if part.axis is not None:
                index.insert(part.axis, slice(int(rows[0]), int(rows[-1]) + 1))
            stored = self._cursor.read(part.variable, tuple(index))
            if part.axis is not None:
                stored = np.moveaxis(stored, part.axis, 0)[rows - rows[0]]
            yield self._batch(part, own, stored)

    def _batch(self, part: Part, steps: Array, values: Array, mask_invalid: bool = True) -> Batch:
        if part.axis is None:
            values = np.broadcast_to(values, (len(steps), *values.shape))
        if part.variable.is_text:
            return Batch(self._name, steps, values)
        values, invalid = self.field.marking.apply(values, part.variable, mask_invalid)
        if part.conversion:  # of dates, whose missing cells keep their marker
            converted = values * part.conversion[0] + part.conversion[1]
            values = np.where(values == self.field.missing, values, converted)
        return Batch(self._name, steps, values, invalid)

    def _stored(self, number: int, index: int) -> tuple[range, Array]:
        if self._held is None or self._held[0] != number or index not in self._held[1]:
            self._held = None  # freed before the next is read
            part = self.field.parts[number]
            span = self._span(part, index)
            cut = slice(span.start, span.stop)
            box = () if part.axis is None else (*[slice(None)] * part.axis, cut)
            self._held = number, span, self._cursor.read(part.variable, box)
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
