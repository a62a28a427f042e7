"""The life of a step: staged by `put`, committed by `end_step`, encoded, and sent to the disk."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from numpy.typing import NDArray

from ..bound import Bound
from ..codec.policy import Effort
from ..errors import InputTypeError
from ..options import Options
from ..store import Plan
from ..store.records import NoteRecord, SegmentRecord
from ..track import MemoryPlan, Window
from .arrays import as_array, as_name, as_time
from .background import JobThreads
from .blocks import Block, place
from .communicator import Communicator, storage_error
from .field_block import FieldBlock, StreamedVariable
from .fields import Definitions
from .fill_watch import FillWatch
from .labels import Labels
from .refusal import Refusal
from .store_queue import Item
from .timeline import Timeline
from .wording import Wording

# A search for the smallest payload takes some milliseconds, however small its window. With more
# than so many streams of small blocks, their windows are hurried until they are large.
_CROWD, _SMALL_BLOCK, _SMALL_WINDOW = 64, 2048, 1 << 17


@dataclass(frozen=True)
class Stats:
    """A writer's progress. Under MPI, all but `steps` concern this rank alone."""

    steps: int  # ended steps in the archive, with those kept by mode="append"
    raw_bytes: int  # in the arrays of the steps that this writer has ended
    stored_bytes: int  # in the files that this process has written so far
    seconds: float  # spent inside the writer's calls
    ranks: Mapping[str, tuple[int, ...]]  # spatial, of each field's latest model; () if none


