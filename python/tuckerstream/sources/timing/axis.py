"""Which axis of each variable is time. A guess is reported, with the flag that settles it."""

import math
from collections import Counter
from dataclasses import replace

from ...conventions import base_name
from ...errors import InputError
from .. import marks, roles
from ..model import Piece, Report, Request, Run, Variable, listing, shape_text
from ..tracks import Track
from . import clocks
from .numbered import BY_NAMES

_DETECT = ""
_MOST_NODES = 32  # of one element of a mesh
# How strong a dimension's claim to be time is. Being unlimited or named as steps adds 1 each.
_DECLARED, _NAMED = 3, 2


def settle(track: Track, alone: bool, request: Request, report: Report) -> list[Run]:
    """`alone` says that no other track could supply the steps."""
    runs = [_Settler(piece, track, alone, request, report).run() for piece in track]
    return _in_agreement(runs, request)


def _in_agreement(runs: list[Run], request: Request) -> list[Run]:
    """Where only its length ties an array to time, it must be as long as the time in every file."""
    if len(runs) < 2 or not all(run.axes for run in runs):
        return runs
    axes = [dict(run.axes) for run in runs]
    variables = runs[0].piece.variables
    in_use = {dim for v in variables.values() if len(v.shape) > 1 for dim in v.dims or ()}
    for name, variable in variables.items():
        copies = [run.piece.variables.get(name) for run in runs]
        if name in request.time_axis or not in_use.isdisjoint(variable.dims or ()):
            continue
        shapes = [copy and copy.shape for copy in copies]
        is_grid = marks.hints_at_grid(name) or roles.is_position(name, variable)
        if shapes == [(run.steps,) for run in runs] and not is_grid:
            for own in axes:
                own[name] = 0
        elif len(set(shapes)) == 1 and not all(name in own for own in axes):
            for own in axes:
                own.pop(name, None)
    return [replace(run, axes=own) for run, own in zip(runs, axes, strict=True)]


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
            axes = {n: v.time_axis for n, v in self._variables.items() if v.time_axis is not None}
            return replace(self._along(main, main.time_axis), axes=axes)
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
        if self._sole:
            return self._guess_alone(name, main, about)
        if not main.shape or self._has_one_time():
            return self._one_step()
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

    def _guess_alone(self, name: str, main: Variable, about: str) -> Run:
        path = self._piece.path
        has_names = bool(main.dims) and not all("dim_" in dim for dim in main.dims or ())
        if self._has_one_time():
            reason = "it has one time"
        elif not main.shape or (not has_names and self._is_spanned_by_grid(main)):
            reason = f"its coordinates account for every axis of {about}"
        elif has_names and not self._could_hold_steps(main):
            reason = f"none of the dimensions {listing(main.dims or ())} looks like time"
        elif has_names:
            raise InputError(
                f'no dimension of "{name}" in {path} is marked as time. Choose one of '
                f"{listing(main.dims or ())} with --time-axis, or give --time-axis none for one "
                "step."
            )
        elif self._is_connectivity(main):
            raise InputError(
                f"nothing in {path} marks a time axis, and its largest array, {about}, is a table "
                "of integers like a mesh's connectivity, so no floating-point field would be "
                "compressed as it should. Choose the fields with --var. Give --time-axis none if "
                "the file is one step, or --time-axis names if the numbers in names count steps."
            )
        else:
            guess = f"the slowest axis of {about}"
            self._report("note", f"{guess} is taken as time. If it is not, give --time-axis.")
            return replace(self._along(main, 0), guess=guess)
        self._report(
            "note", f"{path} is taken as one step, as {reason}. If it is not, give --time-axis."
        )
        return self._one_step()

    def _has_one_time(self) -> bool:
        """A time stamp is as likely to say when the file was written."""
        in_attribute = any("stamp" not in key.lower() for key in clocks.in_attributes(self._piece))
        return in_attribute or self._piece.time is not None or self._one_step().clock is not None

    def _is_spanned_by_grid(self, main: Variable) -> bool:
        """By an array of positions of its shape, or by a coordinate of its own for each axis."""
        others = {name: v for name, v in self._variables.items() if v is not main}
        if any(v.shape == main.shape and roles.is_position(n, v) for n, v in others.items()):
            return True
        lengths = Counter(
            variable.size
            for name, variable in others.items()
            if marks.is_vector(variable) and variable.shape
            if marks.hints_at_grid(name) or roles.is_position(name, variable)
        )
        return any(Counter(n + edge for n in main.shape if n > 1) <= lengths for edge in (0, 1))

    def _could_hold_steps(self, main: Variable) -> bool:
        """By a name such as "month", or by a leading dimension of unknown meaning over a grid."""
        dims = [dim for dim, size in zip(main.dims or (), main.shape, strict=True) if size > 1]
        unknown = [dim for dim in dims if not (self._is_space(dim) or marks.names_a_list(dim))]
        return any(map(marks.may_count_steps, unknown)) or (len(dims) > 2 and dims[0] in unknown)

    def _is_connectivity(self, main: Variable) -> bool:
        is_table = len(main.shape) == 2 and main.shape[1] <= _MOST_NODES < main.shape[0]
        has_floats = any(v.dtype.kind == "f" and v.size > 1 for v in self._variables.values())
        return is_table and main.dtype.kind in "iu" and has_floats

    def _is_space(self, dim: str) -> bool:
        return marks.is_space(dim, self._variables.get(dim))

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
        if scale is not None and (marks.declares_time(scale) or marks.holds_dates(scale)):
            return _DECLARED
        if marks.names_time(dim):
            return _NAMED if scale is None else _DECLARED
        if self._is_space(dim):
            return 0
        is_unlimited = dim in self._piece.unlimited
        if is_unlimited and not marks.names_steps(dim) and self._has_scalar_time(dim):
            return 0
        return int(is_unlimited) + int(marks.names_steps(dim))

    def _has_scalar_time(self, dim: str) -> bool:
        """Whether the time is one number, and there is none along `dim`."""
        times = [v for name, v in self._variables.items() if _is_clock(name, v)]
        is_single = any(
            v.size == 1 and _is_clock(n, v, dates=False) for n, v in self._variables.items()
        )
        return is_single and not any(dim in (v.dims or ()) for v in times)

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
        if clock is not None and marks.is_vector(clock):
            if clock.dims:
                return replace(self._by_dim(clock.dims[0]), clock=name, is_clock_doubtful=False)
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
            is_grid = len(variable.shape) == 1 and marks.hints_at_grid(name)
            if variable.dims is None and variable.shape[:1] == (steps,) and not is_grid:
                axes[name] = 0
        vectors = {n: self._variables[n] for n in axes if self._variables[n].shape == (steps,)}
        times = {name: v for name, v in vectors.items() if marks.is_vector(v)}
        found = [
            *(name for name in times if name == dim),
            *(name for name, variable in times.items() if marks.declares_time(variable)),
            *filter(marks.names_time, times),
            *(name for name, variable in times.items() if marks.holds_dates(variable)),
        ]
        hinted = list(filter(marks.mentions_time, times))
        if not found and len(hinted) == 1:
            return Run(self._piece, steps, axes, dim, hinted[0], is_clock_doubtful=True)
        return Run(self._piece, steps, axes, dim, found[0] if found else None)

    def _by_clock(self, name: str, main: Variable, clock: str | None = None) -> Run | None:
        """Time is the axis along which the list of times lies, or else one that is as long."""
        for key, variable in self._variables.items():
            named = key == clock if clock else _is_clock(key, variable)
            if not (named and variable.shape and marks.is_vector(variable) and key != name):
                continue
            fitting = [axis for axis, size in enumerate(main.shape) if size == variable.size]
            if not clock:
                fitting = [axis for axis in fitting if self._may_lie_along(variable, main, axis)]
            if len(fitting) > 1 and variable.size > 1:
                self._report(
                    "note",
                    f'several axes of "{name}" ({shape_text(main.shape)}) are as long as "{key}"; '
                    f"axis {fitting[0]} is taken as time. If it is not, give --time-axis.",
                )
            if fitting and (variable.size > 1 or fitting[0] == 0):
                return replace(self._along(main, fitting[0]), clock=key)
        return None

    def _may_lie_along(self, times: Variable, main: Variable, axis: int) -> bool:
        if main.dims is None or "dim_" in main.dims[axis]:
            return True
        dim = main.dims[axis]
        return dim in (times.dims or (dim,)) and not self._is_space(dim)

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
            if name in coordinates and marks.names_time(name) and variable.size == steps:
                axes[name], clock = shape.index(steps), clock or name
            elif name in coordinates or (shape == main.step_shape(axis) and len(shape) > 1):
                continue
            elif 0 <= own < len(shape) and shape[own] == steps:
                axes[name] = own
            elif variable.size > 2 * math.prod(main.step_shape(axis)) and steps in shape:
                axes[name] = shape.index(steps)
        return Run(self._piece, steps, axes, None, clock)

    def _one_step(self) -> Run:
        times = {n: v for n, v in self._variables.items() if v.size == 1 and _is_clock(n, v)}

        def rank(name: str) -> tuple[bool, int, bool]:
            return not _is_clock(name, times[name], dates=False), name.count("/"), len(name) == 1

        return Run(self._piece, 1, {}, None, min(times, key=rank, default=None))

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


def _is_clock(name: str, variable: Variable, *, dates: bool = True) -> bool:
    """Dates alone are the weakest mark, as they may be those of a reference."""
    is_marked = marks.names_time(name) or marks.declares_time(variable)
    return marks.is_vector(variable) and (is_marked or (dates and marks.holds_dates(variable)))
