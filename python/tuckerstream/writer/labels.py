"""What the notes of a run refer to: fields, coordinates or the time axis, named in any order."""

import dataclasses
import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..conventions import FILLS
from ..store import Plan
from ..store.records import FieldRecord, NoteRecord
from .arrays import holds
from .blocks import Block
from .communicator import Communicator
from .notes import fill_values
from .wording import Wording

# Ranks compute a position that they share by different sums, perhaps in single precision.
_SAME_POSITION = 1e-6  # of the block's largest magnitude
_SAME_MARKER = 2.0**-23  # a fill value may have been through float32


class Labels:
    """Takes notes on any rank, at any time. Only `missing` is collective."""

    def __init__(self, communicator: Communicator, plan: Plan, wording: Wording) -> None:
        self._communicator = communicator
        self._wording = wording
        self._fields = {field.name: field for field in plan.fields}
        self._time_name = "time"
        self._coordinates: set[str] = set()
        self._homeless: dict[str, dict[str, Any]] = {}  # attributes, by names not yet known
        self._fills: dict[str, dict[str, list[float]]] = {}  # by field and attribute
        self._dims: dict[str, tuple[str, ...]] = {}  # of fields
        self._unplaced: dict[str, dict[str, int]] = {}  # axes of coordinates not given as blocks
        # Coordinates that lack blocks, and which of their cells have come.
        self._partial: dict[str, tuple[NoteRecord, NDArray[np.bool_]]] = {}
        for note in plan.notes:
            if note.subject == "time":
                self._time_name = note.name
            elif note.subject == "coordinate":
                self._coordinates.add(note.name)
            elif note.subject == "field":
                self._fills[note.name] = fill_values(note.attrs)

    def add(self, note: NoteRecord, block: Block | None, is_field: bool) -> None:
        """`block` is where a coordinate's values lie, unless they are the whole of it."""
        if note.subject == "field":
            self._describe(note, is_field)
        else:
            for key in note.attrs:  # the later value wins
                self._homeless.get(note.name, {}).pop(key, None)
        if block is not None:
            if block.cells:
                self._communicator.post((note, block))
            return
        if note.subject == "time":
            self._time_name = note.name
        elif note.subject == "coordinate":
            self._coordinates.add(note.name)
            if not self._communicator.alone:
                assert note.dims is not None and note.values is not None
                self._unplaced[note.name] = dict(zip(note.dims, note.values.shape, strict=True))
        self._communicator.send(note)

    def _describe(self, note: NoteRecord, is_field: bool) -> None:
        if note.dims is not None:
            self._dims[note.name] = note.dims
        if note.attrs and not is_field and note.name not in self._fields:
            self._homeless.setdefault(note.name, {}).update(note.attrs)
        for key in FILLS:
            if isinstance(text := note.attrs.get(key), str):
                self._communicator.warn(
                    f'"{note.name}": {key}="{text}" is not a number, and so marks no cell.'
                )
        if fills := fill_values(note.attrs):
            self._fills.setdefault(note.name, {}).update(fills)
            self._check_fills(note.name)

    def missing(self, name: str) -> float | None:
        """The fill value declared for a field that is about to be put for the first time."""
        marker: float | None = self._communicator.first_given(
            f'put of "{name}"', self.own_missing(name)
        )
        return marker

    def own_missing(self, name: str) -> float | None:
        """Like `missing`, but by this rank's attributes alone, and so not collective."""
        declared = [value for values in self._fills.get(name, {}).values() for value in values]
        stored = self._fields.get(name)
        if stored and declared and (stored.missing is None or _is(declared[0], stored)):
            return stored.missing
        return declared[0] if declared else None

    def add_field(self, field: FieldRecord) -> None:
        """The field's first step has ended."""
        self._fields[field.name] = field
        self._homeless.pop(field.name, None)
        self._check_fills(field.name)

    def _check_fills(self, name: str) -> None:
        """Warn of declared values that are compressed as data. NaN and infinity are refused."""
        field = self._fields.get(name)
        if field is None or field.exact:
            return
        for key, values in self._fills.get(name, {}).items():
            for value in values:
                if not math.isfinite(value) or not holds(field.dtype, value) or _is(value, field):
                    continue
                if field.missing is None:
                    cause = "was declared too late, after the field's first put"
                    remedy = f"Declare it before that, or set missing={value:g}."
                else:
                    cause = f"is not the field's one marker, missing={field.missing:g}"
                    remedy = "Mark all missing cells with one value."
                self._communicator.warn(
                    f'field "{name}": {key}={value:g} {cause}. Such cells are compressed as data, '
                    f"and loosen the bound on the rest. {remedy}"
                )

    def settle(self, staged: Collection[str]) -> None:
        """Store what has become complete. `staged` are the fields of the open step."""
        blocks = self._communicator.take_posted()
        for note, block in blocks:
            self._place(note, block)
        for name in dict.fromkeys(note.name for note, _ in blocks):
            if self._partial[name][1].all():
                self._coordinates.add(name)
                self._communicator.send(self._partial.pop(name)[0])
        for name in [name for name in self._homeless if name not in staged]:
            if name == self._time_name or name in self._coordinates:
                subject = "coordinate" if name in self._coordinates else "time"
                self._communicator.send(NoteRecord(subject, name, None, self._homeless.pop(name)))

    def _place(self, note: NoteRecord, block: Block) -> None:
        assert note.values is not None
        name, values = note.name, note.values
        if name not in self._partial:
            blank = dataclasses.replace(note, values=np.zeros(block.shape, values.dtype))
            self._partial[name] = blank, np.zeros(block.shape, bool)
        whole, given = self._partial[name]
        assert whole.values is not None
        alike = (whole.values.dtype.kind in "SU") == (values.dtype.kind in "SU")
        if (whole.dims, given.shape) != (note.dims, block.shape) or not alike:
            self._warn_of_block(name, block, "has another global shape, type or dims")
            return
        cells = whole.values.astype(np.result_type(whole.values, values), copy=False)
        sides = (slice(at, at + n) for at, n in zip(block.start, block.count, strict=True))
        box: Any = (*sides, ...)  # which selects an array even from a scalar
        shared = given[box]
        if not _same_positions(cells[box][shared], values[shared]):
            self._warn_of_block(name, block, "differs in the cells that it shares")
        cells[box] = np.where(shared, cells[box], values)
        given[box] = True
        attrs = {**note.attrs, **whole.attrs}
        self._partial[name] = dataclasses.replace(whole, values=cells, attrs=attrs), given

    def _warn_of_block(self, name: str, block: Block, fault: str) -> None:
        self._communicator.warn(
            f'coordinate "{name}": beside an earlier block, which is kept, the one at '
            f"{self._wording.index(block.start)} {fault}. Check each rank's start and shape.",
            topic=f'blocks of "{name}"',
        )

    def oversights(self, fields: Collection[str]) -> list[str]:
        """Warnings of what is incomplete at close. `fields` are those without an ended step."""
        found = [
            f'"{name}" has attributes ({", ".join(attrs)}), but is neither a field that was put, '
            "nor a coordinate, nor the time axis. Check its spelling."
            for name, attrs in self._homeless.items()
            if attrs and name not in fields and name not in self._partial
        ]
        for name, (_, given) in self._partial.items():
            hole = self._wording.index(np.argwhere(~given)[0].tolist())
            found.append(
                f'the blocks of coordinate "{name}" leave a hole at index {hole} of the global '
                f"shape {self._wording.shape(given.shape)}, and are not stored. Give every cell."
            )
        return found + list(self._lone_blocks())

    def _lone_blocks(self) -> Iterator[str]:
        """Coordinates that look like rank 0's block alone, given without its place."""
        lengths: dict[str, int] = {}
        for name, dims in self._dims.items():
            if name in self._fields:
                lengths.update(zip(dims, self._fields[name].shape or (), strict=False))
        for name, axes in self._unplaced.items():
            for dim in [dim for dim in axes if axes[dim] < lengths.get(dim, 0)][:1]:
                yield (
                    f'coordinate "{name}" has {axes[dim]} values along "{dim}", but the fields '
                    f"have {lengths[dim]}. If that is one rank's block, give its start and the "
                    "global shape."
                )


def _is(value: float, field: FieldRecord) -> bool:
    """Whether a declared value is the field's marker."""
    if field.missing is None:
        return False
    both_nan = math.isnan(value) and math.isnan(field.missing)
    return both_nan or math.isclose(value, field.missing, rel_tol=_SAME_MARKER)


def _same_positions(old: NDArray[Any], new: NDArray[Any]) -> bool:
    if old.dtype.kind not in "fc":
        return np.array_equal(old, new)
    scale = np.abs(new[np.isfinite(new)]).max(initial=0)
    return np.allclose(old, new, rtol=0, atol=_SAME_POSITION * scale, equal_nan=True)
