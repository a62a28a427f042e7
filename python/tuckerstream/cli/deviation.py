"""Whether steps that were read back keep every promise that their bound makes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..archive import Field
from ..bound import Bound
from ..sources.model import Array, same, shape_text
from .grid import is_missing
from .measures import given_and_error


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


class Rows(NamedTuple):
    """Stands for a field whose cells have been put side by side, in a row for each variable."""

    exact: bool
    missing: float | None
    variable_axis: int | None
    layer_axis: None = None


_EQUAL = Deviation()


def beyond_measure(fault: str) -> Deviation:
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


def measure(original: Array, decoded: Array, field: Field | Rows, bound: Bound) -> list[Deviation]:
    """For each of some steps, which lie along the first axis."""
    steps = len(original)
    if original.shape != decoded.shape:
        ours, theirs = shape_text(decoded.shape[1:]), shape_text(original.shape[1:])
        return [beyond_measure(f"its shape is {ours}, and the input's is {theirs}")] * steps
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
            found.append(beyond_measure(f"{moved[row]} cells are missing on one side only"))
        elif not all_finite[row]:
            found.append(beyond_measure("it has cells that are not finite"))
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
    if bound.max_error_of_value and not bound.has_floor and is_real:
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
