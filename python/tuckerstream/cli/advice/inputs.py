"""Files or an archive, as fields of which any steps and any box can be read."""

import argparse
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...archive import Archive, Coordinate, Field
from ...archive.patches import Patch
from ...errors import InputError, OptionError
from ...options import FieldOptions, Options
from ...snapshots import SnapshotSeries, open_source
from ...sources import Source
from ...sources.model import Array, Report, listing
from ...sources.selection import match
from ...store.records import Mesh
from ..compress import checked, with_options
from ..grid import StepGrid, coordinates_in, rulers_of
from ..input_flags import request_from
from ..opening import archive_given
from ..writer_flags import flag, writer_options

Box = tuple[slice, ...]
AXIS_KEYS = ("variable_axis", "layer_axis")
_SURVEY_BYTES = 1 << 27  # that are read to tell masks and constants from physical fields


@dataclass(frozen=True, eq=False)
class Subject:
    """One field of the input. `read` takes a range of its own steps, and a box."""

    name: str
    dtype: np.dtype[Any]
    steps: int
    grid: StepGrid
    options: FieldOptions  # what the user and the input have settled
    read: Callable[[range, Box], Array]
    cells: int  # of a step
    mesh: Mesh | None = None  # if it is tried as patches; `grid` is then that of level 0
    patches: Callable[[int], list[Patch]] | None = None  # of one of its own steps

    @property
    def whole(self) -> Box:
        return tuple(slice(0, size) for size in self.grid.shape)


@dataclass(frozen=True)
class SampledRun:
    subjects: list[Subject]
    steps: int
    static_bytes: int
    memory_limit: int | None


@contextmanager
def open_run(args: argparse.Namespace, report: Report) -> Iterator[SampledRun]:
    flags = _Flags(args)
    if (archive := archive_given(args.inputs)) is not None:
        with archive:
            yield flags.checked_against(_from_archive(archive, args, flags, report))
        return
    request = with_options(request_from(args), flags.options, flags.general, flags.own)
    request = replace(
        request,
        variables=tuple(args.var),
        survey_bytes=_SURVEY_BYTES,
        stacked=bool(args.variable_axis),
    )
    with open_source(args.inputs, request, report) as source:
        yield flags.checked_against(_from_source(source, flags))


