"""ParaView's reader of tuckerstream archives: `TuckerstreamReader(FileName="run.bp")`.

This file runs in ParaView's own Python, which may be as old as 3.8, and cannot import tuckerstream.
It asks a child process, which runs ../server.py in the environment that this file is installed in.
"""

# ParaView has no type stubs, and Python 3.8 no zip(strict=).
# mypy: disable-error-code="import-not-found, misc, untyped-decorator"
# ruff: noqa: B905

from __future__ import annotations

import bisect
import json
import os
import re
import shutil
import subprocess
import sys
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from paraview.util.vtkAlgorithm import VTKPythonAlgorithmBase, smdomain, smhint, smproperty, smproxy
from vtkmodules import vtkCommonDataModel as models
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkDataArraySelection, vtkOutputWindow, vtkPoints
from vtkmodules.vtkCommonExecutionModel import vtkExtentTranslator
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline

paraview_plugin_name = "Tuckerstream"

_HERE = Path(__file__).resolve().parent
_SITE = _HERE.parents[3]  # the directory that holds the package
_OVERRIDE = "TUCKERSTREAM_PYTHON"
_START = (
    "import sys; sys.path.append(sys.argv[1]); "
    "from tuckerstream.sinks.paraview.server import serve; serve(sys.argv[2])"
)
_CELL_TYPES = {2: models.VTK_LINE, 4: models.VTK_QUAD, 8: models.VTK_HEXAHEDRON}  # by corners
_LEVEL = "amr_level"  # the array that gives each cell its level
_NOTHING: dict[str, Any] = {
    key: [] for key in ("steps", "times", "grids", "numbers", "components", "warnings")
}

if str(_HERE) not in sys.path:  # "Reload Files" imports this module again, by its name
    sys.path.append(str(_HERE))


class ReadFailure(Exception):
    """Its message is for the user."""


def _interpreter() -> str:
    """That of the environment, found as the C library finds it."""
    if os.environ.get(_OVERRIDE):
        return os.environ[_OVERRIDE]
    # The compiled bridge is named after the Python that it needs: _bridge.cpython-311-....so
    tags = [re.search(r"-3(\d+)", path.name) for path in _SITE.glob("tuckerstream/_bridge.*.so")]
    name = next((f"python3.{tag[1]}" for tag in tags if tag), "python3")
    prefix = _SITE.parent.parent.parent  # of PREFIX/lib/pythonX.Y/site-packages
    found = shutil.which(name, path=str(prefix / "bin")) or shutil.which(name)
    if found is None:
        raise ReadFailure(
            f"there is no {name} in {prefix / 'bin'} or on the PATH. Set {_OVERRIDE}."
        )
    return found


