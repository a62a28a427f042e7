"""A real ParaView, whose Python is not ours, and small archives for it to open."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

import tuckerstream as ts

from . import compilers, loopback
from .meshes import write_run
from .samples import waves

_SCRIPT = Path(__file__).parents[1] / "sinks/paraview/in_paraview.py"
_START_SECONDS = 120
TIMES = [0.5, 1.0, 2.5]
CUBE = waves(3, (4, 5, 6))
X, Y, Z = np.linspace(-1, 1, 6), np.geomspace(1, 16, 5), 10.0 + np.arange(4)


class ParaView:
    """Calls the functions of in_paraview.py in pvpython, or in pvbatch on several ranks."""

    def __init__(self, ranks=1):
        program = shutil.which("pvbatch" if ranks > 1 else "pvpython")
        if program is None:
            pytest.skip("apt-get install python3-paraview")
        if ranks > 1:
            start = loopback.wrap([*compilers.mpiexec(ranks, "openmpi"), program, "--dr"])
        else:
            start = [program, "--dr", "--no-mpi"]
        with tempfile.TemporaryDirectory() as directory, socket.socket(socket.AF_UNIX) as listener:
            listener.bind(f"{directory}/calls")
            listener.listen()
            listener.settimeout(_START_SECONDS)
            self.process = subprocess.Popen(
                [*start, _SCRIPT, listener.getsockname()],
                stdin=subprocess.DEVNULL,
                env=os.environ | {"PATH": "/usr/bin:/bin:/usr/sbin:/sbin"},
            )
            self._end = self.process.terminate if ranks > 1 else self.process.kill
            try:
                with listener.accept()[0] as connection:
                    self._pipe = connection.makefile("rw")
            except BaseException:
                self._end()
                raise

    def __call__(self, *call):
        print(json.dumps(call, default=str), file=self._pipe, flush=True)
        reply = json.loads(self._pipe.readline())
        assert "failure" not in reply, reply["failure"]
        return reply["result"]

    def open(self, path="a.bp", **properties):
        self("open_archive", Path(path).absolute(), properties)

    def look(self, time):
        """For each array: its values and its points, z first, and its grid's type."""
        found = {}
        for block in self("look", time):
            points = np.reshape(block["points"], (*block["shape"], 3))
            for name, values in block["arrays"].items():
                shape = np.maximum(np.subtract(block["shape"], name in block["in_cells"]), 1)
                values = np.reshape(values, (*shape, *np.shape(values)[1:]))
                found[name] = values, points, block["type"]
        return found

    def kill(self):
        """mpiexec is asked, so that it can end its ranks."""
        self._end()
        self.process.wait()
        self._pipe.close()


def write(
    fields, /, dims=(), coordinates=(), times=TIMES, time_units=None, vectors=None, **options
):
    """`coordinates` maps names to values, or to values and their dims."""
    bound = {} if options.get("exact") else {"tolerance": 1e-3}
    with ts.Writer("a.bp", **bound, **options) as writer:
        if vectors:
            writer.describe(attrs={"vectors": vectors})
        if time_units:
            writer.describe_time("t", attrs={"units": time_units})
        for name, own in dict(dims).items():
            writer.describe(name, dims=own.split())
        for name, given in dict(coordinates).items():
            values, own = given if isinstance(given, tuple) else (given, name)
            writer.set_coordinate(name, values, dims=own.split())
        for step, time in enumerate(times):
            arrays = {name: steps[step] for name, steps in fields.items()}
            writer.push({name: a for name, a in arrays.items() if a is not None}, time)
    return ts.open("a.bp")


def write_patches(run, shape, dims=None, **mesh):
    """Exactly, as the field "rho" at the times 0, 1, ..."""
    with ts.Writer("a.bp", exact=True) as writer:
        writer.set_mesh(shape, **mesh)
        writer.describe("rho", dims=dims)
        write_run(writer, run)


def mesh(x, y, z):
    return np.stack(np.meshgrid(z, y, x, indexing="ij")[::-1], -1)
