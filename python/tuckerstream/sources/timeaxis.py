"""Which axis of each variable is time. A guess is reported, with the flag that settles it."""

import math
from dataclasses import replace

from ..conventions import base_name
from ..errors import InputError
from . import roles
from .model import Piece, Report, Request, Run, Variable, listing, shape_text
from .numbered import BY_NAMES
from .tracks import Track

_DETECT = ""
_STEP_DIMS = ("T", "step", "steps", "timestep", "time_step", "frame", "nt", "record", "rec")


def settle(track: Track, alone: bool, request: Request, report: Report) -> list[Run]:
    """`alone` says that no other track could supply the steps."""
    return [_Settler(piece, track, alone, request, report).run() for piece in track]


class _Settler:
    def __init__(
        self, piece: Piece, track: Track, alone: bool, request: Request, report: Report
    ) -> None:
        self._piece = piece
        self._variables = piece.variables
        self._track = track
        self._sole = alone and len(track) == 1
        self._request = request
        self._report = report

    def run(self) -> Run:
        asked = self._request.time_axis.get("", _DETECT)
        if asked is None or asked == BY_NAMES or not self._variables:
            run = self._one_step()
        elif asked == _DETECT:
            run = self._detect()
        elif isinstance(asked, str):
            run = self._by_name(asked)
        else:
            name, main = roles.main_variable(self._piece)
            run = self._along(main, self._axis_number(name, asked))
        return self._with_overrides(run)

    def _detect(self) -> Run:
        if self._piece.is_step:
            return self._one_step()
        name, main = roles.main_variable(self._piece)
        if main.time_axis is not None:
            return self._along(main, main.time_axis)
        if (dim := self._time_dim()) is not None:
            return self._by_dim(dim)
        stored = self._request.stored.get(name)
        if stored is not None and stored.shape == main.shape:
            return self._one_step()
        if stored is not None:
            fitting = [k for k in range(len(main.shape)) if main.step_shape(k) == stored.shape]
            if len(fitting) == 1:
                return self._along(main, fitting[0])
        if (run := self._by_clock(name, main)) is not None:
            return run
        if name in self._request.time_axis:
            own = self._request.time_axis[name]
            return self._one_step() if own is None else self._along(main, self._axis_of(name, own))
        return self._guess(name, main)

    def _guess(self, name: str, main: Variable) -> Run:
        about = f'"{name}" ({shape_text(main.shape)})'
        has_clock = self._one_step().clock is not None
        if not main.shape or has_clock:
            return self._one_step()
        if self._sole and main.dims and not all("dim_" in dim for dim in main.dims):
            raise InputError(
                f'no dimension of "{name}" in {self._piece.path} is marked as time. Choose one of '
                f"{listing(main.dims)} with --time-axis, or give --time-axis none for one step."
            )
        if self._sole:
            self._report(
                "note",
                f"the slowest axis of {about} is taken as time. If it is not, give --time-axis.",
            )
            return self._along(main, 0)
        ends = (piece.variables.get(name, main) for piece in (self._track[0], self._track[-1]))
        shapes = {main.shape, *(end.shape for end in ends)}
        if len(shapes) > 1 and len({shape[1:] for shape in shapes}) == 1 and len(main.shape) > 1:
            raise InputError(
                f'the shape of "{name}" differs between the files: '
                f"{listing(map(shape_text, sorted(shapes)))}. If each holds a run of steps, give "
                "--time-axis 0. If each is one step, give "
                f"--time-axis none --exact {name}."
            )
        if len(self._track) > 1:
            self._report(
                "note",
                f"each file is taken as one step of {about}. If each holds a run of steps, give "
                "--time-axis.",
            )
        return self._one_step()

    def _time_dim(self) -> str | None:
        """The one dimension with the best claim to be time, among those that data lies along."""
        coordinates = roles.coordinates(self._piece)
        used = (v.dims or () for name, v in self._variables.items() if name not in coordinates)
        claims = {dim: self._claim(dim) for dims in used for dim in dims}
        if self._request.stored_time_name in claims:
            return self._request.stored_time_name
        best = max(claims.values(), default=0)
        rivals = [dim for dim, claim in claims.items() if claim == best > 0]
        if len(rivals) > 1 and not self._alike(rivals):
            raise InputError(
                f"{self._piece.path} has several time dimensions: {listing(rivals)}. Choose one "
                "with --time-axis, and the variables that lie along it with --var."
            )
        return rivals[0] if rivals else None

    def _claim(self, dim: str) -> int:
        scale = self._variables.get(dim)
        if scale is not None and (roles.declares_time(scale) or roles.holds_dates(scale)):
            return 3
        if roles.names_time(dim):
            return 3 if scale is not None else 2
        return int(dim in self._piece.unlimited) + int(base_name(dim) in _STEP_DIMS)

    def _alike(self, dims: list[str]) -> bool:
        """Groups often each have their own copy of the time dimension."""
        return len({(base_name(dim), self._dim_size(dim)) for dim in dims}) == 1

    def _dim_size(self, dim: str) -> int:
        sizes = (zip(v.dims or (), v.shape, strict=False) for v in self._variables.values())
        return next(size for pairs in sizes for own, size in pairs if own == dim)

    def _by_name(self, name: str) -> Run:
        dims = dict.fromkeys(dim for v in self._variables.values() for dim in v.dims or ())
        for dim in (name, *(dim for dim in dims if base_name(dim) == name)):
            if dim in dims:
                return self._by_dim(dim)
        clock = self._variables.get(name)
        if clock is not None and roles.is_vector(clock):
            if clock.dims:
                return replace(self._by_dim(clock.dims[0]), clock=name)
            run = self._by_clock(*roles.main_variable(self._piece), name)
            return run or replace(self._one_step(), clock=name)
        choices = f"one of {listing(dims)}, " if dims else ""
        raise InputError(
            f'--time-axis {name}: {self._piece.path} has no dimension or list of times "{name}". '
            f"Give {choices}an axis number, none or {BY_NAMES}."
        )

    def _by_dim(self, dim: str) -> Run:
        axes = {
            name: axis
            for name, variable in self._variables.items()
            for axis, own in reversed(list(enumerate(variable.dims or ())))
            if own == dim or (base_name(own) == base_name(dim) and self._alike([own, dim]))
        }
        steps = self._dim_size(dim)
        for name, variable in self._variables.items():  # in HDF5, often only some have scales
            if variable.dims is None and len(variable.shape) > 1 and variable.shape[0] == steps:
                axes[name] = 0
        vectors = {n: self._variables[n] for n in axes if self._variables[n].shape == (steps,)}
        times = {name: v for name, v in vectors.items() if roles.is_vector(v)}
        clocks = [
            *(name for name in times if name == dim),
            *(name for name, variable in times.items() if roles.declares_time(variable)),
            *filter(roles.names_time, times),
        ]
        return Run(self._piece, steps, axes, dim, clocks[0] if clocks else None)

    def _by_clock(self, name: str, main: Variable, clock: str | None = None) -> Run | None:
        """Where axes have no names, time is the one that is as long as the list of times."""
        for key, variable in self._variables.items():
            named = key == clock if clock else roles.names_time(key)
            if not (named and variable.shape and roles.is_vector(variable) and key != name):
                continue
            fitting = [axis for axis, size in enumerate(main.shape) if size == variable.size]
            if len(fitting) > 1 and variable.size > 1:
                self._report(
                    "note",
                    f'several axes of "{name}" ({shape_text(main.shape)}) are as long as "{key}"; '
                    f"axis {fitting[0]} is taken as time. If it is not, give --time-axis.",
                )
            if fitting and (variable.size > 1 or fitting[0] == 0):
                return replace(self._along(main, fitting[0]), clock=key)
        return None

    def _along(self, main: Variable, axis: int) -> Run:
        """The other variables have time where `main` has: first, last, or on the same axis."""
        if main.dims is not None:
            return self._by_dim(main.dims[axis])
        steps, is_last = main.shape[axis], 0 < axis == len(main.shape) - 1
        coordinates = roles.coordinates(self._piece)
        axes, clock = {}, None
        for name, variable in self._variables.items():
            shape = variable.shape
            own = len(shape) - 1 if is_last or len(shape) == 1 else axis
            if name in coordinates and roles.names_time(name) and variable.size == steps:
                axes[name], clock = shape.index(steps), clock or name
            elif name in coordinates or (shape == main.step_shape(axis) and len(shape) > 1):
                continue
            elif 0 <= own < len(shape) and shape[own] == steps:
                axes[name] = own
            elif variable.size > 2 * math.prod(main.step_shape(axis)) and steps in shape:
                axes[name] = shape.index(steps)
        return Run(self._piece, steps, axes, None, clock)

    def _one_step(self) -> Run:
        clocks = [
            name
            for name, variable in self._variables.items()
            if variable.size == 1 and roles.is_vector(variable)
            if roles.names_time(name) or roles.declares_time(variable)
        ]
        clocks.sort(key=lambda name: (name.count("/"), len(name) == 1))
        return Run(self._piece, 1, {}, None, clocks[0] if clocks else None)

    def _with_overrides(self, run: Run) -> Run:
        axes = dict(run.axes)
        for name, asked in self._request.time_axis.items():
            if name in self._variables and asked is None:
                axes.pop(name, None)
            elif name in self._variables and asked is not None:
                axes[name] = self._axis_of(name, asked)
        lengths = {name: self._variables[name].shape[axis] for name, axis in axes.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(
                f"the time axes in {self._piece.path} differ in length: "
                f"{listing(f'{name} has {n}' for name, n in lengths.items())}. Correct "
                "--time-axis, or choose variables that belong together with --var."
            )
        return replace(run, axes=axes, steps=next(iter(lengths.values()), run.steps))

    def _axis_of(self, name: str, asked: int | str) -> int:
        if isinstance(asked, int):
            return self._axis_number(name, asked)
        dims = self._variables[name].dims or ()
        if asked not in dims:
            raise InputError(
                f'--time-axis {name}={asked}: "{name}" has no such dimension. '
                f"Give {listing([*dims, 'an axis number'])}."
            )
        return dims.index(asked)

    def _axis_number(self, name: str, axis: int) -> int:
        shape = self._variables[name].shape
        if not -len(shape) <= axis < len(shape):
            raise InputError(
                f'--time-axis: "{name}" in {self._piece.path} has no such axis; its shape is '
                f"{shape_text(shape)}, and axes count from 0"
            )
        return axis % len(shape)
