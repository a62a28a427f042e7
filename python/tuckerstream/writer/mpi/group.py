"""The ranks that share a writer rank, and how their segments reach it."""

from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from ...store.records import Record
from .relay import RelayedComm


class Group:
    """By default the ranks of one node, or else one of `writers` runs of consecutive ranks."""

    def __init__(self, comm: RelayedComm, writers: int | None) -> None:
        if writers is None:
            members = comm.Split_type(MPI.COMM_TYPE_SHARED, comm.rank)
        else:
            members = comm.Split(comm.rank * min(writers, comm.size) // comm.size, comm.rank)
        self._members = RelayedComm(members)
        self.writes = members.rank == 0
        self.parts: int = comm.allreduce(int(self.writes))
        self.part: int = comm.scan(int(self.writes)) - 1  # meaningful where `writes`

    def collect(self, records: Sequence[Record]) -> Iterator[Record]:
        """Every member exhausts this with its own records, and the writer rank gets them all.

        They come one at a time, as the writer rank asks, so a slow disk holds the senders back.
        """
        counts = np.zeros(self._members.size if self.writes else 0, np.int64)
        self._members.Gather(np.array([len(records)], np.int64), counts)
        if self.writes:
            yield from records
            for member, count in enumerate(counts[1:].tolist(), 1):
                for _ in range(count):
                    yield self._members.recv(member)
        else:
            for record in records:
                self._members.ssend(record, 0)

    def free(self) -> None:
        self._members.Free()
