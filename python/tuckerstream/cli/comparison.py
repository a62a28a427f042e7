"""An archive beside its original, step by step: other files, or another archive."""

import argparse
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..archive import Archive, Coordinate, Field
from ..archive.patches import Patch
from ..bound import Bound
from ..errors import InputError
from ..sinks.claims import step_bounds
from ..snapshots import SnapshotSeries, open_source
from ..sources import Source
from ..sources.model import Array, Report, listing
from ..sources.steps import Batch, joined
from .archived_input import ArchivedInput
from .deviation import Deviation, beyond_measure, measure
from .grid import StepGrid, coordinates_in, is_missing, rulers_of
from .input_flags import request_from
from .losses import find_loss
from .measures import Measures, given_and_error, measures_of
from .opening import archive_given
from .patch_comparison import patch_deviation, stored_like
from .patch_measures import patch_measures_of

ABSENT = -1
Original = Array | list[Patch]  # one step of the input


class Comparison:
    """The input named by --against, with its steps matched to the archive's.

    Attributes:
        names: the fields that both have.
        steps: the archive's step for each of the input's, or ABSENT.
        losses: for some fields, a step in bound and the part of it that has lost everything.
        unbounded: the compressed fields that have steps with no bound, as a copied box may.
        grids: of the compressed fields among `names`.
    """

    def __init__(
        self, archive: Archive, names: Sequence[str], args: argparse.Namespace, report: Report
    ) -> None:
        self._archive = archive
        self.losses: dict[str, tuple[int, str]] = {}
        self.unbounded: set[str] = set()
        self._measured: dict[str, list[tuple[Array, Measures]]] = {}
        self.source = _open_input(archive, names, args, report)
        try:
            self.names = [name for name in names if name in self.source.fields]
            self.steps = self._match(report)
            coords = _coordinates(self.source) | archive.coords
            lossy = (archive[name] for name in self.names if not archive[name].exact)
            self.grids = {field.name: self._grid(field, coords) for field in lossy}
        except BaseException:
            self.source.close()
            raise

    def deviations(self, advance: Callable[[int], None]) -> Iterator[tuple[int, str, Deviation]]:
        """For each of the archive's steps that the input has too, and each field in it."""
        bounds = {name: step_bounds(self._archive[name]) for name in self.names}
        patched = [name for name in self.names if self._patch_source(name) is not None]
        arrays = [name for name in self.names if name not in patched]
        if refined := [name for name in arrays if self._archive[name].levels > 1]:
            raise InputError(
                f"the archive has {listing(refined)} as patches on several levels, and the input "
                "has arrays. Give the snapshots: the bound does not hold for a level's averages."
            )
        done = nbytes = 0
        if patched and (series := self._patch_source(patched[0])) is not None:
            yield from self._of_patches(series, patched, bounds, advance)
            done = len(self.steps)  # the progress has counted them all
        for batch in joined(self.source.batches(arrays)) if arrays else ():
            for _ in range(done, batch.steps[0]):
                advance(nbytes)
                done, nbytes = done + 1, 0
            nbytes += batch.values.nbytes
            for step, deviation in self._compare(batch, bounds[batch.name]):
                yield step, batch.name, deviation

    def measures(self, name: str) -> tuple[Array, Measures] | None:
        """The archive's steps that `deviations` has been able to measure, and their measures."""
        if name not in self._measured:
            return None
        steps, measures = zip(*self._measured[name], strict=True)
        return np.concatenate(steps), Measures.joined(measures)

    def original(self, name: str, step: int) -> Original | None:
        """The input's values at a step of the archive."""
        found = np.flatnonzero(self.steps == step)
        if not len(found) or name not in self.names:
            return None
        if (series := self._patch_source(name)) is not None:
            return dict(series.patches(int(found[0]), [name])).get(name)
        return self.source.read(name, int(found[0]))

    def _patch_source(self, name: str) -> SnapshotSeries | ArchivedInput | None:
        """The input, if it has this field as patches."""
        if isinstance(self.source, ArchivedInput):
            return self.source if self.source.fields[name].mesh else None
        return self.source if isinstance(self.source, SnapshotSeries) else None

    def _grid(self, field: Field, coords: Mapping[str, Coordinate]) -> StepGrid:
        dims = field.dims or self.source.fields[field.name].dims
        rulers = rulers_of(
            field.name, field.shape[1:], dims, field.attrs, coords, field.mesh, field.variable_axis
        )
        return StepGrid(rulers, field.missing, field.variable_axis, field.layer_axis)

    def _of_patches(
        self,
        series: SnapshotSeries | ArchivedInput,
        names: list[str],
        bounds: dict[str, list[Bound]],
        advance: Callable[[int], None],
    ) -> Iterator[tuple[int, str, Deviation]]:
        for own, step in enumerate(self.steps.tolist()):
            nbytes = 0
            for name, given in series.patches(own, names) if step != ABSENT else ():
                nbytes += sum(patch.values.nbytes for patch in given)
                yield (
                    step,
                    name,
                    self._compare_patches(self._archive[name], step, given, bounds[name]),
                )
            advance(nbytes)

    def _compare_patches(
        self, field: Field, step: int, given: list[Patch], bounds: list[Bound]
    ) -> Deviation:
        rows = np.flatnonzero(field.steps == step).tolist()
        if not rows:
            return beyond_measure("only the input has it")
        read = stored_like(field, rows[0], given)
        if read is None:
            return beyond_measure("its levels do not have as many cells as the input's")
        deviation = patch_deviation(given, read, field, bounds[rows[0]])
        if self._counts(field, bounds[rows[0]], [deviation]):
            ratio = field.mesh.ratio if field.mesh else 1
            measures = patch_measures_of(given, read, self.grids[field.name], ratio)
            self._measured.setdefault(field.name, []).append((field.steps[rows], measures))
        return deviation

    def _counts(self, field: Field, bound: Bound, found: list[Deviation]) -> bool:
        """Whether these steps have measures. It notes a field that has no bound."""
        if not (field.exact or bound.on_norm or bound.on_cells):
            self.unbounded.add(field.name)
        return not field.exact and all(deviation.pointwise < math.inf for deviation in found)

    def _compare(self, batch: Batch, bounds: list[Bound]) -> Iterator[tuple[int, Deviation]]:
        """Steps that follow one another in the field, under one bound, are measured together."""
        field, steps = self._archive[batch.name], self.steps[batch.steps]
        rows = np.searchsorted(field.steps, steps).clip(max=len(field) - 1)
        is_stored = (field.steps[rows] == steps) & (steps != ABSENT)
        for step in steps[~is_stored & (steps != ABSENT)].tolist():
            yield step, beyond_measure("only the input has it")
        is_ragged = None in field.shape
        spans: list[tuple[int, list[int]]] = []  # the first place in the batch, and the rows
        for at, row in zip(
            np.flatnonzero(is_stored).tolist(), rows[is_stored].tolist(), strict=True
        ):
            first, own = spans[-1] if spans else (0, [])
            follows = own and (at, row) == (first + len(own), own[-1] + 1)
            if follows and bounds[row] is bounds[own[0]] and not is_ragged:
                own.append(row)
            else:
                spans.append((at, [row]))
        for first, own in spans:
            original = batch.values[first : first + len(own)]
            decoded, bound = np.asarray(field[own[0] : own[-1] + 1]), bounds[own[0]]
            found = measure(original, decoded, field, bound)
            if not any(deviation.fault for deviation in found):
                self._look_for_loss(field, field.steps[own], original, decoded)
            elif batch.invalid:  # an archive may also hold cells outside the valid range as data
                for k, step in enumerate(batch.steps[first : first + len(own)].tolist()):
                    unmasked = np.asarray(self.source.read(field.name, step, mask_invalid=False))
                    (other,) = measure(unmasked[None], decoded[k : k + 1], field, bound)
                    found[k] = found[k] if other.fault else other
            if self._counts(field, bound, found) and original.size:
                measures = measures_of(original, decoded, self.grids[field.name])
                self._measured.setdefault(field.name, []).append((field.steps[own], measures))
            yield from zip(field.steps[own].tolist(), found, strict=True)

    def _look_for_loss(self, field: Field, steps: Array, original: Array, decoded: Array) -> None:
        if not field.exact and field.name not in self.losses:
            given, error = given_and_error(original, decoded, ~is_missing(original, field.missing))
            if loss := find_loss(given, error, field.dims):
                self.losses[field.name] = int(steps[loss[0]]), loss[1]

    def _match(self, report: Report) -> Array:
        """By time, so that any part of the input can be given; failing that, by position."""
        stored, given = self._archive.times, self.source.times
        if given is not None and len(stored) and not np.array_equal(stored, given):
            order = np.argsort(stored, kind="stable")
            right = np.searchsorted(stored[order], given).clip(max=len(stored) - 1)
            near = order[np.stack([(right - 1).clip(min=0), right])]
            nearest = near[np.abs(stored[near] - given).argmin(axis=0), np.arange(len(given))]
            # A solver may have saved its times in single precision.
            slack = 1e-3 * np.diff(stored[order]).min() if len(stored) > 1 else 0
            found = np.abs(stored[nearest] - given) <= np.minimum(slack, 1e-6 * np.abs(given))
            numbered = np.array_equal(stored, np.arange(len(stored)))
            if found.any() and not (numbered and len(stored) == len(given)):
                return np.where(found, nearest, ABSENT)
            if len(stored) == len(given) and not numbered:
                report("warning", "the input's times are not the archive's; steps go by position")
        if len(stored) != len(self.source):
            raise InputError(
                f"the input ({listing(self.source.paths, 3)}) has {len(self.source)} steps and the "
                f"archive has {len(stored)}, with no times in common to match them by. Give the "
                "same files and flags as to compress."
            )
        return np.arange(len(stored))


def _open_input(
    archive: Archive, names: Sequence[str], args: argparse.Namespace, report: Report
) -> Source | ArchivedInput:
    original = archive_given(args.against)
    if original is None:
        request = request_from(args, archive)
        request = replace(request, stored={n: request.stored[n] for n in names}, only_stored=True)
        return open_source(args.against, request, report)
    path = args.against[0]
    if original.damage:
        original.close()
        raise InputError(f"{path} is damaged, so it cannot stand for the original. Give another.")
    if lossy := [name for name in names if name in original and not original[name].exact]:
        report(
            "warning",
            f"{path} has {listing(lossy)} compressed with loss, so the errors measured against it "
            "are not the true ones. Write the original with exact=true.",
        )
    return ArchivedInput(original, path)


def _coordinates(source: Source | ArchivedInput) -> dict[str, Coordinate]:
    return source.statics if isinstance(source, ArchivedInput) else coordinates_in(source)
