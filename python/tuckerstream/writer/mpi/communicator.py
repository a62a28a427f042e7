"""The MPI ranks that write one archive. Each encodes its own blocks, and a few write the files.

All MPI calls are made within the writer's collective calls, on the caller's thread. A
`RelayedComm` sees to that, wherever this code runs.
"""

import dataclasses
import math
import time
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, NoReturn

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ... import store
from ...bound import Allowance
from ...errors import InputError, InputTypeError
from ...options import Options
from ...store.records import FieldRecord, Record, SegmentRecord
from ...track import Measure
from ..blocks import check_tiling
from ..budget import ErrorShares
from ..communicator import Communicator, T, Verdict, storage_error
from ..field_block import FieldBlock
from ..store_queue import Item, StoreQueue, records
from ..wording import Wording
from . import finalize
from .group import Group
from .loading import check_launcher
from .meeting import CLOSE, Meetings
from .relay import RelayedComm

_PATIENCE = 10.0  # seconds that a rank which is on its way out waits for the others


class MpiCommunicator(Communicator):
    def __init__(self, comm: Any, before_finalize: Callable[[], None]) -> None:
        super().__init__()
        _check(comm)
        self._comm = RelayedComm(MPI.Intracomm(comm).Dup())  # without a topology or a subclass
        self._comm.Set_errhandler(MPI.ERRORS_RETURN)
        self.rank, self.size = self._comm.rank, self._comm.size
        self.alone = False
        self._meetings = Meetings(self._comm)
        self._group: Group | None = None
        self._encoding: list[Future[list[SegmentRecord]]] = []  # jobs that are not yet delivered
        self._outbox: list[Any] = []  # what `post` has for rank 0
        self._unspoken: list[tuple[str, str]] = []  # warnings, and their topics
        self._any_thread = MPI.Query_thread() >= MPI.THREAD_SERIALIZED
        self._stepped_at = time.monotonic()
        self._patience = _PATIENCE
        self._before_finalize = before_finalize
        finalize.register(before_finalize)

    def environment(self) -> str:
        """Rank 0's, since launchers don't pass every variable on to other nodes."""
        return self._comm.bcast(super().environment())

    def open(self, path: str, options: Options) -> store.Plan:
        shared = dataclasses.replace(options, memory_limit=None, threads=1)  # may differ by rank
        self.agree(f"the opening of {path!r} (options {zlib.crc32(repr(shared).encode()):08x})")
        self._interval = options.flush_seconds or math.inf
        self._group = group = Group(self._comm, options.writers)
        with self.together("open"):
            if self.rank == 0:
                self._session = store.begin(
                    path, options.mode, options.resume_step, group.parts, options.resume_time
                )
        plan = self._comm.bcast(self._session and self._session.plan)
        with self.together("open"):
            if group.writes:
                self.store_queue = StoreQueue(store.PartWriter(plan, group.part))
        return plan

    def refuse(self, error: Exception) -> NoReturn:
        self._meetings.meet("a call that failed", error=error)
        raise AssertionError("a meeting with an error raises it")

    def agree(self, call: str) -> None:
        self._meet(call)

    def _meet(self, call: str, *numbers: float) -> list[float]:
        """A meeting, after which rank 0 has what the ranks have posted, and their warnings."""
        mail = (self._outbox, self._unspoken)
        any_mail, *sums = self._meetings.meet(call, [any(mail), *numbers])
        if any_mail:
            self._outbox, self._unspoken = [], []
            for items, warnings in self._comm.gather(mail):
                self._posted += items
                for message, topic in warnings:
                    self.warn(message, topic)
        return sums

    def _issue(self, message: str, topic: str) -> None:
        if self.rank == 0:
            super()._issue(message, topic)
        else:
            self._unspoken.append((message, topic))

    def post(self, item: Any) -> None:
        self._outbox.append(item)

    def first_given(self, call: str, value: Any) -> Any:
        (givers,) = self._meetings.meet(call, [value is not None])
        return self._meetings.first(value is not None, value)[1] if givers else None

    def check_thread(self) -> None:
        if not self._any_thread and not MPI.Is_thread_main():
            self.warn(
                "the writer was called from another thread than the one that started MPI, which "
                "MPI's thread level forbids. Call it from that thread, or ask MPI_Init_thread "
                "for MPI_THREAD_SERIALIZED."
            )

    def agree_on_put(
        self,
        verb: str,
        local: FieldBlock,
        moved: bool,
        replica: NDArray[Any] | None,
        measures: Sequence[Measure],
        wording: Wording,
    ) -> list[Allowance]:
        terms = local.shares.terms(measures)
        # The terms of one variable travel with the meeting. More take a reduction of their own,
        # which is safe only once the meeting has shown that every rank has as many.
        aboard = terms[0].tolist() if len(terms) == 1 else []
        call = _describe(verb, local, replica, wording)
        any_moved, *summed = self._meetings.meet(call, [moved, *aboard])
        if any_moved and replica is None:
            self.decide(local.block, lambda blocks: check_tiling(blocks, wording))
        sums = self.sum(terms) if len(terms) > 1 else np.array([summed])
        allowances = local.shares.allowances(measures, sums, self)
        local.share_layers(measures, self)
        return allowances

    def allowances(self, shares: ErrorShares, measures: Sequence[Measure]) -> list[Allowance]:
        return shares.allowances(measures, self.sum(shares.terms(measures)), self)

    def sum(self, numbers: NDArray[Any]) -> NDArray[Any]:
        self._comm.Allreduce(MPI.IN_PLACE, numbers)
        return numbers

    def largest(self, numbers: NDArray[Any]) -> NDArray[Any]:
        self._comm.Allreduce(MPI.IN_PLACE, numbers, MPI.MAX)
        return numbers

    def decide(self, own: T, judge: Callable[[list[T]], Verdict]) -> Verdict:
        verdict: Any = None
        if values := self._comm.gather(own):
            try:
                verdict = judge(values)
            except Exception as error:
                verdict = error
        if isinstance(verdict := self._comm.bcast(verdict), Exception):
            raise verdict
        return verdict

    def agree_on_step(self, verb: str, flags: Sequence[bool]) -> tuple[bool, list[bool]]:
        # A flush can only begin here, so it is due if it would be overdue by the next step.
        now = time.monotonic()
        pace, self._stepped_at = now - self._stepped_at, now
        due = self.rank == 0 and self.until_flush() <= pace
        encoded = any(future.done() for future in self._encoding)
        any_due, any_busy, any_encoded, *sums = self._meet(
            verb, due, self._flushing(), encoded, *flags
        )
        if any_encoded:
            self._deliver()
        return bool(any_due and not any_busy), list(map(bool, sums))

    def send(self, item: Item) -> Future[Any] | None:
        """Segments wait for `_deliver`. Every part defines its fields; rank 0 stores the rest."""
        if isinstance(item, Future):
            self._encoding.append(item)
            return item
        if self.store_queue and (self.rank == 0 or isinstance(item, FieldRecord)):
            self.store_queue.write([item])
        return None

    def _deliver(self) -> None:
        """Move the encoded segments to the writer ranks. `Engine.check` reports a failed job."""
        assert self._group
        encoded: list[Record] = []
        waiting, self._encoding = self._encoding, []
        for future in waiting:
            if not future.done():
                self._encoding.append(future)
            elif future.exception() is None:
                encoded += future.result()
        for record in self._group.collect(encoded):
            assert self.store_queue
            self.store_queue.write_in_turn(record)

    def _deliver_all(self, call: str, provisional: Sequence[Item] = ()) -> list[Record]:
        """Wait for every job, and deliver. Returns the provisional records, as encoded."""
        with self.together(call):
            try:
                records(self._encoding)
                encoded = records(provisional)
            except Exception as failure:
                raise storage_error(failure) from failure
        self._deliver()
        return encoded

    def begin_flush(self, steps: int, provisional: Sequence[Item]) -> None:
        assert self._group
        collected = list(self._group.collect(self._deliver_all("flush", provisional)))
        if self.store_queue:
            super().begin_flush(steps, collected)

    def flush(self, steps: int, provisional: Sequence[Item]) -> None:
        self.begin_flush(steps, provisional)
        with self.together("flush"):
            self._await(self._latest_flush)

    def meet_to_close(self, patient: bool) -> bool:
        if not patient and not self._meetings.others_come(self._patience):
            self._patience = 0
            return False
        self._meetings.meet(CLOSE)
        return True

    def close(self, steps: int) -> None:
        self._deliver_all("closing")
        with self.together("closing"):
            if self.store_queue:
                super().close(steps)
        with self.together("closing"):  # until now, the other parts needed rank 0's claim
            super().release()  # so that no rank returns while the archive is still locked

    def release(self) -> None:
        try:
            super().release()
        finally:
            finalize.unregister(self._before_finalize)
            self._encoding = []
            if self._group:
                self._group.free()
            self._comm.Free()


