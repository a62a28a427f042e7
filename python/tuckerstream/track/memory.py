"""A lane's part of the memory limit."""

from typing import NamedTuple


class Memory(NamedTuple):
    own: int  # bytes for two runs, one filling and one being sealed, and for any work beyond that
    shared: int = 0  # further bytes for the work of sealing, which the lanes use in turns

    def steps(self, held: int, work: int) -> int:
        """How long a run can be, given the bytes to hold a step and to seal it."""
        return min(self.own // (2 * held), (self.own + self.shared) // (2 * held + work))

    def less(self, held: int, work: int) -> "Memory":
        """What is left after so many bytes for holding and for sealing."""
        return Memory(self.own - held - max(0, work - self.shared), max(0, self.shared - work))

    def halved(self) -> "Memory":
        return Memory(self.own // 2, self.shared // 2)
