"""The child process that reads an archive for ParaView. It ends when its input does.

A request is one line of JSON: {"ask": METHOD, ARGUMENT: VALUE, ...}. A reply is one line of JSON,
with "error" if it failed. Its "layouts" give the type and shape of each array whose bytes follow.
"""

import json
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np

from ...archive import Archive
from ...archive import open as open_archive
from ...errors import Error
from ..bp import NEAREST
from ..view import Array
from .grids import EVERYWHERE, Grid
from .quantities import Quantity
from .refined import FinestCells
from .scene import Scene

Reply = tuple[dict[str, Any], list[Array]]


class Server:
    def __init__(self, path: str) -> None:
        self._path = path
        self._seen: object = None
        self._scene: Scene | None = None
        self._description: dict[str, Any] = {}

    def describe(self) -> Reply:
        """The times, grids and arrays, as they are on the disk now."""
        seen = _state(self._path)
        if self._scene is None or seen != self._seen:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                archive = open_archive(self._path, threads=len(os.sched_getaffinity(0)))
            self._scene, self._seen = Scene(archive), seen
            self._description = _clock(archive) | {
                "grids": [_about(*entry) for entry in self._scene.grids],
                "numbers": list(self._scene.numbers),
                "components": sorted(self._scene.components),
            }
            self._description["warnings"] += self._scene.warnings
        return self._description, []

    def points(self, step: int, grid: int, spans: list[list[int]], names: list[str]) -> Reply:
        """x, y and z, and then the arrays `names`. A span is a start, a stop and a stride."""
        chosen, quantities = self._opened().grids[grid]
        cuts = [slice(*span) for span in spans]
        arrays = [quantities[name].read(step, cuts) for name in names]
        return {}, [*chosen.coordinates(step, cuts), *arrays]

    def cells(
        self,
        step: int,
        grid: int,
        spans: list[list[int]],
        own: list[list[int]],
        levels: list[int],
        names: list[str],
    ) -> Reply:
        """Of a refined mesh, unless it has no cell there: the points, each cell's corners, its
        level and whether it is outside `own`, and then the arrays `names`. Spans are of level 0.
        """
        root, quantities = self._opened().grids[grid]
        box, own_box = (root.cells([slice(*span) for span in each]) for each in (spans, own))
        layers = [each for n in names or quantities for each in quantities[n].layers if each]
        cells = FinestCells(layers, step, range(*levels), box)
        if not cells:
            return {}, []
        arrays = [quantities[name].gather(cells.read) for name in names]
        return {}, [*cells.geometry(), cells.levels(), cells.outside(own_box), *arrays]

    def numbers(self, step: int, names: list[str]) -> Reply:
        return {}, [self._opened().numbers[name].read(step, EVERYWHERE) for name in names]

    def _opened(self) -> Scene:
        if self._scene is None:  # this process replaces one that was ended
            self.describe()
        assert self._scene is not None
        return self._scene


def _state(path: str) -> object:
    """Changes whenever a writer makes more steps durable, since it then writes a commit file."""
    with suppress(OSError), os.scandir(path) as entries:
        stats = {entry.name: entry.stat() for entry in entries}
        return {name: (s.st_ino, s.st_size, s.st_mtime_ns) for name, s in stats.items()}
    return None


def _clock(archive: Archive) -> dict[str, Any]:
    """The steps that can be shown, and their times, which ParaView needs in rising order."""
    steps = np.flatnonzero(np.isfinite(archive.times))
    times = archive.times[steps]
    notes = [f"it is damaged: {fault}" for fault in archive.damage[:8]]
    if (np.diff(times) <= 0).any():
        times = steps.astype(np.float64)
        notes.append("its times do not always rise, so the steps' numbers stand in for them")
    ragged = [name for name, field in archive.items() if None in field.shape]
    notes += [f'"{name}" changes shape between steps, so it is left out' for name in ragged]
    return {"steps": steps.tolist(), "times": times.tolist(), "warnings": notes}


def _about(grid: Grid, quantities: Mapping[str, Quantity]) -> dict[str, Any]:
    return {
        "sizes": grid.sizes,
        "curvilinear": grid.is_curvilinear,
        "lattice": grid.lattice(),
        "descending": grid.descending(),
        "levels": max(quantity.levels for quantity in quantities.values()),
        "arrays": list(quantities),
        "in_cells": [name for name, quantity in quantities.items() if quantity.site.in_cells],
    }


def _send(pipe: BinaryIO, header: dict[str, Any], arrays: Sequence[Array]) -> None:
    # VTK lacks the same types as BP.
    arrays = [np.ascontiguousarray(a, NEAREST.get(a.dtype.name)) for a in arrays]
    layouts = [(array.dtype.str, array.shape) for array in arrays]
    pipe.write(json.dumps(header | {"layouts": layouts}).encode() + b"\n")
    for array in arrays:
        pipe.write(array.reshape(-1).view(np.uint8).data)
    pipe.flush()


def serve(path: str) -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing that a library prints can pass for a reply
    server = Server(path)
    for line in sys.stdin.buffer:
        request = json.loads(line)
        try:
            reply = getattr(server, request.pop("ask"))(**request)
        except (Error, OSError, MemoryError) as error:
            reply = {"error": str(error) or "out of memory"}, []
        try:
            _send(replies, *reply)
        except BrokenPipeError:
            os._exit(0)  # ParaView has gone, and a normal exit would try to flush again
