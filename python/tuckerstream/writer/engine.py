"""The life of a step: staged by `put`, committed by `end_step`, encoded, and sent to the disk."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from ..errors import Error, InputTypeError
from ..options import Options
from ..store import Plan
from ..store.records import FieldRecord, NoteRecord, SegmentRecord
from ..track import Measure
from .arrays import as_array, as_name, as_time
from .blocks import Block, place
from .communicator import Communicator, storage_error
from .field_block import FieldBlock
from .fields import Definitions, check_form
from .fill_watch import FillWatch
from .labels import Labels
from .refusal import Refusal, summed_up
from .store_queue import Item
from .streams import Holding, Streams
from .timeline import Timeline
from .wording import Wording

if TYPE_CHECKING:
    from ..patches._patches import PatchBuffer
    from .intake import PatchIntake


@dataclass(frozen=True)
class Stats:
    """A writer's progress. Under MPI, all but `steps` concern this rank alone."""

    steps: int  # ended steps in the archive, with those kept by mode="append"
    raw_bytes: int  # in the arrays of the steps that this writer has ended
    stored_bytes: int  # in the files that this process has written so far
    seconds: float  # spent inside the writer's calls
    ranks: Mapping[str, tuple[int, ...]]  # spatial, of each field's latest model; () if none