def _check(comm: Any) -> None:
    if not isinstance(comm, MPI.Comm):
        raise InputTypeError(f"comm={comm!r} is not a communicator, such as MPI.COMM_WORLD.")
    if not MPI.Is_initialized() or MPI.Is_finalized():
        raise InputError("MPI is not running: open the writer between MPI_Init and MPI_Finalize.")
    if comm == MPI.COMM_NULL:
        raise InputError("the communicator is MPI_COMM_NULL: only its members open the writer.")
    if comm.Is_inter():
        raise InputError("the communicator joins two groups: pass one of them, or merge them.")
    check_launcher(MPI)


def _describe(verb: str, local: FieldBlock, replica: NDArray[Any] | None, wording: Wording) -> str:
    """All that the ranks must have in common for a put, in words."""
    field = local.field
    facts = (
        f"{field.dtype}{', exact' * field.exact}, global shape {wording.shape(local.block.shape)}"
    )
    if replica is not None and not replica.ndim:
        facts = f"{field.dtype} {replica[()]}"
    elif replica is not None:
        digest = zlib.crc32(np.ascontiguousarray(replica, field.dtype).data) if replica.size else 0
        facts += f", not placed as a block, checksum {digest:08x}"
    return f'{verb} of "{field.name}" ({facts})'
