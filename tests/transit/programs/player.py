"""A solver that knows only ADIOS2, and writes the steps that it finds in a pickle.

    player.py SCRIPT NAME

The script is (engine, parameters, operators, actions). An action is "pause", which prints that word
and waits for a line of input; seconds to sleep; or a step: a dict of variables, in which a key that
starts with "@" is an attribute. A variable is text, an array, a list of local blocks, or
(shape, {start: block}).
"""

import pickle
import sys
import time
from pathlib import Path

import numpy as np
from adios2 import bindings

kind, parameters, operators, actions = pickle.loads(Path(sys.argv[1]).read_bytes())
adios = bindings.ADIOS()
io = adios.DeclareIO("output")
io.SetEngine(kind)
io.SetParameters(parameters)
engine = io.Open(sys.argv[2], bindings.Mode.Write)


def put(name, shape, start, block):
    variable = io.InquireVariable(name)
    if not variable:
        variable = io.DefineVariable(name, block, shape, start, block.shape)
        if name in operators:
            plugin = {"PluginName": name, "PluginLibrary": "tuckerstream_operator"}
            variable.AddOperation("plugin", plugin | operators[name])
    if shape:
        variable.SetShape(shape)
    if block.ndim:
        variable.SetSelection((start, block.shape))
    engine.Put(variable, block.copy(order="C"), bindings.Mode.Sync)


for action in actions:
    if action == "pause":
        print(action, flush=True)
        sys.stdin.readline()
        continue
    if isinstance(action, float):
        time.sleep(action)
        continue
    engine.BeginStep()
    for name, value in action.items():
        if name.startswith("@"):
            if not io.InquireAttribute(name[1:]):
                io.DefineAttribute(name[1:], value)
        elif isinstance(value, str):
            engine.Put(io.InquireVariable(name) or io.DefineVariable(name), value)
        elif isinstance(value, list):
            for block in value:
                put(name, (), (), block)
        elif isinstance(value, tuple):
            for start, block in value[1].items():
                put(name, value[0], start, block)
        else:
            put(name, value.shape, (0,) * value.ndim, np.asarray(value))
    engine.EndStep()
engine.Close()
