"""An mpi4py communicator whose calls are all made on the thread that called the writer."""

import pickle
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from ..interrupts import on_caller

_MESSAGE_BYTES = 2**30  # MPI counts in 32 bits


class RelayedComm:
    """Has the methods of `MPI.Intracomm`, with positional arguments.

    Objects are pickled here, since that may run Python code, which `on_caller` forbids. The
    lower-case methods that are not defined below may therefore be given plain numbers only.
    """

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self.rank: int = comm.rank
        self.size: int = comm.size

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return partial(on_caller, getattr(self._comm, name))

    def sum_and_wait(self, mine: Any, sums: Any) -> None:
        """`Iallreduce` and then `Wait`, in one trip to the caller's thread."""
        on_caller(next, map(MPI.Request.Wait, map(self._comm.Iallreduce, [mine], [sums])))

    def bcast(self, value: Any, root: int = 0) -> Any:
        """The root's object, of any size."""
        data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL) if self.rank == root else b""
        size = on_caller(self._comm.bcast, len(data), root)
        view = memoryview(data if self.rank == root else bytearray(size))
        for at in range(0, size, _MESSAGE_BYTES):
            self.Bcast(view[at : at + _MESSAGE_BYTES], root)
        return pickle.loads(view)

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value on rank 0, and none on the others. They may be of any size."""
        data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        if self.allreduce(len(data)) < _MESSAGE_BYTES:
            return [pickle.loads(each) for each in on_caller(self._comm.gather, data) or ()]
        del data
        if self.rank == 0:
            return [value, *map(self.recv, range(1, self.size))]
        self.ssend(value, 0)
        return []

    def ssend(self, value: Any, rank: int) -> None:
        """Send an object of any size, and return once `rank` is receiving it."""
        data = memoryview(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
        self.Ssend(np.array([len(data)], np.int64), rank)
        for at in range(0, len(data), _MESSAGE_BYTES):
            self.Send(data[at : at + _MESSAGE_BYTES], rank)

    def recv(self, rank: int) -> Any:
        size = np.zeros(1, np.int64)
        self.Recv(size, rank)
        data = memoryview(bytearray(int(size[0])))
        for at in range(0, len(data), _MESSAGE_BYTES):
            self.Recv(data[at : at + _MESSAGE_BYTES], rank)
        return pickle.loads(data)
