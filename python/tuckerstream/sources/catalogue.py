"""Which variables are fields, with a value at each step, and which are static."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..conventions import AxisNames
from ..errors import InputError
from . import cf, changes, marks, roles
from .formats import OpenFiles
from .gaps import Marking, agree
from .model import Array, Attrs, Report, Request, Run, Variable, listing, shape_text, without
from .roles import Role
from .timing.timeline import FileTimes

_REAL = ("float32", "float64")
_COMPLEX = ("complex64", "complex128")


@dataclass(frozen=True, eq=False)
class Part:
    """A variable in one run. Without a time axis, it holds for all the run's steps."""

    run: Run
    variable: Variable
    axis: int | None
    steps: Array
    conversion: tuple[float, float] | None = None  # of dates, as a factor and a shift


@dataclass(frozen=True)
class InputField:
    parts: Sequence[Part]
    dtype: np.dtype[Any]
    dims: tuple[str, ...] | None
    attrs: Attrs
    exact: bool
    marking: Marking
    role: Role | None = None  # why it is exact, if it could have been compressed

    @property
    def missing(self) -> float | None:
        return self.marking.missing

    @property
    def step(self) -> Variable:
        """Its first step."""
        return _step(self.parts)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.step.shape


@dataclass(frozen=True)
class Static:
    variable: Variable
    dims: tuple[str, ...]


def build(
    timeline: FileTimes, cursor: OpenFiles, request: Request, report: Report
) -> tuple[dict[str, InputField], dict[str, Static]]:
    found: dict[str, list[Part]] = defaultdict(list)
    coordinates: set[str] = set()
    for run, steps in (placed for track in timeline.tracks for placed in track):
        coordinates |= roles.coordinates(run.piece)
        for name, variable in run.piece.variables.items():
            if name not in timeline.absorbed or not marks.is_vector(variable):
                found[name].append(Part(run, variable, run.axes.get(name), steps))
    candidates = _static_candidates(found, coordinates, timeline, request)
    unchanging = candidates - _changing(candidates, found, cursor)
    statics = {name: parts[0].variable for name, parts in found.items() if name in unchanging}
    for run in timeline.fixed:
        statics |= {n: v for n, v in run.piece.variables.items() if n not in found}
    first_steps = {name: _step(parts) for name, parts in found.items() if name not in statics}
    known_roles = roles.from_headers(first_steps, statics, coordinates)
    fields = {}
    for name, step in first_steps.items():
        if name in candidates and step.dims == (name,) and not isinstance(step.key, np.ndarray):
            report("warning", f'the coordinate "{name}" differs between the files')
        parts = _converted(name, found[name], name in coordinates, request)
        field = field_of(name, parts, known_roles.get(name), request)
        attrs = {key: value for key, value in field.attrs.items() if key != timeline.time_attr}
        fields[name] = replace(field, attrs=attrs)
    changes.note(_changed_attrs(fields), report)
    if all(field.dtype.kind in "SU" for field in fields.values()):
        raise InputError(
            f"the input has no numbers that change with time; it has "
            f"{listing([*fields, *statics])}. Check --var and --time-axis."
        )
    _warn_of_large(statics, fields, report)
    return _name_axes(fields, statics, coordinates)


def kept_exact(name: str, field: InputField, role: Role, request: Request) -> InputField:
    """A field whose values have shown that it must not be compressed."""
    exact = field_of(name, field.parts, role, request)
    return replace(exact, dims=field.dims, attrs={key: exact.attrs[key] for key in field.attrs})


def _step(parts: Sequence[Part]) -> Variable:
    variable, axis = parts[0].variable, parts[0].axis
    dims = variable.dims and without(variable.dims, axis)
    return replace(variable, shape=variable.step_shape(axis), dims=dims)


def _changed_attrs(fields: dict[str, InputField]) -> dict[str, None]:
    return {
        f"{name}/{key}": None
        for name, field in fields.items()
        for part in field.parts[1:]
        for key in changes.changed(field.parts[0].variable.attrs, part.variable.attrs)
        if key in field.attrs and key not in changes.APPLIED
    }


def _static_candidates(
    found: dict[str, list[Part]], coordinates: set[str], timeline: FileTimes, request: Request
) -> set[str]:
    """Those that are static if all their copies agree."""
    runs = [run for track in timeline.tracks for run, _ in track]
    leading = {run.piece.path: run for run in reversed(runs)}
    pieces = Counter(run.piece.path for run in runs)
    firsts = {track[0][0] for track in timeline.tracks if len(track) > 1}
    most_axes = (
        max(len(p[0].variable.step_shape(p[0].axis)) for p in found.values()) if found else 0
    )

    def is_candidate(name: str, parts: list[Part]) -> bool:
        if name in request.stored or any(p.axis is not None or p.run.clock == name for p in parts):
            return False
        if name in coordinates or not any(part.run.is_step for part in parts):
            return True
        if len(parts) == 1 and parts[0].run in firsts:
            return True
        if all(leading[p.run.piece.path] is p.run and pieces[p.run.piece.path] > 1 for p in parts):
            return True
        variable = parts[0].variable
        minor = len(variable.shape) < min(most_axes, 2) or variable.is_text
        return len(parts) > 1 and len(found) > 1 and (minor or marks.hints_at_grid(name))

    return {name for name, parts in found.items() if is_candidate(name, parts)}


