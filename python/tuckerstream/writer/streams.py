"""The streams of all fields: their shares of the memory, and their windows' way to the store."""

from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from ..bound import Bound
from ..codec.policy import Effort
from ..options import Options
from ..store.records import FieldRecord, SegmentRecord
from ..track import MemoryPlan
from .background import JobThreads
from .communicator import Communicator
from .field_block import FieldBlock, StreamedVariable

if TYPE_CHECKING:
    from .patched_field import PatchedField

Holding: TypeAlias = "FieldBlock | PatchedField"
"""What one rank has of one field.

Once a step is staged, the two are used alike: by `field`, `variables`, `nbytes`, `discard`,
`encoder` and `tucker_ranks`.
"""

# A search for the smallest payload takes some milliseconds, however small its window. So where
# there is a crowd of small blocks, small windows are encoded in a hurry.
_CROWD = 64  # streams
_SMALL_BLOCK = 2048  # cells
_SMALL_WINDOW = 1 << 17  # numbers
# A field that is no longer put gives up its memory. If it returns, that cost one short window.
_PATIENCE = 4  # times its longest gap so far
_SHORTEST_GAP = 4  # steps: a shorter gap counts as this


class _Cadence(NamedTuple):
    step: int  # the field's latest
    gap: int  # the longest so far between two of its steps


class Streams:
    def __init__(self, communicator: Communicator, options: Options) -> None:
        self.current: dict[str, Holding] = {}  # of the fields that are still being put
        self._recorded_bounds: dict[str, Bound] = {}
        self._communicator = communicator
        self._encoders = JobThreads(options.threads, "encode")
        self._memory = MemoryPlan(options.memory_limit, options.threads)
        self._cadences: dict[str, _Cadence] = {}
        self._last_ranks: dict[str, tuple[int, ...]] = {}  # Tucker ranks of the other fields
        self._crowded = False

    @property
    def failure(self) -> BaseException | None:
        return self._encoders.failure

    def record_bound(self, name: str, bound: Bound) -> None:
        """For values that are lossy already: store this bound, not the one they are coded to."""
        self._recorded_bounds[name] = bound

    def use_memory_plan(self, plan: MemoryPlan) -> None:
        self._memory = plan

    def as_stored(self, field: FieldRecord) -> FieldRecord:
        return replace(field, bound=self._recorded_bounds.get(field.name, field.bound))

    def lend_memory(self, local: FieldBlock, staged: Mapping[str, Holding]) -> None:
        """Give a new block its likely share, until the step ends and the memory is divided anew."""
        others = sum(other.nbytes for other in {**self.current, **staged}.values())
        sizes = _sizes(local)
        parts = self._memory.divide({**sizes, None: others - local.nbytes})
        for stream in sizes:
            stream.memory = parts[stream]

    def commit(self, step: int, staged: Mapping[str, Holding]) -> list[Future[Any]]:
        """Move the staged step into its windows, and send off the windows that end.

        Returns the earlier jobs that must end before there is memory for another step.
        """
        over = [name for name in self.current if name not in staged and self._is_over(name, step)]
        backlog = [job for name in over for job in self._retire(name)]
        # Patches may change their size at any step, and a block only by being replaced.
        resized = any(
            local.field.mesh or local is not self.current.get(name)
            for name, local in staged.items()
        )
        if over or resized:
            self._divide_memory({**self.current, **staged})
        for name, local in staged.items():
            last, gap = self._cadences.get(name, (step, _SHORTEST_GAP))
            self._cadences[name] = _Cadence(step, max(gap, step - last))
            if (before := self.current.get(name, local)) is not local:
                self._finish(before)
            self.current[name] = local
            for variable in local.variables:
                ended = variable.stream.commit(step)
                if self._memory.has_waiting(key := (name, variable.number)):
                    free = variable.stream.free - sum(map(variable.stream.claim, ended))
                    backlog += self._memory.overdue(key, free)
                for window in ended:
                    self._send(local, variable, window)
        return backlog

    def provisional(self) -> list[Future[list[SegmentRecord]]]:
        """The jobs that encode the steps of the open windows."""
        return [
            job
            for local in self.current.values()
            for variable in local.variables
            for job in variable.stream.provisional(
                partial(self._submit, Effort.HURRIED, local, variable)
            )
        ]

    def finish(self) -> None:
        for local in self.current.values():
            self._finish(local)

    def tucker_ranks(self) -> dict[str, tuple[int, ...]]:
        current = {name: local.tucker_ranks() for name, local in self.current.items()}
        return self._last_ranks | current

    def release(self) -> None:
        self._encoders.stop()
        self._last_ranks, self.current = self.tucker_ranks(), {}
        self._memory = MemoryPlan(None, 1)

    def _is_over(self, name: str, step: int) -> bool:
        last, gap = self._cadences[name]
        return step - last > _PATIENCE * gap

    def _retire(self, name: str) -> list[Future[Any]]:
        """End a field's windows. Returns the jobs that still hold its share of the memory."""
        local = self.current.pop(name)
        self._finish(local)
        self._last_ranks[name] = local.tucker_ranks()
        keys = filter(self._memory.has_waiting, ((name, v.number) for v in local.variables))
        return [job for key in keys for job in self._memory.overdue(key, free=-1)]

    def _divide_memory(self, fields: Mapping[str, Holding]) -> None:
        sizes = {stream: n for local in fields.values() for stream, n in _sizes(local).items()}
        for stream, memory in self._memory.divide(sizes).items():
            stream.memory = memory
        lossy = (v for local in fields.values() if not local.field.exact for v in local.variables)
        self._crowded = sum(variable.box.cells < _SMALL_BLOCK for variable in lossy) > _CROWD

    def _finish(self, local: Holding) -> None:
        for variable in local.variables:
            for window in variable.stream.finish():
                self._send(local, variable, window)

    def _send(self, local: Holding, variable: StreamedVariable, window: Any) -> None:
        stream, key = variable.stream, (local.field.name, variable.number)
        is_small = len(window.steps) * window.step_numbers < _SMALL_WINDOW
        hurried = self._crowded and is_small and stream.policy.effort == Effort.NORMAL
        job = self._submit(Effort.HURRIED if hurried else None, local, variable, window)
        if stored := self._communicator.send(job):
            self._memory.admit(key, stored, stream.claim(window))

    def _submit(
        self, effort: Effort | None, local: Holding, variable: StreamedVariable, window: Any
    ) -> Future[list[SegmentRecord]]:
        name, encode = local.field.name, local.encoder(variable, window, effort)
        turn, is_recoded = self._memory.turn, name in self._recorded_bounds

        def job() -> list[SegmentRecord]:
            with turn:
                segments = encode()
            # Of a field that was compressed before, the earlier loss is unknown.
            return [replace(each, spent=1.0) for each in segments] if is_recoded else segments

        return self._encoders.submit(job, (name, variable.number))


def _sizes(local: Holding) -> dict[Any, int]:
    """The bytes of a step, for each stream."""
    return {v.stream: v.box.cells * local.field.dtype.itemsize for v in local.variables}
