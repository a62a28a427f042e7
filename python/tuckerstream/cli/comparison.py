"""An archive beside the files that it was made from, step by step."""

import argparse
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..archive import Archive, Coordinate, Field
from ..archive.patches import Patch
from ..bound import Bound
from ..errors import InputError
from ..sinks.claims import step_bounds
from ..sources import Source
from ..sources.model import Array, Report, listing, same, shape_text
from ..sources.steps import Batch, joined
from .grid import StepGrid, coordinates_in, is_missing, rulers_of
from .input_flags import request_from
from .losses import find_loss
from .measures import Measures, given_and_error, measures_of

ABSENT = -1
Original = Array | list[Patch]  # one step of the input


@dataclass(frozen=True)
class Deviation:
    """Of one step. Where variables or layers have their own bounds, each figure is the worst's."""

    relative: float = 0.0  # ‖Y − Ŷ‖ / ‖Y‖
    rms: float = 0.0
    pointwise: float = 0.0  # the largest error of any cell
    share: float = 0.0  # of the error that the bound on the norm allows
    cell_share: float = 0.0  # of the error that a cell is allowed, in the worst cell
    fault: str | None = None  # why the promise is broken, if it is

    @property
    def worst_share(self) -> float:
        return max(self.share, self.cell_share)


_EQUAL = Deviation()


def _beyond_measure(fault: str) -> Deviation:
    return Deviation(math.inf, math.inf, math.inf, math.inf, math.inf, fault)


def largest(deviations: Sequence[Deviation]) -> Deviation:
    """Each figure at its worst, and the first fault."""
    if len(deviations) == 1:
        return deviations[0]
    return Deviation(
        max(d.relative for d in deviations),
        max(d.rms for d in deviations),
        max(d.pointwise for d in deviations),
        max(d.share for d in deviations),
        max(d.cell_share for d in deviations),
        next((d.fault for d in deviations if d.fault), None),
    )


def measure(original: Array, decoded: Array, field: Field, bound: Bound) -> list[Deviation]:
    """For each of some steps, which lie along the first axis."""
    steps = len(original)
    if original.shape != decoded.shape:
        ours, theirs = shape_text(decoded.shape[1:]), shape_text(original.shape[1:])
        return [_beyond_measure(f"its shape is {ours}, and the input's is {theirs}")] * steps
    if field.exact and same(original, decoded):
        return [_EQUAL] * steps
    kinds = {"variable": field.variable_axis, "layer": field.layer_axis}
    axes = {kind: 1 + axis for kind, axis in kinds.items() if axis is not None and not field.exact}
    counts = [original.shape[axis] for axis in axes.values()]
    parts, firsts = math.prod(counts), range(1, 1 + len(axes))
    rows = (np.moveaxis(a, [*axes.values()], firsts) for a in (original, decoded))
    rows = (a.reshape(steps * parts, -1) for a in rows)
    found = _deviations(next(rows), next(rows), field.missing, bound)
    if field.exact:
        return [
            _EQUAL
            if same(given, read)
            else replace(d, share=math.inf, fault="it is not exactly equal")
            for given, read, d in zip(original, decoded, found, strict=True)
        ]
    for row, deviation in enumerate(found):
        if deviation.fault and axes:
            indices = zip(axes, np.unravel_index(row % parts, counts), strict=True)
            where = ", ".join(f"{kind} {index}" for kind, index in indices)
            found[row] = replace(deviation, fault=f"in {where}, {deviation.fault}")
    return [largest(found[k : k + parts]) for k in range(0, len(found), parts)]


def _deviations(
    original: Array, decoded: Array, missing: float | None, bound: Bound
) -> list[Deviation]:
    """Each row is a step, or a part of one that keeps the bounds by itself."""
    valid = ~is_missing(original, missing)
    moved = np.count_nonzero(valid == is_missing(decoded, missing), axis=1)
    is_finite = np.isfinite(original) & np.isfinite(decoded)
    all_finite = np.asarray((is_finite | ~valid).all(1))
    given, error = given_and_error(original, decoded, valid & is_finite)
    errors, counts = np.abs(error), np.count_nonzero(valid, axis=1)
    norms, rms = _rms(np.abs(given), counts).tolist(), _rms(errors, counts).tolist()
    found = []
    for row, pointwise in enumerate(errors.max(1, initial=0).tolist()):
        if moved[row]:
            found.append(_beyond_measure(f"{moved[row]} cells are missing on one side only"))
        elif not all_finite[row]:
            found.append(_beyond_measure("it has cells that are not finite"))
        elif not pointwise:
            found.append(_EQUAL)
        else:
            share, cell_share, faults = 0.0, 0.0, []
            if bound.on_norm:
                allowed = max(bound.tolerance * norms[row], bound.abs_tolerance)
                share = rms[row] / allowed if allowed else math.inf
                if not share <= 1:
                    faults.append(f"its error is {share:.6g} times the bound")
            if bound.on_cells or bound.keep_range or bound.keep_zeros:
                cells = (a[row][valid[row]] for a in (original, decoded, errors))
                cell_share, broken = _check_cells(next(cells), next(cells), next(cells), bound)
                faults += broken
            if bound.keep_sum:
                faults += _check_sum(original[row][valid[row]], decoded[row][valid[row]])
            relative = rms[row] / norms[row] if norms[row] else math.inf
            fault = "; ".join(faults) or None
            found.append(Deviation(relative, rms[row], pointwise, share, cell_share, fault))
    return found


