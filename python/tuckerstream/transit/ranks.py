"""The ranks of `stage`: those that a launcher has started, or this process alone."""

from collections.abc import Sequence
from typing import TypeVar

from ..writer.mpi import world
from .messages import Share

T = TypeVar("T")


class Ranks:
    def __init__(self) -> None:
        self.comm = world()
        self.share = Share() if self.comm is None else Share(self.comm.rank, self.comm.size)

    def allgather(self, value: T) -> list[T]:
        return [value] if self.comm is None else self.comm.allgather(value)

    def scatter(self, values: Sequence[T] | None, root: int) -> T:
        return self.comm.scatter(values, root)
