"""A stock ADIOS2 reader, which pickles each step's variables. It imports nothing of ours.

reader.py ENGINE NAME PICKLE
"""

import pickle
import sys
from pathlib import Path

import adios2

adios = adios2.Adios()
io = adios.declare_io("input")
io.set_engine(sys.argv[1])
io.set_parameter("Threads", "2")
with adios2.Stream(io, sys.argv[2], "r") as stream:
    steps = [
        {name: stream.read(name) for name in stream.available_variables()} for _ in stream.steps()
    ]
libraries = Path("/proc/self/maps").read_text()
assert "libtuckerstream.so" not in libraries, "decoding has loaded the encoder"
assert "tuckerstream" not in sys.modules, "decoding has imported the package"
Path(sys.argv[3]).write_bytes(pickle.dumps(steps))
