"""A series of snapshots as one stream of steps, each of which has patches for its fields."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..archive import Archive
from ..archive.patches import Patch
from ..errors import InputError, MissingDependencyError
from ..sources import Request, Source, catalogue, paths, roles, selection
from ..sources.catalogue import InputField, Part
from ..sources.model import Array, Piece, Report, Run, Variable, listing, shape_text
from ..sources.steps import Batch
from ..sources.transfer import describe, refuse_if_not_finite
from ..store.records import Mesh
from ..writer import Writer
from .snapshot import AMREX, Snapshot, kind_of

_SIDECAR = ".athdf.xdmf"  # Athena++ writes one beside each file, and a pattern easily takes it in
_CORNERS = ("mesh_lower", "mesh_upper")  # the fields that say where a moving domain is


def open_source(
    inputs: Sequence[str | os.PathLike[str]], request: Request, report: Report
) -> Source:
    """Snapshots as patches, and all other files as arrays.

    Athena++'s files are HDF5, so they can be arrays too. They are if the archive holds them so, if
    a flag describes their axes, or if they cannot be read as patches.
    """
    files = [p for p in paths.expand(inputs, report) if not p.name.endswith(_SIDECAR)]
    kinds = {path: kind for path in files if (kind := kind_of(path))}
    describes_axes = request.time_axis or request.shape or request.stacked
    if AMREX in kinds.values():
        if others := [path for path in files if kinds.get(path) != AMREX]:
            raise InputError(f"not all the files are AMReX plotfiles; leave out {listing(others)}")
        if describes_axes:
            raise InputError(
                "each plotfile is one step, and each of its variables a field. Leave out "
                "--time-axis, --shape and --variable-axis."
            )
        return SnapshotSeries(kinds, request, report)
    are_arrays = describes_axes or (request.stored and not request.mesh)
    if not kinds or len(kinds) < len(files) or are_arrays:
        return Source(inputs, request, report)
    try:
        return SnapshotSeries(kinds, request, report)
    except (InputError, MissingDependencyError) as error:
        with suppress(InputError):
            if not request.stored:
                source = Source(files, request, report)
                if _named(request) <= {*source.fields, *source.statics}:
                    report("warning", f"the files are read as plain arrays, since {error}")
                    return source
                source.close()
        raise


def _named(request: Request) -> set[str]:
    """The fields that have flags of their own."""
    return {*request.exact, *request.compressed, *request.missing} - {""}


class SnapshotSeries(Source):
    """Files of one time that have different fields are one step. A field's shape is level 0's.

    Attributes:
        mesh: the one that all the patches lie on.
    """

    def __init__(self, kinds: dict[Path, str], request: Request, report: Report) -> None:
        self.paths = list(kinds)
        snapshots = [Snapshot.at(path, kind) for path, kind in kinds.items()]
        self._snapshots = _by_step(snapshots, report)
        self._steps = len(self._snapshots)
        first = self._snapshots[0][0]
        self.mesh = _mesh(first, snapshots, request.mesh, report)
        is_moving = any(
            s.corners not in (None, (self.mesh.lower, self.mesh.upper)) for s in snapshots
        )
        self._corners = _CORNERS if is_moving or _CORNERS[0] in request.stored else ()
        if is_moving:
            where = " and ".join(_CORNERS)
            report("warning", f"the domain moves. The mesh stays at its first place; see {where}")
        left_out = sorted({name for snapshot in snapshots for name in snapshot.left_out})
        if left_out and not request.only_stored:
            report("warning", f"only cell data is read; left out of each file: {listing(left_out)}")
        self.times = np.array([step[0].time for step in self._snapshots])
        self.time_name, self.time_attrs, self.attrs = "time", {}, first.attrs
        self.statics, self.guess = {}, None
        self.fields = self._fields(request)
        self._keep_whole_numbers_exact(request)

    def patches(self, step: int, names: Iterable[str]) -> Iterator[tuple[str, list[Patch]]]:
        """For each of the fields that the step has, its patches by level and then by start."""
        names = list(names)
        for snapshot in self._snapshots[step]:
            levels = {r: round(math.log(r, self.mesh.ratio)) for r in snapshot.refinements}
            for name, found in snapshot.read([name for name in names if name in snapshot.names]):
                field = self.fields[name]
                marked = (field.marking.apply(values, field.step, True)[0] for *_, values in found)
                patches = [
                    Patch(levels[refinement], start, values)
                    for (refinement, start, _), values in zip(found, marked, strict=True)
                ]
                yield name, sorted(patches, key=lambda patch: (patch.level, patch.start))

    def transfer(
        self, writer: Writer, earlier: Archive | None, advance: Callable[[int], None]
    ) -> None:
        """`earlier` is the archive as it was, if the writer appends to it."""
        describe(self, writer, earlier)
        writer.set_mesh(self.mesh.shape, self.mesh.lower, self.mesh.upper, self.mesh.ratio)
        for step, (snapshot, *_) in enumerate(self._snapshots):
            nbytes = 0
            for name, patches in self.patches(step, self.fields):
                for patch in patches:
                    if not self.fields[name].exact:
                        where = f"step {step} of the input, level {patch.level}"
                        refuse_if_not_finite(
                            name, patch.values, where, self.fields[name].missing, patch.start
                        )
                    writer.put_patch(name, patch.values, patch.start, patch.level)
                    nbytes += patch.values.nbytes
            for name, corner in zip(self._corners, snapshot.corners or (), strict=False):
                writer._make_exact(name)
                writer.put(name, np.array(corner))
            writer.end_step(snapshot.time)
            advance(nbytes)

    def batches(self, names: Iterable[str]) -> Iterator[Batch]:
        raise self._not_arrays()

    def read(self, name: str, step: int, *, mask_invalid: bool = True) -> Array | None:
        raise self._not_arrays()

    def read_box(self, name: str, steps: range, box: tuple[slice, ...]) -> Array:
        raise self._not_arrays()

    def close(self) -> None:
        """No file stays open."""

    def _not_arrays(self) -> InputError:
        return InputError(f"{self.paths[0]} holds patches, which cannot be read as one array")

    def _fields(self, request: Request) -> dict[str, InputField]:
        holders: dict[str, list[tuple[int, Snapshot]]] = {}
        for step, snapshots in enumerate(self._snapshots):
            for snapshot in snapshots:
                for name in snapshot.names:
                    holders.setdefault(name, []).append((step, snapshot))
        for name in _named(request) - holders.keys():
            raise InputError(f'a flag names "{name}", but the fields are: {listing(holders, 50)}')
        units: dict[Path, dict[str, str]] = {}
        fields = {}
        for name in selection.wanted(holders, request):
            first = holders[name][0][1]
            if first.path not in units:
                units[first.path] = {} if request.only_stored else first.units()
            attrs = {"units": units[first.path][name]} if name in units[first.path] else {}
            parts = [
                Part(
                    Run(Piece(s.path, {}), 1, {}),
                    Variable(s.path, name, s.shape, s.dtype, s.dims, attrs),
                    None,
                    np.array([step]),
                )
                for step, s in holders[name]
            ]
            fields[name] = catalogue.field_of(name, parts, None, request)
        return fields

    def _keep_whole_numbers_exact(self, request: Request) -> None:
        """Such as tags and owners. Most other fields show a fraction within two steps."""
        settled = {*request.stored, *request.compressed}
        whole = {n for n, field in self.fields.items() if not field.exact and n not in settled}
        for step in range(len(self) if request.survey_bytes is None else 0):
            for name, patches in self.patches(step, whole) if whole else ():
                missing = self.fields[name].missing
                if not all(roles.holds_whole_numbers(patch.values, missing) for patch in patches):
                    whole.remove(name)
        for name in whole if request.survey_bytes is None else ():
            role = roles.Role.WHOLE_NUMBERS
            self.fields[name] = catalogue.kept_exact(name, self.fields[name], role, request)


def _by_step(snapshots: Sequence[Snapshot], report: Report) -> list[list[Snapshot]]:
    steps: list[list[Snapshot]] = []
    for snapshot in sorted(snapshots, key=lambda snapshot: snapshot.time):
        if not steps or steps[-1][0].time != snapshot.time:
            steps.append([snapshot])
        elif all({*snapshot.names}.isdisjoint(other.names) for other in steps[-1]):
            steps[-1].append(snapshot)
        else:
            both = f"{steps[-1][0].path} and {snapshot.path}"
            report("warning", f"{both} are both at time {snapshot.time:g}. Both steps are kept.")
            steps.append([snapshot])
    return steps


def _mesh(
    first: Snapshot, snapshots: Sequence[Snapshot], stored: Mesh | None, report: Report
) -> Mesh:
    """Its ratio is the largest of which every refinement is a power, so levels may be empty."""
    refinements = {refinement for snapshot in snapshots for refinement in snapshot.refinements}
    least = min(refinements - {1}, default=2)
    ratios = [stored.ratio] if stored else range(least, 1, -1)
    fitting = (r for r in ratios if all(r ** round(math.log(n, r)) == n for n in refinements))
    if (ratio := next(fitting, None)) is None:
        raise InputError(
            f"the levels are {listing(sorted(refinements))} times as fine as the root grid, which "
            f"are not powers of {stored.ratio if stored else 'one ratio'}, as a mesh needs"
        )
    if first.corners is None:
        report(
            "warning",
            "the grid is stretched, so the mesh's positions count cells. The attributes RootGridX1 "
            "to RootGridX3 give each axis's ends and the ratio of one cell's width to the next.",
        )
    lower, upper = first.corners or ((0.0,) * len(first.shape), tuple(map(float, first.shape)))
    mesh = stored or Mesh(first.shape, lower, upper, ratio)
    for snapshot in snapshots:
        if snapshot.shape != mesh.shape:
            raise InputError(
                f"the root grid of {snapshot.path} is {shape_text(snapshot.shape)}, and elsewhere "
                f"{shape_text(mesh.shape)}. Compress these files apart."
            )
    return mesh
