"""The life of a step: staged by `put`, committed by `end_step`, sealed, and sent to the disk."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import partial
from typing import Any

from numpy.typing import NDArray

from ..errors import InputTypeError
from ..options import Options
from ..store import Plan
from ..store.records import NoteRecord, SegmentRecord
from ..track import Run
from .arrays import as_array, as_name, as_time
from .background import JobThreads
from .blocks import Block, place
from .communicator import Communicator, storage_error
from .drafts import Drafts
from .fields import Definitions
from .labels import Labels
from .patch import Patch, Strand, share_memory
from .refusal import Refusal
from .store_queue import Item
from .timeline import Timeline
from .wording import Wording

_SPARE_RUNS = 3  # more would only make a flush wait longer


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
        self.definitions = Definitions(options, plan.fields, wording)
        self._communicator = communicator
        self._options = options
        self._wording = wording
        self._timeline = Timeline(plan, communicator.warn)
        self._labels = Labels(communicator, plan, wording)
        self._sealers = JobThreads(options.threads, "seal")
        self._patches: dict[str, Patch] = {}  # of each field's latest ended step
        self._staged: dict[str, Patch] = {}  # of the open step
        self._sent: dict[tuple[str, int], list[Future[Any]]] = {}  # by field and variable
        self._backlog: list[Future[Any]] = []
        self._torn: BaseException | None = None
        self._unflushed = False
        self._roomy = True  # memory has been to spare, so the solver's thread can seal too
        self._raw_bytes = 0
        self._ranks: dict[str, tuple[int, ...]] | None = None  # the last ones, once finished

    def check(self) -> None:
        """Raise what has failed in the background."""
        store_queue = self._communicator.store_queue
        if failure := self._torn or self._sealers.failure or (store_queue and store_queue.failure):
            raise storage_error(failure)

    def put(self, name: Any, array: Any, start: Any, shape: Any, verb: str = "put") -> None:
        """Add an array to the open step.

        Without MPI this runs on the caller's thread, where a signal handler may raise, flush or
        close between any two bytecodes. So it changes nothing that holds an ended step, takes no
        lock, and is undone by `unstage`. All other calls run where handlers do not.
        """
        if isinstance(name, str) and name not in self._patches and name not in self._staged:
            self.definitions.declare_missing(name, self._labels.missing(name))
        try:
            self.check()
            if type(name) is not str or name not in self._patches:
                name = as_name(name, "a field's name")
            values = as_array(array, self.definitions.options(name).missing)
            whole = (start is None and shape is None) or (verb == "push" and not values.ndim)
            patch = self._patch(name, values, None if whole else (start, shape))
            measures = patch.measure(values, self._wording)
        except Refusal as refusal:
            self._communicator.refuse(refusal.error(name, self._step()))
        except Exception as error:
            self._communicator.refuse(error)

        moved = patch is not self._patches.get(name)
        replica = values if whole or not values.ndim else None
        try:
            budgets = self._communicator.agree_on_put(
                verb, patch, moved, replica, measures, self._wording
            )
        except Refusal as refusal:
            raise refusal.error(name, self._step()) from None

        self._staged[name] = patch
        try:
            try:
                if moved:
                    self._share_memory()
                patch.stage(values, measures, budgets)
            except Exception as error:
                self._communicator.refuse(error)
            self._communicator.agree(verb)
        except BaseException:
            self.unstage(len(self._staged) - 1)
            raise

    @property
    def staged(self) -> int:
        """How many arrays the open step has."""
        return len(self._staged)

    def unstage(self, keep: int) -> None:
        """Forget all but the first arrays of the open step."""
        while len(self._staged) > keep:
            self._staged.popitem()[1].discard()
        self._share_memory()

    def _patch(self, name: str, values: NDArray[Any], where: tuple[Any, Any] | None) -> Patch:
        """The patch for this array: the field's own, unless the block is new or has moved."""
        if name in self._staged:
            raise Refusal("it was already put in this step", "Call end_step between steps.")
        if where is not None:
            block = place(values.shape, *where, self._wording)
        elif self._communicator.rank == 0:
            block = Block.whole(values.shape)
        else:
            block = Block.empty(values.shape)
        patch = self._patches.get(name)
        if patch is None:
            field = self.definitions.define(name, values, block.shape)
        else:
            field = patch.field
            self.definitions.check(field, values, block.shape)
            if block == patch.block:
                return patch
        if block.shape and 0 not in block.shape:
            idle = 0 in block.count
        else:  # a scalar, or an array without cells: there is nothing to split
            block, idle = Block.whole(block.shape), self._communicator.rank != 0
        if patch is not None and block == patch.block:
            return patch
        return Patch(field, block, idle, self._options.threads)

    def _share_memory(self) -> None:
        patches = (self._patches | self._staged).values()
        strands = [strand for patch in patches for strand in patch.strands]
        share_memory(strands, self._options.memory_limit, self._options.threads)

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
        try:
            self._labels.settle(self._staged)
            self._commit(step, time)
        except Exception as error:
            # Some lanes have the step and others don't: only the last flush can be trusted.
            self._torn = error
            if self._communicator.alone:  # or else the next call tells all ranks at once
                self.check()
        if self._backlog:
            wait(self._backlog)
            self._backlog.clear()
        every = self._options.flush_every
        if every and (step + 1) % every == 0:
            self.flush()
        elif flush_due:
            self.begin_flush()

    def _commit(self, step: int, time: float) -> None:
        staged, self._staged = self._staged, {}
        records = self._timeline.add(time, staged)
        self._unflushed = True
        for name, patch in staged.items():
            before = self._patches.get(name)
            if before is not patch:
                if before is None:
                    self._communicator.send(patch.field)
                    self._labels.add_field(patch.field)
                else:
                    self._finish(before)
                self._patches[name] = patch
            for strand in patch.strands:
                strand.drafts.add_step()
                self._raw_bytes += strand.nbytes
                for run in strand.lane.commit(step):
                    strand.drafts = Drafts()
                    self._send(strand, run)
        for record in records:
            self._communicator.send(record)

    def _finish(self, patch: Patch) -> None:
        for strand in patch.strands:
            if (run := strand.lane.finish()) is not None:
                self._send(strand, run)

    def _send(self, strand: Strand, run: Run) -> None:
        """The solver will wait for the earlier runs that the lane's memory does not cover."""
        sent = self._sent.setdefault((strand.field.name, strand.variable), [])
        spare = run.spare(strand.lane.memory, sealing=self._options.threads > 1)
        light = len(run.steps) <= run.capacity(strand.lane.memory.halved())
        self._roomy &= light and len(sent) <= spare
        excess = [sent.pop(0) for _ in range(len(sent) - min(spare, _SPARE_RUNS))]
        self._backlog += excess
        after = excess if self._options.threads > 1 else []  # and so will a second thread
        if stored := self._communicator.send(self._seal(strand, run, quick=False, after=after)):
            sent.append(stored)

    def _seal(
        self, strand: Strand, run: Run, quick: bool, after: Sequence[Future[Any]] = ()
    ) -> Future[list[SegmentRecord]]:
        memory = strand.lane.memory

        def job() -> list[SegmentRecord]:
            wait(after)
            return strand.seal(run, memory, quick)

        return self._sealers.submit(job)

    def _provisional(self) -> list[Item]:
        items: list[Item] = [*self._timeline.snapshot()] if self._communicator.rank == 0 else []
        try:
            self._labels.settle(self._staged)
            for patch in self._patches.values():
                for strand in patch.strands:
                    seal = partial(self._seal, strand, quick=True)
                    items += strand.drafts.covering(strand.lane.snapshot, seal)
        except Exception as error:
            # Without that segment the flush would lose steps, so it fails as a seal would.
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
            patch = self._staged.get(note.name) or self._patches.get(note.name)
            self.definitions.name_axes(note.name, note.dims, patch.block.shape if patch else None)
        self._labels.add(note, block, is_field=note.name in self._staged)
        self._unflushed = True

    def stats(self, seconds: float) -> Stats:
        store_queue = self._communicator.store_queue
        stored = store_queue.nbytes if store_queue else 0
        ranks = self._current_ranks() if self._ranks is None else dict(self._ranks)
        return Stats(self._timeline.steps, self._raw_bytes, stored, seconds, ranks)

    def _current_ranks(self) -> dict[str, tuple[int, ...]]:
        return {name: patch.ranks() for name, patch in self._patches.items()}

    def _warn_of_oversights(self) -> None:
        """What the caller probably did not mean, as seen at close."""
        unused = self.definitions.unused([*self._patches, *self._staged])
        found = [
            f'field "{name}" has options or dims, but was never put. Check its spelling.'
            for name in unused
        ]
        if self._staged and not self._patches:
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
            for patch in self._patches.values():
                self._finish(patch)
            for record in self._timeline.finish():
                self._communicator.send(record)
            if self._roomy and self._options.threads == 1:
                self._sealers.lend_a_hand()
        except Exception as error:
            self._communicator.refuse(error)
        self._communicator.close(self._timeline.steps)

    def release(self) -> None:
        self._sealers.stop()
        self._ranks = self._current_ranks()
        self._patches, self._staged, self._sent, self._backlog = {}, {}, {}, []
        self._communicator.release()

    def _agree(self, verb: str) -> None:
        try:
            self.check()
        except Exception as error:
            self._communicator.refuse(error)
        self._communicator.agree(verb)

    def _step(self) -> str:
        return self._wording.step(self._timeline.steps)
