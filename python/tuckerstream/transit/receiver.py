"""The process that reads the stream for `stage`.

ADIOS2 holds the GIL while it waits, and can hang or crash when the solver dies. In a process of its
own it can stall nothing and lose nothing, and it receives one step while the last is compressed.
"""

import ctypes
import os
import signal
import sys
import time
from collections.abc import Sequence
from multiprocessing.connection import Connection

from adios2 import bindings

from ..adios import plain_message
from .messages import End, Fetch, Opened, Opening, Skip, StreamSource
from .reading import StepReader
from .slots import Slot
from .watch import FileWriters, announcement

_SHORTEST_NAP, _LONGEST_NAP = 2e-4, 0.02  # seconds
_PR_SET_PDEATHSIG = 1
_PARAMETERS = {
    # Preloading would push whole steps to every rank, and as many as the solver cares to queue.
    "SST": {"OpenTimeoutSecs": "1", "SpeculativePreloadMode": "OFF"},
    "BP5": {"OpenTimeoutSecs": "2"},
}


class _Stream:
    def __init__(self, source: StreamSource, connection: Connection) -> None:
        self._source, self._connection = source, connection
        self._adios = bindings.ADIOS()
        self._io = self._adios.DeclareIO("stage")
        self._io.SetEngine(source.engine)
        self._io.SetParameters(_PARAMETERS[source.engine])

    def serve(self, slots: Sequence[Slot]) -> None:
        """Answer requests until the stream ends, or `stage` sends None."""
        source, connection = self._source, self._connection
        while (mark := announcement(source)) is None:
            if connection.poll(_LONGEST_NAP):
                return
        connection.send(Opening(mark))
        self._writers = FileWriters(source) if source.engine == "BP5" else None
        self._engine = engine = self._io.Open(source.name, bindings.Mode.Read)
        # Before its first step, SST counts one short of it, as an unsigned number.
        upcoming = (engine.CurrentStep() + 1) % 2**64 if source.engine == "SST" else 0
        connection.send(Opened(upcoming))
        reader = StepReader(source, self._io, engine)
        while order := connection.recv():
            if isinstance(order, Skip):
                while upcoming < order.before and self._begin_step(patient=True):
                    upcoming = self._end_step()
            elif isinstance(order, Fetch) and self._begin_step(patient=False):
                slot = slots[order.slot]
                connection.send_bytes(slot.dumps(reader.read(slot, order.share)))
                upcoming = self._end_step()
            else:
                break
        engine.Close()

    def _begin_step(self, patient: bool) -> bool:
        """Wait for a step. False at the end of the stream or, unless `patient`, on a new order."""
        began = time.monotonic()
        while True:
            orphaned = self._writers is not None and self._writers.gone()
            # No timeout: SST uses its timer after freeing it if a step comes just as that runs out.
            status = self._engine.BeginStep(bindings.StepMode.Read, 0.0)
            if status in (bindings.StepStatus.OK, bindings.StepStatus.EndOfStream):
                return status == bindings.StepStatus.OK
            if status != bindings.StepStatus.NotReady or orphaned:
                raise ConnectionError("the solver ended without closing it")
            if not patient and self._connection.poll():
                return False
            time.sleep(min(_SHORTEST_NAP + (time.monotonic() - began) / 16, _LONGEST_NAP))

    def _end_step(self) -> int:
        following = self._engine.CurrentStep() + 1
        self._engine.EndStep()
        return following


def main() -> None:
    """Arguments: the parent's process id, then the descriptors of the connection and the slots."""
    parent, socket, *descriptors = map(int, sys.argv[1:])
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)  # even if stuck inside ADIOS2
    if os.getppid() != parent:
        return
    connection = Connection(socket)
    stream = _Stream(connection.recv(), connection)
    try:
        stream.serve([Slot(descriptor) for descriptor in descriptors])
        connection.send(End())
    except Exception as error:
        connection.send(End(plain_message(error) or repr(error)))
    finally:
        os._exit(0)  # the destructors of a failed engine can hang


if __name__ == "__main__":
    main()
