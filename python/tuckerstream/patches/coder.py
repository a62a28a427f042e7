"""A window of patches to bytes. Each stack goes through a stream of its own, as an array would."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..bound import Allowance
from ..codec.masks import valid_cells
from ..codec.policy import Policy
from ..store.records import FieldRecord
from ..track import ExactStream, Memory, SharedChoice, StreamSpec, Window
from ..track.kept import kept_stream
from . import _patches, planning
from .bricks import Stack, cut, lives_of, stacks
from .layers import LayerAllowances, layer_keys, stack_axes
from .layout import Ints, distinct, moved, places_of
from .record import LayoutRecord, StackPart, pack_layout, pack_part

ROOM_PER_STACK = 4  # in sizes of the stack: for its stream's copy, and for the work of encoding
# Limits on a stack's cells over all its steps.
_LARGEST_STACK = 1 << 24  # since a reader may have to decode them all to get one
_SMALLEST_STACK = 1 << 18  # which is allowed however little memory there is
_UNLIMITED = Memory(1 << 62)
_MARGIN = 1 - 1e-12  # covers the rounding of an allowance's share


class PatchStep(NamedTuple):
    table: Ints  # of its layout. Steps with the same patches share one
    offsets: Ints  # of each patch among a variable's cells
    variables: Sequence[NDArray[Any]]
    # For each variable of a field that is not exact:
    valid: Sequence[int] = ()  # cells
    allowances: Sequence[Allowance] = ()
    layers: Sequence[LayerAllowances] = ()  # under `layer_axis`

    @property
    def nbytes(self) -> int:
        return self.table.nbytes + self.offsets.nbytes + sum(v.nbytes for v in self.variables)


class EncodedPatches(NamedTuple):
    layout: bytes
    variables: list[tuple[bytes, float]]  # each one's payload, and the share of its error spent


class WindowCoder:
    """Cuts a window into stacks of bricks, and codes each variable of each stack.

    A stack's cells that no patch covers are its *filler*. They are coded, but never read.
    """

    def __init__(
        self, field: FieldRecord, held: Sequence[PatchStep], room: int, policy: Policy, threads: int
    ) -> None:
        self._field, self._held, self._room = field, held, room
        self._policy, self._threads = policy, threads
        # A stream that keeps layers or sums must be told which cells are filler. Any other takes
        # them for data, and `_stage_plain` sees to it that they do no harm.
        self._marks_filler = field.bound.keep_sum or field.layer_axis is not None
        most = _most_cells(room, field.dtype.itemsize)
        patches = lives_of([step.table for step in held])
        grids = planning.choose_grids(patches, most // len(held))
        whole = cut(patches, grids)
        stack_of = planning.choose_stacks(whole.bricks, most, by_level=field.bound.keep_sum)
        self._record = LayoutRecord((), patches, grids, stack_of)
        self._stacks = stacks(whole, stack_of)
        self._alive = list(map(patches.alive, range(len(held))))  # in the order of their offsets
        self._ranges: dict[tuple[int, int], tuple[Any, Any]] = {}  # by step and variable
        self._filler_cells = [-step.variables[0].size for step in held]  # in all stacks
        for stack in self._stacks:
            for step in stack.steps:
                self._filler_cells[step] += math.prod(stack.shape)

    def encode(self, choices: Sequence[SharedChoice]) -> EncodedPatches:
        """`choices` has one for each variable."""
        variables = (self._encode_variable(*pair) for pair in enumerate(choices))
        return EncodedPatches(pack_layout(self._record), list(variables))

    def _encode_variable(self, variable: int, shared: SharedChoice) -> tuple[bytes, float]:
        """The stack with the most detail comes first, and the others take its choice of codec."""
        numbers = list(range(len(self._stacks)))
        if not self._field.exact:
            details = [self._detail(stack, variable) for stack in self._stacks]
            numbers.sort(key=lambda number: -details[number])
            cells = sum(step.variables[variable].size for step in self._held)
            shared.begin_window((sum(details) + 1) / (cells + 1), cells)
        coded: list[tuple[bytes, float]] = []
        for number in numbers:
            stream = self._new_stream(self._stacks[number], shared)
            coded += self._encode_stack(stream, number, variable)
        return b"".join(part for part, _ in coded), max((spent for _, spent in coded), default=0.0)

    def _detail(self, stack: Stack, variable: int) -> int:
        """About how many of its cells differ from the next by more than they may lose."""
        step = stack.steps[len(stack.steps) // 2]
        values = np.zeros(stack.shape, self._field.dtype)
        self._fill(values, stack, variable, step, stack.pieces.alive(step))
        with np.errstate(all="ignore"):  # missing cells may be anything
            jumps = np.abs(np.diff(values.ravel()))
        allowed = min(self._held[step].allowances[variable])
        return int(np.count_nonzero(jumps > allowed)) * len(stack.steps)

    def _new_stream(self, stack: Stack, shared: SharedChoice) -> Any:
        field = self._field
        if field.exact:
            return ExactStream(self._policy)
        options = field.bound, field.missing, self._policy, self._threads
        spec = StreamSpec(stack.shape, field.dtype, *options, shared=shared)
        return kept_stream(spec, stack_axes(field), has_filler=stack.has_filler)

    def _encode_stack(
        self, stream: Any, number: int, variable: int
    ) -> Iterator[tuple[bytes, float]]:
        stack = self._stacks[number]
        for window in self._windows(stream, stack, variable):
            stream.memory = Memory(self._room)
            parts, spent = stream.encoder(window)()
            steps = range(window.steps[0], window.steps[-1] + 1)
            for part in parts:
                start = tuple(side.start for side in part.box)
                count = tuple(side.stop - side.start for side in part.box)
                yield (
                    pack_part(StackPart(number, steps, start, count), part.payload, part.mask),
                    spent,
                )

    def _windows(self, stream: Any, stack: Stack, variable: int) -> Iterator[Window]:
        for step, values in self._filled(stack, variable):
            stream.memory = _UNLIMITED  # the stack was cut to fit, so no window need end early
            if self._field.exact:
                stream.stage(values)
            elif self._marks_filler:
                self._stage_marked(stream, stack, step, variable, values)
            else:
                self._stage_plain(stream, stack, step, variable, values)
            yield from stream.commit(step)
        yield from stream.finish()

    def _stage_plain(
        self, stream: Any, stack: Stack, step: int, variable: int, values: NDArray[Any]
    ) -> None:
        held, filler = self._held[step], self._filler_cells[step]
        if len(stack.bricks.alive(step)) < len(values):
            values = self._within_range(values, step, variable)
        allowance, valid = held.allowances[variable], held.valid[variable]
        if filler and valid:
            # Filler counts towards a stack's rms, so its part of the error might all go to the
            # patches. Hence the stacks together get only what the patches alone are allowed.
            share = math.sqrt(valid / (valid + filler)) * _MARGIN
            allowance = allowance._replace(rms=allowance.rms * share)
        stream.stage(stream.measure(values), allowance)

    def _within_range(self, values: NDArray[Any], step: int, variable: int) -> NDArray[Any]:
        """Filler from other steps must not widen a range that is to be kept.

        That of a uniform step always is, since such a step comes back exactly.
        """
        cells, missing = self._held[step].variables[variable], self._field.missing
        if not self._held[step].valid[variable]:
            return values
        if (step, variable) not in self._ranges:
            cells = cells if missing is None else cells[valid_cells(cells, missing)]
            self._ranges[step, variable] = cells.min(), cells.max()
        lowest, highest = self._ranges[step, variable]
        if lowest != highest and not self._field.bound.keep_range:
            return values
        where = True if missing is None else valid_cells(values, missing)
        return np.clip(values, lowest, highest, out=values.copy(), where=where)

    def _stage_marked(
        self, stream: Any, stack: Stack, step: int, variable: int, values: NDArray[Any]
    ) -> None:
        held = self._held[step]
        measure = (
            stream.measure(values, _filler(stack, step))
            if stack.has_filler
            else stream.measure(values)
        )
        if held.layers:
            keys = layer_keys(self._field, stack.bricks.boxes)
            measure.allowances = held.layers[variable].of(keys)
        stream.stage(measure, held.allowances[variable])

    def _filled(self, stack: Stack, variable: int) -> Iterator[tuple[int, NDArray[Any]]]:
        """The stack at each step. Before and after its life, a brick holds its nearest values."""
        values, pieces = np.empty(stack.shape, self._field.dtype), stack.pieces
        birth = stack.bricks.first[stack.corners[:, 0]]  # of each piece's brick
        for step in distinct(birth)[1:]:
            born = np.flatnonzero((birth == step) & (pieces.first == step))
            self._fill(values, stack, variable, step, born)
        for step in stack.steps:
            self._fill(values, stack, variable, step, pieces.alive(step))
            yield step, values

    def _fill(
        self, values: NDArray[Any], stack: Stack, variable: int, step: int, rows: NDArray[np.intp]
    ) -> None:
        """Overwrite the bricks of these pieces."""
        held, pieces, owners = self._held[step], stack.pieces.boxes[rows], stack.patch_of[rows]
        patches = self._record.patches.boxes[owners]
        offsets = held.offsets[self._alive[step].searchsorted(owners)]
        sources = moved(places_of(offsets, patches.shapes), pieces.starts - patches.starts)
        boxes = stack.places[rows], pieces.shapes
        _patches.copy_boxes(held.variables[variable], sources, values, *boxes)
        _patches.extend_bricks(values, *boxes)


def _most_cells(room: int, itemsize: int) -> int:
    """In a stack. It is a power of two, so that fields with like room share a layout record."""
    fitting = max(room // (ROOM_PER_STACK * itemsize), 1)
    return min(max(2 ** (fitting.bit_length() - 1), _SMALLEST_STACK), _LARGEST_STACK)


def _filler(stack: Stack, step: int) -> NDArray[np.bool_]:
    """The cells that no patch has at this step."""
    filler, rows = np.ones(stack.shape, bool), stack.pieces.alive(step)
    places, row = stack.places[rows], np.zeros(stack.shape[-1], bool)
    _patches.copy_boxes(row, np.zeros_like(places), filler, places, stack.pieces.boxes.shapes[rows])
    return filler
