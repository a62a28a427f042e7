"""The archive that `tuckerstream copy` writes: one part, with the chosen steps and nothing else."""

import dataclasses
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from .. import store
from ..bound import Bound
from ..codec.basics import extents
from ..errors import InputError
from ..store import NoteRecord, SegmentRecord, StepsRecord
from . import promises, shrinking, stacks
from .excerpts import Portion, portions
from .joining import JoinedRun, Report, Stretch

_STEPS_PER_RECORD = 4096  # so that one damaged record loses few times


class FieldCopy:
    """One field of the copy.

    Attributes:
        definition: with the bound that holds for all that is chosen.
        nbytes: of the segments touched.
        lost: what the sources promised and the definition does not, in words.
    """

    def __init__(self, stretches: Sequence[Stretch], bound: Bound | None = None) -> None:
        """Give the `bound` if the stretches have been coded twice."""
        self.stretches = stretches
        last = stretches[-1]
        choose = stacks.windows if last.definition.mesh else portions
        self._portions = [(s, choose(s.field, s.rows, s.box)) for s in stretches]
        self._is_coded_twice = bound is not None
        segments = [
            (portion.segment, stretch) for stretch, own in self._portions for portion in own
        ]
        holding = [promises.surviving(*pair) for pair in segments]
        shape, mesh = last.definition.shape, last.definition.mesh
        self.definition = dataclasses.replace(
            last.definition,
            shape=tuple(map(len, last.box)) if shape and last.box else shape,
            mesh=stacks.mesh_of_box(last.definition, last.box) if mesh and last.box else mesh,
            bound=bound or promises.common(holding),
            foreign_layout=last.definition.foreign_layout if mesh else None,  # see `excerpt`
        )
        self.nbytes = sum(segment.nbytes for segment, _ in segments)
        self.lost = "" if bound else promises.lost_promises(self._portions, self.definition.bound)

    def segments(self, advance: Callable[[int], None]) -> Iterator[SegmentRecord]:
        """Each is read while the caller writes the one before."""
        with ThreadPoolExecutor(1, "tuckerstream-copy") as pool:
            ahead = None
            for stretch, own in self._portions:
                for portion in own:
                    ready, ahead = ahead, pool.submit(self._record, stretch, portion)
                    if ready:
                        yield ready.result()
                    advance(portion.segment.nbytes)
            if ahead:
                yield ahead.result()

    def relabelled(self, note: NoteRecord | None) -> NoteRecord | None:
        """The field's note, in which no attribute keeps a bound that no longer holds."""
        attrs = dict(note.attrs if note else {})
        if self._is_coded_twice:
            attrs.pop(promises.SOURCE_BOUND, None)
        if self.lost:
            earlier = attrs.get(promises.SOURCE_BOUND)
            attrs[promises.SOURCE_BOUND] = self.lost + (f" Before: {earlier}" if earlier else "")
        dims = note.dims if note else None
        return NoteRecord("field", self.definition.name, dims, attrs) if note or attrs else None

    def _record(self, stretch: Stretch, portion: Portion) -> SegmentRecord:
        segment, (rows, *block), box = portion.segment, portion.target, stretch.box
        shape, axis = segment.label.shape, self.definition.variable_axis
        if self.definition.mesh:
            payload, mask, ranks = stacks.excerpt(stretch.field, portion, box)
            shape = shape if box is None or axis is None else (shape[0], len(box[axis]))
        else:
            payload, mask, ranks = portion.excerpt()
            shape = shape if box is None else tuple(map(len, box))
        return SegmentRecord(
            field=self.definition.name,
            steps=tuple(stretch.steps[rows].tolist()),
            shape=shape,
            start=tuple(side.start for side in block),
            count=extents(block),
            ranks=ranks,
            spent=1.0 if self._is_coded_twice else promises.spent(segment, self.definition.bound),
            payload=payload,
            mask=mask,
        )