def _changing(names: set[str], found: dict[str, list[Part]], cursor: OpenFiles) -> set[str]:
    """Those whose copies differ. Each file is opened once."""
    copies: dict[Run, list[tuple[str, Variable]]] = defaultdict(list)
    for name in sorted(names, key=lambda name: -len(found[name])):
        for part in found[name] if len(found[name]) > 1 else ():
            copies[part.run].append((name, part.variable))
    first: dict[str, tuple[Array, Attrs]] = {}
    changing: set[str] = set()
    for variables in copies.values():
        for name, variable in variables:
            if name not in changing:
                copy = cursor.read(variable), variable.attrs
                known = first.setdefault(name, copy)
                if cf.CfUnits.of(copy[1]) != cf.CfUnits.of(known[1]) or not agree(*copy, *known):
                    changing.add(name)
    return changing


def field_of(name: str, parts: Sequence[Part], role: Role | None, request: Request) -> InputField:
    first, stored = parts[0], request.stored.get(name)
    types = {part.variable.dtype.newbyteorder("=") for part in parts}
    if len({dtype.kind in "SU" for dtype in types}) > 1:
        raise InputError(f'"{name}" is text in some files, and numbers in others; use --var')
    if any(part.conversion for part in parts):
        types.add(np.dtype(np.float64))
    if stored is not None and stored.dtype.kind == "f":
        types.add(stored.dtype)
    dtype = np.result_type(*types)
    shape = first.variable.step_shape(first.axis)
    takes_complex = request.compress_complex.get(name, request.compress_complex.get("", False))
    types_to_compress = _REAL + _COMPLEX if takes_complex else _REAL
    has_cells = bool(shape) and math.prod(shape) > 0 and not first.variable.exact
    if stored is not None:
        exact, role = stored.exact, None
    elif name in request.exact or dtype.name not in types_to_compress or not has_cells:
        exact, role = True, None
    elif name in request.compressed:
        exact, role = False, None
    else:
        exact = role is not None
    dims = first.variable.dims and without(first.variable.dims, first.axis)
    for part in parts:
        own = part.variable.step_shape(part.axis)
        own_dims = part.variable.dims and without(part.variable.dims, part.axis)
        if dims and own_dims and own_dims != dims and sorted(own_dims) == sorted(dims):
            raise InputError(
                f'"{name}" has its dimensions in the order {listing(dims)} in '
                f"{first.variable.path}, but {listing(own_dims)} in {part.variable.path}. "
                "Compress these files apart."
            )
        if own != shape and (not exact or len(own) != len(shape)):
            raise InputError(
                f'a step of "{name}" is {shape_text(shape)} in {first.variable.path}, but '
                f"{shape_text(own)} in {part.variable.path}, at step {part.steps[0]}. If its shape "
                f"does change, give --exact {name}. Otherwise check the files and --time-axis."
            )
    marking = Marking(name, [part.variable for part in parts], dtype, exact, request)
    return InputField(
        parts, dtype, dims, first.variable.attrs | marking.attrs, exact, marking, role
    )


def _converted(name: str, parts: list[Part], is_coordinate: bool, request: Request) -> list[Part]:
    """The parts, each with what takes its dates to the units of the first, or of the archive."""
    units = [
        cf.CfUnits.within(name, p.run.piece) if is_coordinate else cf.CfUnits.of(p.variable.attrs)
        for p in parts
    ]
    stored = request.stored.get(name)
    target = units[0] if stored is None else cf.CfUnits.of(stored.attrs)
    return [
        replace(p, conversion=own.conversion(target, f'"{name}" in {p.variable.path}'))
        for p, own in zip(parts, units, strict=True)
    ]


def _warn_of_large(
    statics: dict[str, Variable], fields: dict[str, InputField], report: Report
) -> None:
    """Cell corners are up to four times a step. Anything larger is likely a series of its own."""
    cells = max(math.prod(field.shape) for field in fields.values())
    axes = max(len(field.shape) for field in fields.values())
    for name, variable in statics.items():
        is_series = len(variable.shape) > axes and variable.size > max(4 * cells, 1000)
        if is_series and variable.dtype.kind == "f":
            report(
                "warning",
                f'"{name}" ({shape_text(variable.shape)}) does not lie along the time axis, so it '
                "is stored whole and exactly. To compress it, take it alone, with --var.",
            )


def _name_axes(
    fields: dict[str, InputField], statics: dict[str, Variable], coordinates: set[str]
) -> tuple[dict[str, InputField], dict[str, Static]]:
    """Where the format names no axes, each takes that of the one coordinate that fits it."""
    scales: dict[int, list[str]] = defaultdict(list)
    for name, variable in statics.items():
        if name in coordinates and len(variable.shape) == 1:
            scales[variable.size].append(name)
    names = AxisNames()

    def named(shape: tuple[int, ...]) -> tuple[str, ...]:
        at_cells, at_edges = (
            [
                scales[n + more] if len(scales[n + more]) == 1 == shape.count(n) else []
                for n in shape
            ]
            for more in (0, 1)
        )
        found = at_edges if at_edges.count([]) < at_cells.count([]) else at_cells
        return tuple(own[0] if own else names.unnamed(shape, k) for k, own in enumerate(found))

    if statics:
        fields = {
            name: replace(field, dims=named(field.shape))
            if field.dims is None and field.shape and not field.parts[0].variable.exact
            else field
            for name, field in fields.items()
        }
    return fields, {
        name: Static(v, v.dims or ((name,) if name in scales[v.size] else named(v.shape)))
        for name, v in statics.items()
    }
