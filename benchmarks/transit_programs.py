"""The ADIOS2 programs of the in-transit benchmark, each run as `transit_programs.py NAME ...`."""

import json
import subprocess
import sys
import time

import numpy as np
import psutil

SHAPE = (160, 160, 160)  # 32.8 MB
RANK = 16
STEPS = 100
DISTINCT_STEPS = 8  # made beforehand, so that the sender does nothing but send


def send(config: str, stream: str, *reader: str) -> None:
    """Start the reader and send it the steps. Print the time from its arrival to its exit."""
    import adios2

    random = np.random.default_rng(0)
    bases = [np.linalg.qr(random.normal(size=(extent, RANK)))[0] for extent in SHAPE]
    cores = random.normal(size=(DISTINCT_STEPS, RANK, RANK, RANK))
    steps = [np.einsum("abc,ia,jb,kc->ijk", core, *bases, optimize=True).copy() for core in cores]
    memory = []
    with subprocess.Popen(reader) as process:
        adios = adios2.Adios(config)
        with adios2.Stream(adios.declare_io("output"), stream, "w") as out:
            began = time.perf_counter()
            for k in range(STEPS):
                out.begin_step()
                out.write("U", steps[k % DISTINCT_STEPS], SHAPE, (0, 0, 0), SHAPE)
                out.end_step()
                if k + 1 in (STEPS // 2, STEPS):
                    family = psutil.Process(process.pid)
                    members = (family, *family.children(recursive=True))
                    memory.append(sum(member.memory_full_info().pss for member in members))
    if process.returncode:
        raise SystemExit(f"the reader exited with {process.returncode}")
    print(json.dumps({"seconds": time.perf_counter() - began, "memory": memory}))


def receive(stream: str) -> None:
    """Read each step into the same buffer."""
    import adios2

    adios = adios2.Adios()
    io = adios.declare_io("input")
    io.set_engine("SST")
    buffer = np.zeros(SHAPE)
    with adios2.Stream(io, stream, "r") as source:
        for _ in source.steps():
            source.read_in_buffer("U", buffer)


if __name__ == "__main__":
    programs = {program.__name__: program for program in (send, receive)}
    programs[sys.argv[1]](*sys.argv[2:])