class RunCopy:
    """All checks are made here, before anything is written.

    Args:
        asked: bounds as writer options. Those of single fields are under "fields".
    """

    def __init__(self, run: JoinedRun, asked: Mapping[str, Any], report: Report) -> None:
        self._run = run
        self._report = report
        self._fields = {name: FieldCopy(stretches) for name, stretches in run.fields.items()}
        self._shrinking = dict(self._plan_shrinking(asked))
        self.nbytes = sum(field.nbytes for field in self._fields.values())

    def write(self, path: Path, threads: int, advance: Callable[[int], None]) -> None:
        """Uses the directory of `path` for scratch. `advance` takes shares of `nbytes`."""
        notes = {(note.subject, note.name): note for note in self._run.notes}
        session = store.begin(path, "create", None, 1)
        try:
            part = store.PartWriter(session.plan, 0)
            try:
                part.write(self._listings())
                for name, field in self._fields.items():
                    scratch = path.with_name(f"{path.name}.again")
                    if name in self._shrinking:
                        field = self._shrunk(field, scratch, threads, advance)
                    note = field.relabelled(notes.pop(("field", name), None))
                    part.write([field.definition, *filter(None, [note])])
                    part.write(field.segments(_ignore if name in self._shrinking else advance))
                    shutil.rmtree(scratch, ignore_errors=True)
                    if field.lost:
                        self._report("note", f'field "{name}": {field.lost}')
                part.write(notes.values())
                part.close(len(self._run.times))
            finally:
                part.abandon()
        finally:
            session.release()

    def _listings(self) -> Iterator[StepsRecord]:
        times = self._run.times
        steps = {
            name: np.concatenate([stretch.steps for stretch in stretches])
            for name, stretches in self._run.fields.items()
        }
        for first in range(0, len(times), _STEPS_PER_RECORD):
            some = times[first : first + _STEPS_PER_RECORD]
            numbers = first + np.arange(len(some))
            yield StepsRecord(first, some, {k: np.isin(numbers, v) for k, v in steps.items()})

    def _plan_shrinking(
        self, asked: Mapping[str, Any]
    ) -> Iterator[tuple[str, shrinking.Shrinking]]:
        general = {key: value for key, value in asked.items() if key != "fields"}
        for name in asked["fields"].keys() - self._fields.keys():
            raise InputError(
                f'a bound is given for "{name}", but the fields to copy are '
                + ", ".join(self._fields)
            )
        for name, field in self._fields.items():
            own = asked["fields"].get(name, {})
            if not own and not general:
                continue
            if field.definition.exact and not _can_be_bounded(field):
                if own:
                    raise InputError(f'field "{name}" can only be stored exactly: give it no bound')
            elif field.definition.exact and not own:
                self._report(
                    "note", f'field "{name}" stays exact; to change that, name it in a bound'
                )
            else:
                plan = shrinking.plan(
                    field.definition, field.stretches, general | own, _remedy(field)
                )
                if plan.own is not None:
                    yield name, plan
                elif plan.wanted != field.definition.bound:
                    self._keeps(field, plan)

    def _shrunk(
        self, field: FieldCopy, scratch: Path, threads: int, advance: Callable[[int], None]
    ) -> FieldCopy:
        plan = self._shrinking[field.definition.name]
        share = field.nbytes // sum(len(stretch.rows) for stretch in field.stretches)
        coded = shrinking.code_again(
            field.definition, field.stretches, plan, scratch, threads, lambda: advance(share)
        )
        shrunk = FieldCopy([coded], plan.wanted)
        if _payload_bytes(shrunk) < _payload_bytes(field):
            if plan.own and plan.own.keep_sum and not plan.wanted.keep_sum:
                shrunk.lost = promises.SUM_KEPT_TWICE
            return shrunk
        self._keeps(field, plan)
        return field

    def _keeps(self, field: FieldCopy, plan: shrinking.Shrinking) -> None:
        self._report(
            "note",
            f'field "{field.definition.name}" is copied as it is: the errors of two codings add, '
            f"and what is left of {promises.in_words(plan.wanted)} would not make it smaller",
        )


def _payload_bytes(field: FieldCopy) -> int:
    return sum(len(record.payload) for record in field.segments(_ignore))


def _can_be_bounded(field: FieldCopy) -> bool:
    shapes = {stretch.field.shape[1:] for stretch in field.stretches}
    shape = shapes.pop()
    return field.definition.dtype.char in "fdFD" and not shapes and bool(shape) and all(shape)


def _remedy(field: FieldCopy) -> str:
    if field.lost and field.stretches[0].box is not None:
        return "Loosen the bound of the whole steps first, and then cut the box from that copy."
    return "Give a looser bound. To choose the field, write FIELD=VALUE."


def _ignore(nbytes: int) -> None:
    pass