def _environment() -> dict[str, str]:
    """Ours, without what points to ParaView's own Python and libraries."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTHON")}
    if "LD_LIBRARY_PATH" in environment and sys.prefix != "/usr":
        paths = environment["LD_LIBRARY_PATH"].split(os.pathsep)
        others = [path for path in paths if not (path + os.sep).startswith(sys.prefix + os.sep)]
        environment["LD_LIBRARY_PATH"] = os.pathsep.join(others)
    return environment


class ServerProcess:
    """Started on the first request. It ends on `stop`, or when ParaView's pipe closes."""

    def __init__(self) -> None:
        self.path = ""
        self._process: subprocess.Popen[bytes] | None = None

    def ask(self, method: str, **arguments: Any) -> tuple[dict[str, Any], list[Any]]:
        if self._process is None or self._process.poll() is not None:
            self._process = self._start()
        try:
            header, arrays = self._exchange(self._process, {"ask": method, **arguments})
        except BaseException:  # half a reply may be left in the pipe
            self.stop()
            raise
        if "error" in header:
            raise ReadFailure(header["error"])
        return header, arrays

    def stop(self, *_: object) -> None:
        process, self._process = self._process, None
        if process is not None:
            with suppress(OSError), process:  # closes the pipes, and waits
                process.kill()  # it only reads, so it has nothing to finish

    def _start(self) -> subprocess.Popen[bytes]:
        python = _interpreter()
        try:
            return subprocess.Popen(
                [python, "-P", "-c", _START, str(_SITE), self.path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=_environment(),
                start_new_session=True,  # Ctrl-C in pvpython is not meant for it
            )
        except OSError as error:
            raise ReadFailure(f"{python} cannot be run: {error}. Set {_OVERRIDE}.") from None

    def _exchange(self, process: Any, request: dict[str, Any]) -> tuple[dict[str, Any], list[Any]]:
        with suppress(OSError, ValueError):
            process.stdin.write(json.dumps(request).encode() + b"\n")
            process.stdin.flush()
            header = json.loads(process.stdout.readline())
            arrays = [np.empty(shape, dtype) for dtype, shape in header.pop("layouts")]
            if all(process.stdout.readinto(a.reshape(-1).view("u1")) == a.nbytes for a in arrays):
                return header, arrays
        raise ReadFailure(
            f"{process.args[0]} ended without an answer; ParaView's terminal may say why. If "
            f"tuckerstream is installed for another Python, set {_OVERRIDE} to that."
        )


def _vtk_array(values: Any, name: str) -> Any:
    """It keeps `values` alive. Components are along a fourth axis, or those of complex numbers."""
    values = np.ascontiguousarray(values)
    if values.dtype.kind != "c":
        array = numpy_to_vtk(values.reshape(-1, *values.shape[3:]))
    else:
        array = numpy_to_vtk(values.reshape(-1, 1).view(values.real.dtype))
        array.SetComponentName(0, "real")
        array.SetComponentName(1, "imaginary")
    array.SetName(name)
    return array


def _add_array(data: Any, values: Any, name: str) -> None:
    """To point or cell data, whose first scalar and first vector become the active ones."""
    data.AddArray(_vtk_array(values, name))
    if values.ndim == 3 and not data.GetScalars():
        data.SetActiveScalars(name)
    elif values.shape[3:] == (3,) and not data.GetVectors():
        data.SetActiveVectors(name)


def _points(positions: Any) -> Any:
    points = vtkPoints()
    points.SetData(numpy_to_vtk(positions.reshape(-1, 3)))
    return points


def _is_refined(grid: dict[str, Any]) -> bool:
    return bool(grid["levels"] > 1)


def _dataset_type(grid: dict[str, Any]) -> Any:
    if _is_refined(grid):
        return models.vtkUnstructuredGrid
    if grid["lattice"]:
        return models.vtkImageData
    return models.vtkStructuredGrid if grid["curvilinear"] else models.vtkRectilinearGrid


def _extent(indices: list[range]) -> list[int]:
    return [end for axis in indices for end in (0, len(axis) - 1)]


def _between(first: int, last: int, size: int) -> range:
    """At least one index. Negative ones count from the end."""
    first, last = (min(max(end + size if end < 0 else end, 0), size - 1) for end in (first, last))
    return range(first, max(first, last) + 1)


def _parts(indices: list[range], extent: Any) -> list[range]:
    return [axis[low : high + 1] for axis, low, high in zip(indices, extent[::2], extent[1::2])]


def _spans(parts: list[range]) -> list[tuple[int, int, int]]:
    """As the server takes them: in the order in which they are stored."""
    return [(min(part), max(part) + 1, abs(part.step)) for part in parts]


def _piece(indices: list[range], info: Any, ghosts: int) -> list[int]:
    """The extent of this process in a parallel ParaView, with layers of ghost cells."""
    translator = vtkExtentTranslator()
    translator.SetWholeExtent(_extent(indices))
    translator.SetPiece(info.Get(Pipeline.UPDATE_PIECE_NUMBER()))
    translator.SetNumberOfPieces(max(info.Get(Pipeline.UPDATE_NUMBER_OF_PIECES()), 1))
    translator.SetGhostLevel(ghosts)
    translator.PieceToExtent()
    return list(translator.GetExtent())


def _geometry(grid: dict[str, Any], indices: list[range]) -> tuple[list[float], list[float]]:
    """The origin and the spacing of an evenly spaced grid, of which `indices` are read."""
    pairs = list(zip(grid["lattice"], indices))
    origin = [first + spacing * axis.start for (first, spacing), axis in pairs]
    return origin, [spacing * axis.step for (_, spacing), axis in pairs]


@smproxy.reader(
    name="TuckerstreamReader",
    label="Tuckerstream Reader",
    extensions="bp",
    file_description="tuckerstream archives",
    is_directory=True,
    support_reload=False,
)
class TuckerstreamReader(VTKPythonAlgorithmBase):
    """Gives one grid if the chosen fields share it, and otherwise a block for each grid."""

    def __init__(self) -> None:
        super().__init__(nInputPorts=0, nOutputPorts=1, outputType="vtkDataObject")
        self._server = ServerProcess()
        self.AddObserver("DeleteEvent", self._server.stop)
        self._about = _NOTHING
        self._told: set[str] = set()
        self._wanted = (0, -1) * 3
        self._stride = 1
        self._levels = (0, -1)
        self._fields = vtkDataArraySelection()
        reader = weakref.ref(self)  # or the observer would keep it for ever
        self._fields.AddObserver("ModifiedEvent", lambda *_: (it := reader()) and it.Modified())

    @smproperty.stringvector(name="FileName", panel_visibility="never")
    @smdomain.filelist()
    @smhint.xml("<UseDirectoryName/>")
    def SetFileName(self, path: str | None) -> None:
        path = os.path.abspath(os.path.expanduser(path)) if path and path != "None" else ""
        if os.path.basename(path) == "md.idx":  # as ADIOS2's own reader is opened
            path = os.path.dirname(path)
        if path != self._server.path:
            if self._server.path:
                self._fields.RemoveAllArrays()
            self._server.stop()
            self._server.path, self._about = path, _NOTHING
            self.Modified()

    @smproperty.dataarrayselection(name="Fields")
    def GetFields(self) -> Any:
        return self._fields

    @smproperty.intvector(name="Extent", default_values=[0, -1, 0, -1, 0, -1])
    def SetExtent(self, x0: int, x1: int, y0: int, y1: int, z0: int, z1: int) -> None:
        """The first and last index to read along each direction. -1 is the last there is."""
        self._wanted = (x0, x1, y0, y1, z0, z1)
        self.Modified()

    @smproperty.intvector(name="Stride", default_values=1)
    @smdomain.intrange(min=1)
    def SetStride(self, stride: int) -> None:
        self._stride = max(stride, 1)
        self.Modified()

    @smproperty.intvector(name="Levels", default_values=[0, -1])
    def SetLevels(self, coarsest: int, finest: int) -> None:
        """The first and last level of a refined mesh to read. -1 is the last there is."""
        self._levels = (coarsest, finest)
        self.Modified()

    @smproperty.doublevector(
        name="TimestepValues", information_only="1", si_class="vtkSITimeStepsProperty"
    )
    def GetTimestepValues(self) -> Any:
        return self._about["times"] or None

    def CanReadFile(self, path: str) -> int:
        """Other .bp directories are left to ADIOS2's reader."""
        return int(any(Path(path).glob("tks.*")))

    def RequestDataObject(self, request: Any, inputs: Any, outputs: Any) -> int:
        self._refresh()
        grids = list(self._chosen().values())
        kind = _dataset_type(grids[0]) if len(grids) == 1 else models.vtkMultiBlockDataSet
        if not isinstance(self.GetOutputData(outputs, 0), kind):
            outputs.GetInformationObject(0).Set(models.vtkDataObject.DATA_OBJECT(), kind())
        return 1

    def RequestInformation(self, request: Any, inputs: Any, outputs: Any) -> int:
        info, times = outputs.GetInformationObject(0), self._about["times"]
        for key in (
            Pipeline.TIME_STEPS(),
            Pipeline.TIME_RANGE(),
            Pipeline.WHOLE_EXTENT(),
            self.CAN_PRODUCE_SUB_EXTENT(),
            self.CAN_HANDLE_PIECE_REQUEST(),
        ):
            info.Remove(key)
        if times:
            info.Set(Pipeline.TIME_STEPS(), times, len(times))
            info.Set(Pipeline.TIME_RANGE(), [times[0], times[-1]], 2)
        grids = list(self._chosen().values())
        if len(grids) != 1 or _is_refined(grids[0]):
            info.Set(self.CAN_HANDLE_PIECE_REQUEST(), 1)
            return 1
        indices = self._indices(grids[0])
        info.Set(Pipeline.WHOLE_EXTENT(), _extent(indices), 6)
        info.Set(self.CAN_PRODUCE_SUB_EXTENT(), 1)
        if grids[0]["lattice"]:
            origin, spacing = _geometry(grids[0], indices)
            info.Set(models.vtkDataObject.ORIGIN(), origin, 3)
            info.Set(models.vtkDataObject.SPACING(), spacing, 3)
        return 1

    def RequestData(self, request: Any, inputs: Any, outputs: Any) -> int:
        info, output = outputs.GetInformationObject(0), self.GetOutputData(outputs, 0)
        if not self._about["times"]:
            return 1
        row = self._row(info)
        try:
            self._read(output, info, self._about["steps"][row])
        except ReadFailure as failure:
            output.Initialize()
            self._tell(failure, is_error=True)
            return 0
        output.GetInformation().Set(output.DATA_TIME_STEP(), self._about["times"][row])
        return 1

    def _refresh(self) -> None:
        """Learn what the archive holds. At first, all is chosen but 1-D profiles and components."""
        try:
            self._about = self._server.ask("describe")[0] if self._server.path else _NOTHING
        except ReadFailure as failure:
            self._about = _NOTHING
            self._tell(failure, is_error=True)
        for warning in self._about["warnings"]:
            if warning not in self._told:
                self._told.add(warning)
                self._tell(warning, is_error=False)
        is_first = not self._fields.GetNumberOfArrays()
        for number, grid in enumerate(self._about["grids"]):
            is_line = sum(size > 1 for size in grid["sizes"]) < 2
            for name in grid["arrays"]:
                is_minor = (number > 0 and is_line) or name in self._about["components"]
                self._fields.AddArray(name, is_first and not is_minor)
        for name in self._about["numbers"]:
            self._fields.AddArray(name, is_first)

    def _tell(self, message: object, is_error: bool) -> None:
        window = vtkOutputWindow.GetInstance()
        show = window.DisplayErrorText if is_error else window.DisplayWarningText
        show(f"tuckerstream: {self._server.path}: {message}\n")

    def _chosen(self) -> dict[int, dict[str, Any]]:
        """The grids with a chosen field, by their numbers; or else the first, bare."""
        grids = dict(enumerate(self._about["grids"]))
        chosen = {n: grid for n, grid in grids.items() if self._enabled(grid["arrays"])}
        return chosen or {n: grid for n, grid in grids.items() if n == 0}

    def _enabled(self, names: list[str]) -> list[str]:
        return [name for name in names if self._fields.ArrayIsEnabled(name)]

    def _indices(self, grid: dict[str, Any]) -> list[range]:
        """The points that `Extent` and `Stride` leave along each direction: at least one.

        They go the way in which their coordinate rises, since VTK can find no cell otherwise.
        """
        stride = 1 if _is_refined(grid) else self._stride
        ends = zip(self._wanted[::2], self._wanted[1::2], grid["sizes"])
        indices = [_between(*each)[::stride] for each in ends]
        return [axis[::-1] if falls else axis for axis, falls in zip(indices, grid["descending"])]

    def _row(self, info: Any) -> int:
        """The last step at or before the time asked for, give or take that time's rounding."""
        times = self._about["times"]
        time = (
            info.Get(Pipeline.UPDATE_TIME_STEP()) if info.Has(Pipeline.UPDATE_TIME_STEP()) else None
        )
        row = 0 if time is None else max(bisect.bisect_right(times, time) - 1, 0)
        if time is not None and row + 1 < len(times):
            row += times[row + 1] - time < 1e-3 * (times[row + 1] - times[row])
        return row

    def _read(self, output: Any, info: Any, step: int) -> None:
        chosen = self._chosen()
        if not output.IsA("vtkMultiBlockDataSet"):
            self._read_share(output, info, step, next(iter(chosen)))
        else:
            for place, (number, grid) in enumerate(chosen.items()):
                block = _dataset_type(grid)()
                self._read_share(block, info, step, number)
                output.SetBlock(place, block if block.GetNumberOfPoints() else None)
                name = ", ".join(self._enabled(grid["arrays"])[:3])
                output.GetMetaData(place).Set(output.NAME(), name)
        names = self._enabled(self._about["numbers"])
        for name, value in zip(names, self._server.ask("numbers", step=step, names=names)[1]):
            output.GetFieldData().AddArray(_vtk_array(value, name))

    def _read_share(self, dataset: Any, info: Any, step: int, number: int) -> None:
        """This process's share of a grid, with the layers of ghost cells that are asked for."""
        if info.Has(self.CAN_PRODUCE_SUB_EXTENT()):  # then VTK finds it, and marks the ghosts
            self._read_grid(dataset, step, number, info.Get(Pipeline.UPDATE_EXTENT()))
            return
        grid = self._about["grids"][number]
        ghosts = info.Get(Pipeline.UPDATE_NUMBER_OF_GHOST_LEVELS())
        own, extent = (_piece(self._indices(grid), info, layers) for layers in (0, ghosts))
        if not all(_parts(self._indices(grid), own)):
            return
        if _is_refined(grid):
            self._read_mesh(dataset, step, number, extent, own)
        else:
            self._read_grid(dataset, step, number, extent)
            if extent != own:
                dataset.GenerateGhostArray(own)

    def _read_mesh(self, dataset: Any, step: int, number: int, extent: Any, own: Any) -> None:
        grid = self._about["grids"][number]
        indices, names = self._indices(grid), self._enabled(grid["arrays"])
        levels = _between(*self._levels, grid["levels"])
        _, found = self._server.ask(
            "cells",
            step=step,
            grid=number,
            spans=_spans(_parts(indices, extent)),
            own=_spans(_parts(indices, own)),
            levels=(levels.start, levels.stop),
            names=names,
        )
        if not found:
            return
        positions, corners, level, is_ghost, *arrays = found
        dataset.SetPoints(_points(positions))
        cells, count = models.vtkCellArray(), corners.shape[1]
        cells.SetData(count, numpy_to_vtk(corners.reshape(-1), deep=True))
        dataset.SetCells(_CELL_TYPES[count], cells)
        data = dataset.GetCellData()
        for name, values in [*zip(names, arrays), (_LEVEL, level)]:
            _add_array(data, values[None, None], name)
        if extent != own:
            data.AddArray(
                _vtk_array(is_ghost * np.uint8(data.DUPLICATECELL), data.GhostArrayName())
            )

    def _read_grid(self, dataset: Any, step: int, number: int, extent: Any) -> None:
        grid = self._about["grids"][number]
        indices, names = self._indices(grid), self._enabled(grid["arrays"])
        parts = _parts(indices, extent)
        dataset.GetPointData().Initialize()  # an image keeps its scalars from one read to the next
        dataset.SetExtent(extent)
        if not all(parts):
            return
        spans = _spans(parts)
        stored = self._server.ask("points", step=step, grid=number, spans=spans, names=names)[1]
        falling = tuple(axis for axis, part in enumerate(parts[::-1]) if part.step < 0)
        x, y, z, *arrays = (np.flip(values, falling) for values in stored)
        if grid["lattice"]:
            origin, spacing = _geometry(grid, indices)
            dataset.SetOrigin(origin)
            dataset.SetSpacing(spacing)
        elif grid["curvilinear"]:
            positions = np.empty([*map(len, parts[::-1]), 3])
            positions[..., 0], positions[..., 1], positions[..., 2] = x, y, z
            dataset.SetPoints(_points(positions))
        else:
            dataset.SetXCoordinates(_vtk_array(x.astype(np.float64), "x"))
            dataset.SetYCoordinates(_vtk_array(y.astype(np.float64), "y"))
            dataset.SetZCoordinates(_vtk_array(z.astype(np.float64), "z"))
        for name, values in zip(names, arrays):
            data = dataset.GetCellData() if name in grid["in_cells"] else dataset.GetPointData()
            _add_array(data, values, name)