class Engine:
    """Does what `Writer`'s calls ask. It is not thread-safe: the `Gate` lets one in at a time.

    Under MPI a collective call must fail on all ranks or on none. So an error that one rank may
    have alone goes to `Communicator.refuse`, which takes the place of that rank's next agreement.
    A `verb` is the public call that is being made, for the ranks to compare.
    """

    def __init__(
        self, communicator: Communicator, plan: Plan, options: Options, wording: Wording
    ) -> None:
        self.definitions = Definitions(options, plan.fields, wording, communicator.warn)
        self.streams = Streams(communicator, options)
        self._communicator = communicator
        self._options = options
        self._wording = wording
        self._timeline = Timeline(plan, communicator)
        self._labels = Labels(communicator, plan, wording)
        self._fields: dict[str, FieldRecord] = {}  # that have an ended step in this session
        self._staged: dict[str, Holding] = {}  # of the open step
        self._intake: PatchIntake | None = None
        self._fill_watch = FillWatch()
        self._torn: BaseException | None = None  # what cut a step's commit short
        self._unflushed = False
        self._raw_bytes = 0

    def check(self) -> None:
        """Raise what has failed in the background."""
        store_queue = self._communicator.store_queue
        if failure := self._torn or self.streams.failure or (store_queue and store_queue.failure):
            raise storage_error(failure)

    def put(self, name: Any, array: Any, start: Any, shape: Any, verb: str = "put") -> None:
        """Add an array to the open step.

        Without MPI this runs on the caller's thread, where a signal handler may raise, flush or
        close between any two bytecodes. So it changes nothing that holds an ended step, takes no
        lock, and is undone by `unstage`. All other calls run where handlers do not.
        """
        # 1. Check and measure the array, on this rank alone.
        if isinstance(name, str) and name not in self._fields and name not in self._staged:
            self.definitions.declare_missing(name, self._labels.missing(name))
        try:
            self.check()
            if type(name) is not str or name not in self._fields:
                name = as_name(name, "a field's name")
            values = as_array(array, self.definitions.options(name).missing)
            whole = (start is None and shape is None) or (verb == "push" and not values.ndim)
            local = self._block_for(name, values, None if whole else (start, shape))
            measures = local.measure(values, self._wording)
        except Refusal as refusal:
            self._communicator.refuse(refusal.error(name, self._step()))
        except Exception as error:
            self._communicator.refuse(error)

        # 2. Agree with the other ranks on the blocks, and on the error that each may have.
        moved = local is not self.streams.current.get(name)
        replica = values if whole or not values.ndim else None
        try:
            allowances = self._communicator.agree_on_put(
                verb, local, moved, replica, measures, self._wording
            )
        except Refusal as refusal:
            raise refusal.error(name, self._step()) from None

        # 3. Project or copy the array, so that the solver can have it back.
        self._staged[name] = local
        try:
            try:
                if moved:
                    self.streams.lend_memory(local, self._staged)
                local.stage(values, measures, allowances)
            except Exception as error:
                self._communicator.refuse(error)
            self._communicator.agree(verb)
        except BaseException:
            self.unstage(len(self._staged) - 1)
            raise
        self._watch_for_fills(local.field, local.shares.numbers, measures)

    def _watch_for_fills(
        self, field: FieldRecord, variables: Iterable[int], measures: Iterable[Measure]
    ) -> None:
        for variable, measure in zip(variables, measures, strict=False):
            if found := self._fill_watch.warning(field, variable, measure):
                message = f'field "{field.name}", {self._step()}: {found}'
                self._communicator.warn(message, f"fill {field.name}")

    def set_mesh(self, shape: Any, lower: Any, upper: Any, ratio: Any) -> None:
        self._patches().set_mesh(shape, lower, upper, ratio)

    def put_patch(self, name: Any, array: Any, start: Any, level: Any) -> None:
        """Add a patch that its field's buffer has not taken by itself."""
        name, intake = as_name(name, "a field's name"), self._patches()
        try:
            if name not in intake.fields:
                if name in self._fields or name in self._staged:
                    check_form(self._fields.get(name) or self._staged[name].field, as_patches=True)
                self.definitions.declare_missing(name, self._labels.own_missing(name))
            intake.put(name, array, start, level)
        except Refusal as refusal:
            raise refusal.error(name, self._step(), self._wording.patch(start, level)) from None

    def patch_buffer(self, name: Any) -> "PatchBuffer | None":
        """Where a field's further patches can go without another call of this class."""
        local = self._intake.fields.get(name) if self._intake and type(name) is str else None
        return local.buffer if local else None

    def _patches(self) -> "PatchIntake":
        """Made on first use, so that a solver without patches does not import their modules."""
        if self._intake is None:
            from .intake import PatchIntake

            parts = self._communicator, self.definitions, self._options.threads, self._wording
            self._intake = PatchIntake(*parts)
        return self._intake

    def _stage_patches(self, has_new: bool) -> Error | None:
        """Stage the fields that pass their checks. Returns the error for any that are left out."""
        ready, faults = self._patches().stage(has_new)
        for local, measures in ready:
            self._staged[local.field.name] = local
            self._watch_for_fills(local.field, range(local.count), measures)
        if not faults:
            return None
        name, refusal = summed_up(faults, has_ended=bool(self._staged))
        return refusal.error(name, self._step(), "this step of the field")

    @property
    def staged(self) -> int:
        """How many arrays the open step has."""
        return len(self._staged)

    def unstage(self, keep: int) -> None:
        """Forget all but the first `keep` arrays of the open step."""
        while len(self._staged) > keep:
            self._staged.popitem()[1].discard()

    def _block_for(
        self, name: str, values: NDArray[Any], where: tuple[Any, Any] | None
    ) -> FieldBlock:
        """The block for this array: the field's own, unless the block is new or has moved."""
        if self._intake and name in self._intake.fields:
            check_form(self._intake.fields[name].field, as_patches=False)
        if name in self._staged:
            raise Refusal(
                "it was already put in this step",
                "Call end_step between steps. To put several blocks from one rank, call set_mesh "
                "and then put_patch for each.",
            )
        if where is not None:
            block = place(values.shape, *where, self._wording)
        elif self._communicator.rank == 0:
            block = Block.whole(values.shape)
        else:
            block = Block.empty(values.shape)
        field, local = self._fields.get(name), self.streams.current.get(name)
        if field is None:
            field = self.definitions.define(name, values, block.shape)
        else:
            self.definitions.check(field, values, block.shape)
        if block.shape and 0 not in block.shape:
            idle = 0 in block.count
        else:  # a scalar, or an array without cells: there is nothing to split
            block, idle = Block.whole(block.shape), self._communicator.rank != 0
        if isinstance(local, FieldBlock) and block == local.block:
            return local
        return FieldBlock(field, self.definitions.options(name), block, idle, self._options.threads)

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
        flags = self._intake.waiting() if self._intake else (False, False)
        flush_due, (has_patches, has_new) = self._communicator.agree_on_step(verb, flags)
        refused = self._stage_patches(has_new) if has_patches else None
        if refused and not self._staged:
            raise refused
        step = self._timeline.next_step(time)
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
        if refused:
            raise refused

    def _commit(self, step: int, time: float) -> list[Future[Any]]:
        """Make the staged fields a step. Returns the jobs that the solver has to wait for."""
        staged, self._staged = self._staged, {}
        records = self._timeline.add(time, staged)
        self._unflushed = True
        for name, local in staged.items():
            self._raw_bytes += local.nbytes
            if name not in self._fields:
                self._fields[name] = local.field
                self._communicator.send(self.streams.as_stored(local.field))
                self._labels.add_field(local.field)
        backlog = self.streams.commit(step, staged)
        for record in records:
            self._communicator.send(record)
        return backlog

    def _provisional(self) -> list[Item]:
        """What a flush must store beside the final records: the latest times, and open windows."""
        items: list[Item] = [*self._timeline.snapshot()] if self._communicator.rank == 0 else []
        try:
            self._labels.settle(self._staged)
            items += self.streams.provisional()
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
            self.definitions.name_axes(note.name, note.dims, self._latest_shape(note.name))
        self._labels.add(note, block, is_field=note.name in self._staged)
        self._unflushed = True

    def _latest_shape(self, name: str) -> tuple[int, ...] | None:
        patched = self._intake.fields if self._intake else {}
        local = self._staged.get(name) or self.streams.current.get(name) or patched.get(name)
        if isinstance(local, FieldBlock):
            return local.block.shape
        field = local.field if local else self._fields.get(name)
        return field.shape if field else None

    def stats(self, seconds: float) -> Stats:
        store_queue = self._communicator.store_queue
        stored = store_queue.nbytes if store_queue else 0
        seconds += self._intake.seconds() if self._intake else 0
        ranks = self.streams.tucker_ranks()
        return Stats(self._timeline.steps, self._raw_bytes, stored, seconds, ranks)

    def _warn_of_oversights(self) -> None:
        """At close, warn of names that look misspelt, and of arrays that no step has ended."""
        waiting = [*self._staged, *(self._intake.fields if self._intake else ())]
        unused = self.definitions.unused([*self._fields, *waiting])
        found = [
            f'field "{name}" has options or dims, but was never put. Check its spelling.'
            for name in unused
        ]
        if waiting and not self._fields:
            found.append("arrays were put, but none is stored: end_step was never called.")
        if self._communicator.rank == 0:
            for message in (*found, *self._labels.oversights({*waiting, *unused})):
                self._communicator.warn(message)

    def close(self) -> None:
        """Store the ended steps. `release` must follow, whatever happens here."""
        self._agree("closing")
        try:
            self._labels.settle(self._staged)
            self._warn_of_oversights()
            self.unstage(0)
            self.streams.finish()
            for record in self._timeline.finish():
                self._communicator.send(record)
        except Exception as error:
            self._communicator.refuse(error)
        self._communicator.close(self._timeline.steps)

    def release(self) -> None:
        self.streams.release()
        self._staged = {}
        if self._intake:
            self._intake.release()
        self._communicator.release()

    def _agree(self, verb: str) -> None:
        with self._communicator.together(verb):
            self.check()

    def _step(self) -> str:
        return self._wording.step(self._timeline.steps)
