"""The stream's steps, with every rank holding its own slabs of the same one.

The ADIOS2 wheel has no MPI, so each rank is a reader of its own, and SST admits a late reader only
at the solver's next step. Until all are in, the earliest reads whole steps and scatters them.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from .link import Link
from .messages import End, Share, Step, StreamSource
from .ranks import Ranks
from .watch import announcement, announcement_path

_POLL_SECONDS = 0.1
_QUIET_SECONDS = 2.0  # before we say that we are waiting
_GATHER_SECONDS = 2.0  # for the other ranks to open the stream, once the first has
_STOP_SECONDS = 3.0  # for a step that is under way


class _State(NamedTuple):
    """What each rank tells the others in each round."""

    first: int | None
    number: int | None  # of the step that has come
    end: End | None
    signal: int
    idle: float  # seconds since the latest event


class Feed:
    """Iterating is collective. A step's arrays last until the next one is asked for."""

    def __init__(
        self,
        source: StreamSource,
        ranks: Ranks,
        signal: Callable[[], int],
        say: Callable[[str], None],
    ) -> None:
        self.fault: str | None = None  # why the stream ended early, unless a signal ended it
        self.signal = 0  # that any rank has caught
        self.opened = False
        self._source, self._ranks, self._signal, self._say = source, ranks, signal, say
        self._readers: Sequence[int] = ()  # the ranks that have asked for the next step
        self._upcoming = 0  # no step before this one is still to be read
        self._skipped = 0
        self._stopping = False
        self._since = time.monotonic()

    def __iter__(self) -> Iterator[Step]:
        self._link = link = Link(self._source)
        try:
            while True:
                states = self._exchange()
                asked = [states[rank] for rank in self._readers]
                numbers = {state.number for state in asked}
                if len(numbers) == 1 and None not in numbers:
                    step = self._take()
                    self._ask(states)
                    yield step
                    self._since = time.monotonic()
                elif self._is_over(states, asked):
                    return
                elif not asked:
                    self._ask(states)
                    self._explain_waiting(states[0].idle)
                self._release_unread()
        finally:
            link.close()

    def _exchange(self) -> list[_State]:
        link = self._link
        expectant = not self._readers or self._ranks.share.rank in self._readers
        link.wait(_POLL_SECONDS if expectant else 0)
        number = None if link.step is None else link.step.number
        idle = time.monotonic() - self._since
        states = self._ranks.allgather(_State(link.first, number, link.end, self._signal(), idle))
        self.signal = self.signal or max(state.signal for state in states)
        begins = not self.opened and any(state.first is not None for state in states)
        stops = bool(self.signal) and not self._stopping
        if stops:
            self._stopping = True
            link.stop()
        if begins or stops:
            self.opened |= begins
            self._since = time.monotonic()
            states[0] = states[0]._replace(idle=0)
        return states

    def _is_over(self, states: Sequence[_State], asked: Sequence[_State]) -> bool:
        idle = states[0].idle
        ends = [state.end for state in asked or states if state.end is not None]
        if self._stopping:
            return bool(ends) or not asked or idle > _STOP_SECONDS
        if ends:
            self.fault = next((end.fault for end in ends if end.fault), None)
            return True
        if asked and all(state.number is not None for state in asked):
            self.fault = "the ranks were sent different steps; set StepDistributionMode to AllToAll"
        elif self._source.timeout is not None and idle > self._source.timeout:
            awaited = "no step came" if self.opened else "no solver opened it"
            self.fault = f"{awaited} within the timeout of {self._source.timeout:g} s"
        return self.fault is not None

    def _ask(self, states: Sequence[_State]) -> None:
        share = self._ranks.share
        firsts = {
            rank: state.first
            for rank, state in enumerate(states)
            if state.first is not None and state.end is None
        }
        if self._stopping or not firsts:
            self._readers = ()
            return
        self._upcoming = max(self._upcoming, min(firsts.values()))
        if len(firsts) == share.size and max(firsts.values()) <= self._upcoming:
            self._release_unread()
            self._readers = range(share.size)
            self._link.request(share)
        elif self._readers or len(firsts) == share.size or states[0].idle > _GATHER_SECONDS:
            self._readers = self._readers or [min(firsts, key=firsts.__getitem__)]
            if share.rank in self._readers:
                self._link.request(Share())
            self._say(
                "one rank reads whole steps until the solver has admitted them all; to avoid "
                f"that, set its RendezvousReaderCount to {share.size}"
            )

    def _take(self) -> Step:
        step, self._link.step = self._link.step, None
        size = self._ranks.share.size
        if len(self._readers) < size:
            parts = [step.part(Share(rank, size)) for rank in range(size)] if step else None
            step = self._ranks.scatter(parts, self._readers[0])
        assert step is not None
        self._upcoming = step.number + 1
        return step

    def _release_unread(self) -> None:
        """The solver's queue waits for every reader, even one that another rank has served."""
        bystander = self._ranks.share.rank not in self._readers
        if bystander and self._link.first is not None and self._skipped < self._upcoming:
            self._skipped = self._upcoming
            self._link.skip(self._upcoming)

    def _explain_waiting(self, idle: float) -> None:
        if self.opened or idle < _QUIET_SECONDS:
            return
        path = announcement_path(self._source)
        if announcement(self._source) is None:
            self._say(f"waiting for the solver to create {path}")
        elif self._link.refusal:
            self._say(f"{path} leads to no running solver ({self._link.refusal}); waiting for one")
        else:
            self._say(f"waiting for an answer from the solver that created {path}")
