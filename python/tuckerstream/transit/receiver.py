"""The process that reads the stream for `stage`.

ADIOS2 holds the GIL while it waits, and can hang or crash when the solver dies. In a process of its
own it can stall nothing and lose nothing, and it receives one step while the last is compressed.
"""

import os
import re
import sys
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from adios2 import bindings

from .messages import End, Opened, Source
from .reading import StepReader
from .slots import Slot

_POLL_SECONDS = 0.1
_PARAMETERS = {
    # Preloading would push whole steps to every rank, and as many as the solver cares to queue.
    "SST": {"OpenTimeoutSecs": "1", "SpeculativePreloadMode": "OFF"},
    "BP5": {"OpenTimeoutSecs": "60", "BeginStepPollingFrequencySecs": str(_POLL_SECONDS)},
}


def main() -> None:
    """Arguments: the descriptors of the connection and of the slots."""
    connection = Connection(int(sys.argv[1]))
    slots = [Slot(int(descriptor)) for descriptor in sys.argv[2:]]
    source: Source = connection.recv()
    adios = bindings.ADIOS()
    io = adios.DeclareIO("stage")
    io.SetEngine(source.engine)
    io.SetParameters(_PARAMETERS[source.engine])
    try:
        writers = _local_writers(Path(source.name, "md.idx")) if source.engine == "BP5" else []
        engine = io.Open(source.name, bindings.Mode.Read)
        # Before its first step, SST counts one short of it, as an unsigned number.
        first = (engine.CurrentStep() + 1) % 2**64 if source.engine == "SST" else 0
        connection.send(Opened(first))
        reader = StepReader(source, io, engine)
        while (request := connection.recv()) and _begin_step(engine, connection, writers):
            slot = slots[request.slot]
            connection.send_bytes(slot.dumps(reader.read(slot, request.share)))
            engine.EndStep()
        engine.Close()
        end = End()
    except Exception as error:
        end = End(_plain(error))
    connection.send(end)
    os._exit(0)  # the destructors of a failed engine can hang


def _begin_step(engine: Any, connection: Connection, writers: list[Path]) -> bool:
    """Wait for a step. False at the end of the stream, or when asked to stop."""
    while True:
        orphaned = bool(writers) and not any(map(os.path.exists, writers))
        status = engine.BeginStep(bindings.StepMode.Read, _POLL_SECONDS)
        if status in (bindings.StepStatus.OK, bindings.StepStatus.EndOfStream):
            return status == bindings.StepStatus.OK
        if status != bindings.StepStatus.NotReady or orphaned:
            raise ConnectionError("the solver ended without closing it")
        if connection.poll():
            return False


def _local_writers(index: Path) -> list[Path]:
    """The entries in /proc through which processes on this machine are writing the file.

    A file cannot tell a killed writer from a slow one, but these vanish with the writer.
    """
    target, entries = os.path.realpath(index), []
    for process in filter(str.isdigit, os.listdir("/proc")):
        try:
            descriptors = list(Path("/proc", process, "fd").iterdir())
        except OSError:  # it has ended, or is another user's
            continue
        for entry in descriptors:
            try:
                if os.readlink(entry) == target and entry.lstat().st_mode & 0o200:
                    entries.append(entry)
            except OSError:
                continue
    return entries


def _plain(error: Exception) -> str:
    """The message without ADIOS2's colours, date and call path."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    return re.sub(r"^.*?\[ADIOS2 EXCEPTION\].*?> : ", "", text).strip() or repr(error)


if __name__ == "__main__":
    main()