def _check_cells(given: Array, read: Array, errors: Array, bound: Bound) -> tuple[float, list[str]]:
    """The worst cell's share of its allowance, and the faults, over one step's valid cells."""
    share = 0.0
    broken: dict[str, Array] = {}
    is_real = given.dtype.kind != "c"
    if bound.on_cells:
        allowed = bound.allowances(given)
        with np.errstate(all="ignore"):
            share = float(np.max(errors / allowed, where=errors > 0, initial=0))
        broken[f"are off by more than is allowed, by up to {share:.6g} times"] = errors > allowed
    if bound.max_error_of_value and not (bound.max_error or bound.max_error_of_range) and is_real:
        broken["have lost their sign"] = np.sign(given) != np.sign(read)
    if bound.keep_zeros:
        broken["were zero, and are not"] = (given == 0) & (read != 0)
    if bound.keep_range:
        before, after = (given, read) if is_real else (np.abs(given), np.abs(read))
        broken["lie outside the step's range"] = (after < before.min()) | (after > before.max())
    counts = {what: np.count_nonzero(cells) for what, cells in broken.items()}
    return share, [f"{count} cells {what}" for what, count in counts.items() if count]


def _check_sum(given: Array, read: Array) -> list[str]:
    """Over one step's valid cells: |Σy − Σŷ| ≤ u · (Σ|y| + Σ|ŷ|), in each part if complex."""
    roundoff = float(np.finfo(read.dtype).eps) / 2
    for part in (np.real, np.imag) if given.dtype.kind == "c" else (np.real,):
        shift = -math.frexp(max(np.abs(part(a)).max() for a in (given, read)))[
            1
        ]  # so that the sums stay in range
        before, after = (np.ldexp(part(a).astype(np.float64), shift) for a in (given, read))
        total = float(np.abs(before).sum() + np.abs(after).sum())
        if abs((after - before).sum()) > roundoff * total:  # which may be that sum's own rounding
            drift = abs(math.fsum(np.concatenate([after, -before])))
            if drift > roundoff * total:
                return [
                    f"its sum has drifted {drift / (roundoff * total):.3g} times as far as rounding"
                ]
    return []


def _rms(sizes: Array, counts: Array) -> Array:
    """Of each row. They are scaled first, so that their squares stay in range."""
    peaks = sizes.max(1, initial=0)
    with np.errstate(all="ignore"):
        scaled = sizes / peaks[:, None]
        rms = peaks * np.sqrt(np.einsum("ij,ij->i", scaled, scaled) / counts)
    return np.where((peaks == 0) | np.isinf(peaks), peaks, rms)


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
        request = request_from(args, archive)
        request = replace(request, stored={n: request.stored[n] for n in names}, only_stored=True)
        self._archive = archive
        self.losses: dict[str, tuple[int, str]] = {}
        self.unbounded: set[str] = set()
        self._measured: dict[str, list[tuple[Array, Measures]]] = {}
        self.source = Source(args.against, request, report)
        try:
            self.names = [name for name in names if name in self.source.fields]
            self.steps = self._match(report)
            coords = coordinates_in(self.source) | archive.coords
            lossy = (archive[name] for name in self.names if not archive[name].exact)
            self.grids = {field.name: self._grid(field, coords) for field in lossy}
        except BaseException:
            self.source.close()
            raise

    def deviations(self, advance: Callable[[int], None]) -> Iterator[tuple[int, str, Deviation]]:
        """For each of the archive's steps that the input has too, and each field in it."""
        bounds = {name: step_bounds(self._archive[name]) for name in self.names}
        done = nbytes = 0
        for batch in joined(self.source.batches(self.names)):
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

    def original(self, name: str, step: int) -> Array | None:
        """The input's values at a step of the archive."""
        found = np.flatnonzero(self.steps == step)
        return self.source.read(name, int(found[0])) if len(found) else None

    def _grid(self, field: Field, coords: Mapping[str, Coordinate]) -> StepGrid:
        dims = field.dims or self.source.fields[field.name].dims
        rulers = rulers_of(
            field.name, field.shape[1:], dims, field.attrs, coords, field.mesh, field.variable_axis
        )
        return StepGrid(rulers, field.missing, field.variable_axis, field.layer_axis)

    def _compare(self, batch: Batch, bounds: list[Bound]) -> Iterator[tuple[int, Deviation]]:
        """Steps that follow one another in the field, under one bound, are measured together."""
        field, steps = self._archive[batch.name], self.steps[batch.steps]
        rows = np.searchsorted(field.steps, steps).clip(max=len(field) - 1)
        is_stored = (field.steps[rows] == steps) & (steps != ABSENT)
        for step in steps[~is_stored & (steps != ABSENT)].tolist():
            yield step, _beyond_measure("only the input has it")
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
            if not (field.exact or bound.on_norm or bound.on_cells):
                self.unbounded.add(field.name)
            if not any(deviation.fault for deviation in found):
                self._look_for_loss(field, field.steps[own], original, decoded)
            elif batch.invalid:  # an archive may also hold cells outside the valid range as data
                for k, step in enumerate(batch.steps[first : first + len(own)].tolist()):
                    unmasked = np.asarray(self.source.read(field.name, step, mask_invalid=False))
                    (other,) = measure(unmasked[None], decoded[k : k + 1], field, bound)
                    found[k] = found[k] if other.fault else other
            if not field.exact and original.size and all(d.pointwise < math.inf for d in found):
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
