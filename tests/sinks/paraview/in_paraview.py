"""Run by ParaView: calls these functions for the tests, over the socket whose path is given."""

import gc
import inspect
import json
import os
import socket
import sys
import traceback
from pathlib import Path

from paraview import servermanager, simple
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

readers = []
window = vtkStringOutputWindow()


def load(plugin):
    simple.LoadPlugin(plugin, ns=vars(simple))


def mend_loader():
    """What Debian 12's ParaView lacks to load a Python plugin, as any other does."""
    vars(inspect).setdefault("getargspec", inspect.getfullargspec)


def properties():
    return sorted(readers[-1].ListProperties())


def save_state(path):
    simple.SaveState(path)


def load_state(path):
    simple.LoadState(path)
    readers.extend(simple.GetSources().values())


def open_archive(path, properties):
    readers.append(simple.TuckerstreamReader(FileName=path, **properties))


def open_any(path):
    readers.append(simple.OpenDataFile(path))
    return readers[-1].GetXMLName()


def open_netcdf(path):
    readers.append(simple.NetCDFReader(FileName=[path]))


def change(properties):
    for name, value in properties.items():
        setattr(readers[-1], name, value)


def subset(extent):
    readers.append(simple.ExtractSubset(Input=readers[-1], VOI=extent))


def apply(name, properties):
    readers.append(getattr(simple, name)(Input=readers[-1], **properties))


def probe(time, position):
    """The arrays at one position, or None if it lies in no cell."""
    probe = simple.ProbeLocation(Input=readers[-1], ProbeType="Fixed Radius Point Source")
    probe.ProbeType.Center = position
    probe.UpdatePipeline(time)
    found = _arrays(servermanager.Fetch(probe).GetPointData())
    simple.Delete(probe)
    return {name: v[0] for name, v in found.items()} if found["vtkValidPointMask"][0] else None


def extent_read():
    return readers[0].GetClientSideObject().GetOutputDataObject(0).GetExtent()


def reload():
    simple.ReloadFiles(readers[-1])


def times():
    readers[-1].UpdatePipelineInformation()
    values = readers[-1].TimestepValues
    return [values] if isinstance(values, float) else list(values or [])


def fields():
    return list(readers[-1].Fields.Available)


def look(time):
    """Each block of the output at that time, on the first rank."""
    readers[-1].UpdatePipeline(time)
    return _blocks(readers[-1].GetClientSideObject().GetOutputDataObject(0))


def look_at_rank(time, rank):
    readers[-1].UpdatePipeline(time)
    return _blocks(servermanager.Fetch(readers[-1], rank))


def cells(time, rank=0):
    """Of an unstructured grid: each cell's corners, and the arrays."""
    readers[-1].UpdatePipeline(time)
    grid = servermanager.Fetch(readers[-1], rank)
    if not grid.GetNumberOfCells():
        return None
    corners = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    points = vtk_to_numpy(grid.GetPoints().GetData())[corners.reshape(grid.GetNumberOfCells(), -1)]
    return _arrays(grid.GetCellData()) | {"corners": points.tolist()}


def count(time):
    readers[-1].UpdatePipeline(time)
    return readers[-1].GetDataInformation().GetNumberOfCells()


def _blocks(output):
    if not output.IsA("vtkMultiBlockDataSet"):
        return [_about(output)]
    numbers = _arrays(output.GetFieldData())
    blocks = map(output.GetBlock, range(output.GetNumberOfBlocks()))
    return [_about(block) | {"numbers": numbers} for block in blocks if block]


def _about(dataset):
    extent = dataset.GetExtent() if hasattr(dataset, "GetExtent") else [0] * 6
    return {
        "type": dataset.GetClassName(),
        "shape": [extent[k + 1] - extent[k] + 1 for k in (4, 2, 0)],
        "points": [dataset.GetPoint(k) for k in range(dataset.GetNumberOfPoints())],
        "arrays": _arrays(dataset.GetPointData()) | _arrays(dataset.GetCellData()),
        "in_cells": list(_arrays(dataset.GetCellData())),
        "numbers": _arrays(dataset.GetFieldData()),
    }


def _arrays(data):
    arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    return {array.GetName(): vtk_to_numpy(array).tolist() for array in arrays}


def children():
    lists = Path(f"/proc/{os.getpid()}/task").glob("*/children")
    return [int(word) for path in lists for word in path.read_text().split()]


def close_all():
    while readers:
        simple.Delete(readers.pop())
    gc.collect()


def messages():
    """ParaView's errors and warnings since the last call."""
    global window
    text, window = window.GetOutput(), vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    return text


vtkOutputWindow.SetInstance(window)
connection = socket.socket(socket.AF_UNIX)
connection.connect(sys.argv[1])
with connection.makefile("rw") as pipe:
    for line in pipe:
        name, *arguments = json.loads(line)
        try:
            reply = {"result": globals()[name](*arguments)}
        except Exception:
            reply = {"failure": traceback.format_exc() + messages()}
        print(json.dumps(reply), file=pipe, flush=True)
