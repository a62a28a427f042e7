"""An openPMD mesh has its grid in attributes. They become coordinates like any other file's."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from ..conventions import group_of
from . import cf
from .model import Array, Piece, Variable

_OFFSET = "gridGlobalOffset"
_GRID = ("axisLabels", "gridSpacing", _OFFSET, "dataOrder", "geometry")
Axis = tuple[str, int, float, float, float]  # label, length, offset, spacing, place in a cell


def add_grids(pieces: Sequence[Piece]) -> None:
    """Meshes share a coordinate if it fits them at every step. The next along x is x_2."""
    meshes: dict[str, dict[int, list[Axis]]] = defaultdict(dict)
    offsets: dict[tuple[str, int], Array] = {}
    latest: dict[str, Any] = {}  # a step of a BP file lists only the attributes that have changed
    for number, piece in enumerate(pieces):
        latest |= {key.lstrip("/"): value for key, value in piece.attrs.items()}
        for name, variable in piece.variables.items():
            paths = {key: f"{group_of(name)}/{key}" for key in _GRID}  # a vector's, for a component
            attrs = {key: latest[path] for key, path in paths.items() if path in latest}
            if axes := _axes(variable, attrs := attrs | variable.attrs):
                meshes[name][number], offsets[name, number] = axes, np.array(attrs[_OFFSET])
    taken = {name for piece in pieces for name in piece.variables}
    names: dict[Any, str] = {}
    for mesh, steps in meshes.items():
        courses = [(tuple(steps), course) for course in zip(*steps.values(), strict=False)]
        for course in (course for course in courses if course not in names):
            label = course[1][0][0]
            free = (f"{label}_{k}" if k > 1 else label for k in count(1))
            names[course] = next(name for name in free if name not in taken)
            taken.add(names[course])
        dims = tuple(names[course] for course in courses)
        moves = len({tuple(axis[2] for axis in axes) for axes in steps.values()}) > 1
        for number, axes in steps.items():
            variables = pieces[number].variables
            own = variables[mesh]
            attrs = {key: v for key, v in own.attrs.items() if key != _OFFSET or not moves}
            variables[mesh] = replace(own, dims=dims, attrs=attrs)
            for dim, (_, length, offset, spacing, place) in zip(dims, axes, strict=True):
                positions = offset + spacing * (np.arange(length) + place)
                variables[dim] = _beside(own, positions, (dim,))
            if moves:
                variables[f"{mesh}:{_OFFSET}"] = _beside(own, offsets[mesh, number], None)


def _axes(variable: Variable, attrs: dict[str, Any]) -> list[Axis]:
    """Empty unless it is a mesh. In a cylinder, the azimuthal modes come first."""
    if variable.dims is not None or _OFFSET not in attrs:
        return []
    labels = [str(label) for label in np.ravel(attrs.get("axisLabels", []))]
    offsets, spacings, places = (cf.numbers(attrs, k) for k in (_OFFSET, "gridSpacing", "position"))
    axes = list(zip(labels, offsets, spacings, places or [0] * len(labels), strict=False))
    axes = axes[::-1] if attrs.get("dataOrder") == "F" else axes
    axes = [("mode", 0, 1, 0)] * (attrs.get("geometry") == "thetaMode") + axes
    if len(axes) != len(variable.shape):
        return []
    return [
        (label, length, float(offset), float(spacing), float(place))
        for (label, offset, spacing, place), length in zip(axes, variable.shape, strict=True)
    ]


def _beside(mesh: Variable, values: Array, dims: tuple[str, ...] | None) -> Variable:
    return Variable(mesh.path, values, values.shape, values.dtype, dims, exact=dims is None)
