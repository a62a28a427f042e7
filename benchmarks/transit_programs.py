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


def replay(array: str, config: str, output: str) -> None:
    """Write a saved field as a solver would."""
    import adios2

    adios = adios2.Adios(config)
    with adios2.Stream(adios.declare_io("output"), output, "w") as out:
        for step in np.load(array):
            out.begin_step()
            out.write("U", step, step.shape, (0,) * step.ndim, step.shape)
            out.end_step()


def compare(plain: str, operated: str, staged: str) -> None:
    """Print the shape, and the worst relative error of any step by either route."""
    import adios2

    import tuckerstream as ts

    def read(path: str, name: str) -> np.ndarray:
        with adios2.Stream(path, "r") as source:
            return np.array([source.read(name) for _ in source.steps()], np.float64)

    errors = []
    with ts.open(staged) as archive:
        for name in {"U", "V"} & set(archive):
            original = read(plain, name)
            for copy in (read(operated, name), archive[name][:]):
                pairs = zip(original, copy, strict=True)
                errors += [np.linalg.norm(y - z) / (np.linalg.norm(y) or 1) for y, z in pairs]
    print(json.dumps({"shape": original.shape, "error": max(errors)}))


if __name__ == "__main__":
    programs = {program.__name__: program for program in (send, receive, replay, compare)}
    programs[sys.argv[1]](*sys.argv[2:])
