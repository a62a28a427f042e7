"""One rank's patches of one field, from step to step.

A window holds copies, since only at its end is it known how long each brick lives. Each stack then
goes through a stream of its own, as an array would.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..bound import Allowance
from ..codec.masks import valid_cells
from ..codec.policy import Effort, Policy
from ..store.records import FieldRecord
from ..track import ExactStream, Memory, StreamSpec, Window, lossy_stream
from . import _patches, planning
from .bricks import Lives, Stack, cut, lives_of, stacks
from .layout import Ints, moved, places_of
from .record import LayoutRecord, StackPart, pack_layout, pack_part

# Steps in a window. Where the mesh stands still, no brick is filler, and twice as many pay.
_STEPS = 32
_ROOM_PER_STACK = 3  # in sizes of the stack: for its stream's copy, and for the work of encoding
_LARGEST_STACK = 1 << 24  # cells over all steps, which a reader may have to decode for one of them
_SMALLEST_STACK = 1 << 18  # the same, however little memory there is
_UNLIMITED = Memory(1 << 62)
_MARGIN = 1 - 1e-12  # covers the rounding of an allowance's share


class PatchStep(NamedTuple):
    table: Ints  # of its layout. Steps with the same patches share one
    offsets: Ints  # of each patch among a variable's cells
    variables: Sequence[NDArray[Any]]
    valid: Sequence[int] = ()  # cells of each variable. Empty for an exact field, as is the next
    allowances: Sequence[Allowance] = ()

    @property
    def nbytes(self) -> int:
        return self.table.nbytes + self.offsets.nbytes + sum(v.nbytes for v in self.variables)


class PatchWindow(NamedTuple):
    steps: list[int]
    held: list[PatchStep]

    @property
    def nbytes(self) -> int:
        return sum(step.nbytes for step in self.held)

    @property
    def step_size(self) -> int:
        return max(step.variables[0].size for step in self.held)


class EncodedPatches(NamedTuple):
    layout: bytes
    variables: list[tuple[bytes, float]]  # each one's payload, and the share of its error spent


class PatchStream:
    """Has the methods of a `BlockStream`."""

    def __init__(self, field: FieldRecord, policy: Policy, threads: int) -> None:
        self.memory = Memory()
        self.policy = policy
        self._field, self._threads = field, threads
        self._staged: PatchStep | None = None
        self._window = PatchWindow([], [])
        self._provisional: list[Any] = []
        self._flushed = 0  # steps of the open window that those hold

    @property
    def free(self) -> int:
        """The own bytes that are left once the open window has taken its next step."""
        held = self._window.held
        return self.memory.own - (self._window.nbytes + held[-1].nbytes if held else 0)

    def claim(self, window: PatchWindow) -> int:
        """The own bytes that an ended window takes until it is encoded."""
        work = min(self._room(window), _ROOM_PER_STACK * window.nbytes)
        return window.nbytes + max(0, work - self.memory.shared)

    def stage(self, step: PatchStep) -> None:
        self._staged = step

    def discard(self) -> None:
        self._staged = None

    def commit(self, step: int) -> list[PatchWindow]:
        """Take the staged step, and return the window if that ends it."""
        assert self._staged is not None
        window, latest, self._staged = self._window, self._staged, None
        window.steps.append(step)
        window.held.append(latest)
        size = max(latest.nbytes, window.nbytes // len(window.steps), 1)
        fit = self.memory.steps(size, size // 2)
        is_still = all(held.table is latest.table for held in window.held)
        longest = 2 * _STEPS if is_still and fit >= 2 * _STEPS else _STEPS
        return self.finish() if len(window.steps) >= min(fit, longest) else []

    def finish(self) -> list[PatchWindow]:
        window, self._window = self._window, PatchWindow([], [])
        self._provisional, self._flushed = [], 0
        return [window] if window.steps else []

    def provisional(self, submit: Callable[[PatchWindow], Any]) -> list[Any]:
        """What `submit` made of parts of the open window, which hold each of its steps once."""
        steps, held = (whole[self._flushed :] for whole in self._window)
        if steps:
            self._provisional.append(submit(PatchWindow(steps, held)))  # type: ignore[arg-type]
            self._flushed += len(steps)
        return self._provisional[:]

    def encoder(self, window: PatchWindow, effort: Effort | None) -> Callable[[], EncodedPatches]:
        """The job of encoding a window, which is safe on any thread."""
        policy = self.policy if effort is None else replace(self.policy, effort=effort)
        room = self._room(window)
        return lambda: _WindowCoder(self._field, window.held, room, policy, self._threads).encode()

    def _room(self, window: PatchWindow) -> int:
        return max(self.memory.room(window.nbytes + window.held[-1].nbytes), 0)


class _WindowCoder:
    def __init__(
        self, field: FieldRecord, held: Sequence[PatchStep], room: int, policy: Policy, threads: int
    ) -> None:
        self._field, self._held, self._room = field, held, room
        self._policy, self._threads = policy, threads
        # A power of two, so that fields with about the same room get the same layout record.
        most = 1 << (room // (_ROOM_PER_STACK * field.dtype.itemsize) or 1).bit_length() - 1
        most = min(max(most, _SMALLEST_STACK), _LARGEST_STACK)
        patches = lives_of([step.table for step in held])
        grids = planning.choose_grids(patches, most // len(held))
        whole = cut(patches, grids)
        stack_of = planning.choose_stacks(whole.bricks, most, by_level=False)
        self._record = LayoutRecord((), patches, grids, stack_of)
        self._stacks = stacks(whole, stack_of)
        self._places = [_patch_places(patches, step, held[step]) for step in range(len(held))]
        self._filler = [-step.variables[0].size for step in held]  # cells
        for stack in self._stacks:
            for step in stack.steps:
                self._filler[step] += math.prod(stack.shape)

    def encode(self) -> EncodedPatches:
        variables = []
        for variable in range(len(self._held[0].variables)):
            coded = [
                part
                for number in range(len(self._stacks))
                for part in self._encode_stack(number, variable)
            ]
            spent = max((spent for _, spent in coded), default=0.0)
            variables.append((b"".join(payload for payload, _ in coded), spent))
        return EncodedPatches(pack_layout(self._record), variables)

    def _encode_stack(self, number: int, variable: int) -> Iterator[tuple[bytes, float]]:
        field, stack = self._field, self._stacks[number]
        stream: Any = ExactStream(self._policy)
        if not field.exact:
            options = field.bound, field.missing, self._policy, self._threads
            stream = lossy_stream(StreamSpec(stack.shape, field.dtype, *options))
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
            else:
                stream.stage(stream.measure(values), self._allowance(step, variable))
            yield from stream.commit(step)
        yield from stream.finish()

    def _allowance(self, step: int, variable: int) -> Allowance:
        """The filler's errors count too, so the stacks together keep to the patches' budget."""
        allowance, valid = self._held[step].allowances[variable], self._held[step].valid[variable]
        if not (filler := self._filler[step]) or not valid:
            return allowance
        return allowance._replace(rms=allowance.rms * math.sqrt(valid / (valid + filler)) * _MARGIN)

    def _filled(self, stack: Stack, variable: int) -> Iterator[tuple[int, NDArray[Any]]]:
        """The stack at each step. Before and after its life, a brick holds its nearest values."""
        values, pieces = np.empty(stack.shape, self._field.dtype), stack.pieces
        targets = stack.places
        within = pieces.boxes.starts - self._record.patches.boxes.starts[stack.patch_of]

        def fill(step: int, rows: NDArray[np.intp]) -> None:
            sources = moved(self._places[step][stack.patch_of[rows]], within[rows])
            boxes = targets[rows], pieces.boxes.shapes[rows]
            _patches.copy_boxes(self._held[step].variables[variable], sources, values, *boxes)
            _patches.extend_bricks(values, *boxes)

        birth = stack.bricks.first[stack.corners[:, 0]]  # of each piece's brick
        for step in np.unique(birth)[1:].tolist():
            fill(step, np.flatnonzero((birth == step) & (pieces.first == step)))
        for step in stack.steps:
            fill(step, pieces.alive(step))
            if self._field.bound.keep_range and len(stack.bricks.alive(step)) < len(values):
                _clip(values, self._held[step].variables[variable], self._field.missing)
            yield step, values


def _patch_places(patches: Lives, step: int, held: PatchStep) -> Ints:
    """Where each of the window's patches lies among this step's cells, if it does."""
    offsets = np.zeros(len(patches.boxes), np.int64)
    offsets[patches.alive(step)] = held.offsets
    return places_of(offsets, patches.boxes.shapes)


def _clip(stack: NDArray[Any], cells: NDArray[Any], missing: float | None) -> None:
    """Keep filler from other steps within the range of these cells, which it would widen."""
    cells = cells if missing is None else cells[valid_cells(cells, missing)]
    if cells.size:
        where = True if missing is None else valid_cells(stack, missing)
        np.clip(stack, cells.min(), cells.max(), out=stack, where=where)