class _Flags:
    """The writer's options on the command line. Unlike a writer, advise needs no bound."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.general = writer_options(args)
        self.own = self.general.pop("fields")
        # An axis may be given by its name, which only a field can explain.
        self._axes = {
            (name, key): given.pop(key)
            for name, given in {"": self.general, **self.own}.items()
            for key in AXIS_KEYS
            if key in given
        }
        self._unused = set(self._axes)
        self.options = self._resolved(self.general, self.own)

    def subject(
        self,
        name: str,
        field: Any,
        shape: tuple[int, ...],
        steps: int,
        coords: Mapping[str, Coordinate],
        settled: dict[str, Any],
        read: Callable[[range, Box], Array],
        mesh: Mesh | None,
    ) -> Subject:
        """`field` has a dtype, dims and attrs. The flags override what the input has `settled`."""
        given, dims = self.general | self.own.get(name, {}), field.dims or ()
        for key in AXIS_KEYS:
            owner = name if (name, key) in self._axes else ""
            axis = self._axes.get((owner, key))
            if axis in dims or (axis is not None and not _is_a_name(axis)):
                given[key] = dims.index(axis) if axis in dims else axis
                self._unused.discard((owner, key))
        options = self._resolved(settled | given, {}).defaults
        is_exact = options.exact or settled["exact"] or not shape or 0 in (steps, *shape)
        if field.dtype.kind == "c" and not options.compress_complex:
            is_exact = True
        axes: dict[str, Any] = {
            key: None if is_exact else _axis(name, key, options, shape) for key in AXIS_KEYS
        }
        options = replace(options, exact=is_exact, **axes)
        stacked = settled.get("variable_axis")
        rulers = rulers_of(name, shape, field.dims, field.attrs, coords, mesh, stacked)
        grid = StepGrid(rulers, options.missing, **axes)
        return Subject(name, field.dtype, steps, grid, options, read, math.prod(shape))

    def checked_against(self, run: SampledRun) -> SampledRun:
        names = [subject.name for subject in run.subjects]
        for name in self.own.keys() - names:
            raise OptionError(f'a flag names "{name}", but the fields are: {listing(names)}')
        for owner, key in self._unused:
            raise OptionError(
                f'{flag(key)}: there is no dimension "{self._axes[owner, key]}". Give a '
                "dimension's name, slowest, fastest, or an axis of one step, from 0."
            )
        if all(subject.options.exact for subject in run.subjects):
            raise InputError(
                f"there is no bound to choose, as every field stays exact: {listing(names)}. To "
                "try one all the same, give it a bound of its own, as in --tolerance NAME=1e-3."
            )
        return run

    @staticmethod
    def _resolved(general: dict[str, Any], own: dict[str, Any]) -> Options:
        nobody = "\0"  # a field that has a bound, as a writer's options need one
        options = checked(general, own | {nobody: {"exact": True}})
        return replace(options, fields={n: f for n, f in options.fields.items() if n != nobody})


def _is_a_name(axis: str) -> bool:
    return (
        axis.lower() not in ("slowest", "fastest", "none", "off")
        and not axis.lstrip("+-").isdigit()
    )


def _axis(name: str, key: str, options: FieldOptions, shape: tuple[int, ...]) -> Any:
    axis = getattr(options, key)
    if axis is not None and not -len(shape) <= axis < len(shape):
        raise OptionError(
            f'{flag(key)} {axis}: a step of "{name}" has {len(shape)} axes, which count from 0. '
            f"To set it for one field, give {flag(key)} FIELD=AXIS."
        )
    return None if axis is None else axis % len(shape)


def _from_source(source: Source, flags: _Flags) -> SampledRun:
    def read(name: str, steps: Array, rows: range, box: Box) -> Array:
        return source.read_box(name, range(steps[rows[0]], steps[rows[-1]] + 1), box)

    def patches(series: SnapshotSeries, name: str, steps: Array, row: int) -> list[Patch]:
        return dict(series.patches(int(steps[row]), [name]))[name]

    subjects, coords, cells = [], coordinates_in(source), 0
    mesh = source.mesh if isinstance(source, SnapshotSeries) else None
    for name, field in source.fields.items():
        if field.dtype.kind in "SU":
            continue
        steps = np.unique(np.concatenate([part.steps for part in field.parts]))
        settled, reader = (
            {"exact": field.exact, "missing": field.missing},
            partial(read, name, steps),
        )
        subject = flags.subject(name, field, field.shape, len(steps), coords, settled, reader, mesh)
        if isinstance(source, SnapshotSeries):  # whose fields all have the same patches
            own = partial(patches, source, name, steps)
            cells = cells or sum(patch.values.size for patch in own(len(steps) // 2))
            subject = replace(subject, cells=cells, mesh=mesh, patches=own)
        subjects.append(subject)
    static = sum(s.variable.size * s.variable.dtype.itemsize for s in source.statics.values())
    return SampledRun(subjects, len(source), static, flags.options.memory_limit)


def _from_archive(
    archive: Archive, args: argparse.Namespace, flags: _Flags, report: Report
) -> SampledRun:
    def read(field: Field, rows: range, box: Box) -> Array:
        if None in field.shape:  # the first step's shape stands for the others
            return np.asarray(field[0])[None, *box]
        return np.asarray(field[rows.start : rows.stop, *box])

    subjects = []
    for name in match(args.var, list(archive), args.inputs[0]) or archive:
        field = archive[name]
        if not field.exact:
            report(
                "warning",
                f'"{name}" has been compressed with loss already, so it will seem smoother than '
                "it is. Write the sample with exact=true.",
            )
        is_float = field.dtype.name in ("float32", "float64", "complex64", "complex128")
        settled = {key: getattr(field, key) for key in (*AXIS_KEYS, "missing")}
        settled["exact"] = None in field.shape or not is_float
        shape = np.shape(field[0]) if None in field.shape else field.shape[1:]
        reader = partial(read, field)
        subject = flags.subject(
            name, field, shape, len(field), archive.coords, settled, reader, field.mesh
        )
        if field.mesh and field.levels > 1:  # on level 0 alone, it has layers and spectra
            layout = field.layout(len(field) // 2)
            cells = (
                int(layout.shapes.prod(axis=1).sum()) * subject.cells // math.prod(field.mesh.shape)
            )
            subject = replace(subject, cells=cells, mesh=field.mesh, patches=field.patches)
        subjects.append(subject)
    if not len(archive.times):
        raise InputError(f"{args.inputs[0]} has no steps to try a bound on")
    static = sum(coordinate.values.nbytes for coordinate in archive.coords.values())
    return SampledRun(subjects, len(archive.times), static, flags.options.memory_limit)