class Engine:
    """Not thread-safe: `Writer` lets one call in at a time."""

    def __init__(
        self, communicator: Communicator, plan: Plan, options: Options, wording: Wording
    ) -> None:
        self.definitions = Definitions(options, plan.fields, wording, communicator.warn)
        self.recorded_bounds: dict[str, Bound] = {}  # where looser than those that are coded to
        self._communicator = communicator
        self._options = options
        self._wording = wording
        self._timeline = Timeline(plan, communicator.warn)
        self._labels = Labels(communicator, plan, wording)
        self._encoders = JobThreads(options.threads, "encode")
        self._blocks: dict[str, FieldBlock] = {}  # of each field's latest ended step
        self._staged: dict[str, FieldBlock] = {}  # of the open step
        self._memory = MemoryPlan(options.memory_limit, options.threads)
        self._fill_watch = FillWatch()
        self._crowded = False
        self._torn: BaseException | None = None
        self._unflushed = False
        self._raw_bytes = 0
        self._ranks: dict[str, tuple[int, ...]] | None = None  # the last ones, once finished

    def check(self) -> None:
        """Raise what has failed in the background."""
        store_queue = self._communicator.store_queue
        if failure := self._torn or self._encoders.failure or (store_queue and store_queue.failure):
            raise storage_error(failure)

    def put(self, name: Any, array: Any, start: Any, shape: Any, verb: str = "put") -> None:
        """Add an array to the open step.

        Without MPI this runs on the caller's thread, where a signal handler may raise, flush or
        close between any two bytecodes. So it changes nothing that holds an ended step, takes no
        lock, and is undone by `unstage`. All other calls run where handlers do not.
        """
        if isinstance(name, str) and name not in self._blocks and name not in self._staged:
            self.definitions.declare_missing(name, self._labels.missing(name))
        try:
            self.check()
            if type(name) is not str or name not in self._blocks:
                name = as_name(name, "a field's name")
            values = as_array(array, self.definitions.options(name).missing)
            whole = (start is None and shape is None) or (verb == "push" and not values.ndim)
            local = self._block_for(name, values, None if whole else (start, shape))
            measures = local.measure(values, self._wording)
        except Refusal as refusal:
            self._communicator.refuse(refusal.error(name, self._step()))
        except Exception as error:
            self._communicator.refuse(error)

        moved = local is not self._blocks.get(name)
        replica = values if whole or not values.ndim else None
        try:
            allowances = self._communicator.agree_on_put(
                verb, local, moved, replica, measures, self._wording
            )
        except Refusal as refusal:
            raise refusal.error(name, self._step()) from None

        self._staged[name] = local
        try:
            try:
                if moved:
                    self._lend_memory(local)
                local.stage(values, measures, allowances)
            except Exception as error:
                self._communicator.refuse(error)
            self._communicator.agree(verb)
        except BaseException:
            self.unstage(len(self._staged) - 1)
            raise
        for variable, measure in zip(local.variables, measures, strict=False):
            if found := self._fill_watch.warning(local.field, variable.number, measure):
                self._communicator.warn(f'field "{name}", {self._step()}: {found}', f"fill {name}")

    @property
    def staged(self) -> int:
        """How many arrays the open step has."""
        return len(self._staged)

    def unstage(self, keep: int) -> None:
        """Forget all but the first arrays of the open step."""
        while len(self._staged) > keep:
            self._staged.popitem()[1].discard()

    def _block_for(
        self, name: str, values: NDArray[Any], where: tuple[Any, Any] | None
    ) -> FieldBlock:
        """The block for this array: the field's own, unless the block is new or has moved."""
        if name in self._staged:
            raise Refusal("it was already put in this step", "Call end_step between steps.")
        if where is not None:
            block = place(values.shape, *where, self._wording)
        elif self._communicator.rank == 0:
            block = Block.whole(values.shape)
        else:
            block = Block.empty(values.shape)
        local = self._blocks.get(name)
        if local is None:
            field = self.definitions.define(name, values, block.shape)
        else:
            field = local.field
            self.definitions.check(field, values, block.shape)
            if block == local.block:
                return local
        if block.shape and 0 not in block.shape:
            idle = 0 in block.count
        else:  # a scalar, or an array without cells: there is nothing to split
            block, idle = Block.whole(block.shape), self._communicator.rank != 0
        if local is not None and block == local.block:
            return local
        return FieldBlock(field, self.definitions.options(name), block, idle, self._options.threads)

    def _lend_memory(self, local: FieldBlock) -> None:
        """What a new block can count on, until the step ends and the memory is divided anew."""
        others = sum(other.nbytes for other in (self._blocks | self._staged).values())
        sizes = {v.stream: v.box.cells * local.field.dtype.itemsize for v in local.variables}
        parts = self._memory.divide({**sizes, None: others - local.nbytes})
        for stream in sizes:
            stream.memory = parts[stream]

    def _divide_memory(self, blocks: Mapping[str, FieldBlock]) -> None:
        sizes = {
            variable.stream: variable.box.cells * local.field.dtype.itemsize
            for local in blocks.values()
            for variable in local.variables
        }
        for stream, memory in self._memory.divide(sizes).items():
            stream.memory = memory
        lossy = (v for p in blocks.values() if not p.field.exact for v in p.variables)
        self._crowded = sum(variable.box.cells < _SMALL_BLOCK for variable in lossy) > _CROWD

    def push(self, arrays: Any, time: Any, start: Any, shape: Any) -> None:
        try:
            if not isinstance(arrays, Mapping):
                raise InputTypeError(
                    f'push takes a mapping such as {{"T": array}}, not a {type(arrays).__name__}.'
                )
            as_time(time, 0)
            items = list(arrays.items())
        except Exception as error:
            self._communicator.refuse(error)
        before = len(self._staged)
        try:
            for name, array in items:
                self.put(name, array, start, shape, "push")
            self.end_step(time, "push")
        except BaseException:
            self.unstage(before)
            raise

    def end_step(self, time: Any, verb: str = "end_step") -> None:
        try:
            self.check()
            time = as_time(time, self._timeline.steps)
        except Exception as error:
            self._communicator.refuse(error)
        flush_due = self._communicator.agree_on_step(verb)
        step = self._timeline.steps
        backlog: list[Future[Any]] = []
        try:
            self._labels.settle(self._staged)
            backlog = self._commit(step, time)
        except Exception as error:
            # Some streams have the step and others don't: only the last flush can be trusted.
            self._torn = error
            if self._communicator.alone:  # or else the next call tells all ranks at once
                self.check()
        if backlog:
            wait(backlog)
        every = self._options.flush_every
        if every and (step + 1) % every == 0:
            self.flush()
        elif flush_due:
            self.begin_flush()

    def _commit(self, step: int, time: float) -> list[Future[Any]]:
        """Returns the earlier jobs that must end before there is memory for another step."""
        staged, self._staged = self._staged, {}
        records = self._timeline.add(time, staged)
        self._unflushed = True
        if any(local is not self._blocks.get(name) for name, local in staged.items()):
            self._divide_memory(self._blocks | staged)
        backlog = []
        for name, local in staged.items():
            before = self._blocks.get(name)
            if before is not local:
                if before is None:
                    bound = self.recorded_bounds.get(name, local.field.bound)
                    self._communicator.send(replace(local.field, bound=bound))
                    self._labels.add_field(local.field)
                else:
                    self._finish(before)
                self._blocks[name] = local
            self._raw_bytes += local.nbytes
            for variable in local.variables:
                ended = variable.stream.commit(step)
                if self._memory.has_waiting(key := (name, variable.number)):
                    free = variable.stream.free - sum(map(variable.stream.claim, ended))
                    backlog += self._memory.overdue(key, free)
                for window in ended:
                    self._send(local, variable, window)
        for record in records:
            self._communicator.send(record)
        return backlog

    def _finish(self, local: FieldBlock) -> None:
        for variable in local.variables:
            for window in variable.stream.finish():
                self._send(local, variable, window)

    def _send(self, local: FieldBlock, variable: StreamedVariable, window: Window) -> None:
        stream, key = variable.stream, (local.field.name, variable.number)
        is_small = len(window.steps) * window.step_size < _SMALL_WINDOW
        hurried = self._crowded and is_small and stream.policy.effort == Effort.NORMAL
        encode = self._encoder(local, variable, window, Effort.HURRIED if hurried else None)
        if stored := self._communicator.send(self._encoders.submit(encode, key)):
            self._memory.admit(key, stored, stream.claim(window))

    def _hurried(
        self, local: FieldBlock, variable: StreamedVariable, window: Window
    ) -> Future[Any]:
        encode = self._encoder(local, variable, window, Effort.HURRIED)
        return self._encoders.submit(encode, (local.field.name, variable.number))

    def _encoder(
        self, local: FieldBlock, variable: StreamedVariable, window: Window, effort: Effort | None
    ) -> Callable[[], list[SegmentRecord]]:
        encode = local.encoder(variable, window, effort)
        if local.field.name not in self.recorded_bounds:
            return encode
        return lambda: [
            replace(each, spent=1.0) for each in encode()
        ]  # the earlier loss is unknown

    def _provisional(self) -> list[Item]:
        items: list[Item] = [*self._timeline.snapshot()] if self._communicator.rank == 0 else []
        try:
            self._labels.settle(self._staged)
            for local in self._blocks.values():
                for variable in local.variables:
                    items += variable.stream.provisional(partial(self._hurried, local, variable))
        except Exception as error:
            # Without that segment the flush would lose steps, so it fails as an encoder would.
            failed: Future[list[SegmentRecord]] = Future()
            failed.set_exception(error)
            items.append(failed)
        self._unflushed = False
        return items

    def begin_flush(self) -> None:
        """Start a flush that nobody waits for."""
        if not self._communicator.alone:
            self._agree("flush")
        elif self._torn or not self._unflushed:
            return
        self._communicator.begin_flush(self._timeline.steps, self._provisional())

    def flush(self) -> None:
        self._agree("flush")
        self._communicator.flush(self._timeline.steps, self._provisional())

    def note(self, note: NoteRecord, block: Block | None = None) -> None:
        if self._communicator.alone:
            self.check()
        if note.subject == "field" and note.dims is not None:
            local = self._staged.get(note.name) or self._blocks.get(note.name)
            self.definitions.name_axes(note.name, note.dims, local.block.shape if local else None)
        self._labels.add(note, block, is_field=note.name in self._staged)
        self._unflushed = True

    def stats(self, seconds: float) -> Stats:
        store_queue = self._communicator.store_queue
        stored = store_queue.nbytes if store_queue else 0
        ranks = self._current_ranks() if self._ranks is None else dict(self._ranks)
        return Stats(self._timeline.steps, self._raw_bytes, stored, seconds, ranks)

    def _current_ranks(self) -> dict[str, tuple[int, ...]]:
        return {name: local.ranks() for name, local in self._blocks.items()}

    def _warn_of_oversights(self) -> None:
        """What the caller probably did not mean, as seen at close."""
        unused = self.definitions.unused([*self._blocks, *self._staged])
        found = [
            f'field "{name}" has options or dims, but was never put. Check its spelling.'
            for name in unused
        ]
        if self._staged and not self._blocks:
            found.append("arrays were put, but none is stored: end_step was never called.")
        if self._communicator.rank == 0:
            for message in (*found, *self._labels.oversights({*self._staged, *unused})):
                self._communicator.warn(message)

    def close(self) -> None:
        """Store the ended steps. `release` must follow, whatever happens here."""
        self._agree("closing")
        try:
            self._labels.settle(self._staged)
            self._warn_of_oversights()
            self.unstage(0)
            for local in self._blocks.values():
                self._finish(local)
            for record in self._timeline.finish():
                self._communicator.send(record)
        except Exception as error:
            self._communicator.refuse(error)
        self._communicator.close(self._timeline.steps)

    def release(self) -> None:
        self._encoders.stop()
        self._ranks = self._current_ranks()
        self._blocks, self._staged = {}, {}
        self._memory = MemoryPlan(None, 1)
        self._communicator.release()

    def _agree(self, verb: str) -> None:
        try:
            self.check()
        except Exception as error:
            self._communicator.refuse(error)
        self._communicator.agree(verb)

    def _step(self) -> str:
        return self._wording.step(self._timeline.steps)
