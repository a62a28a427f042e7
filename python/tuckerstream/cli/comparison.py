"""An archive beside the files that it was made from, step by step."""

import argparse
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..archive import Archive, Field
from ..errors import InputError
from ..sources import Source
from ..sources.model import Array, Report, listing, same, shape_text
from .input_flags import request_from

ABSENT = -1


@dataclass(frozen=True)
class Deviation:
    """Of one step. With a variable axis, each figure is that of the worst variable."""

    relative: float = 0.0  # ‖Y − Ŷ‖ / ‖Y‖
    rms: float = 0.0
    pointwise: float = 0.0
    share: float = 0.0  # of the error that is allowed
    fault: str | None = None  # why the promise is broken, if it is


def _beyond_measure(fault: str) -> Deviation:
    return Deviation(math.inf, math.inf, math.inf, math.inf, fault)


def measure(original: Array, decoded: Array, field: Field) -> Deviation:
    if original.shape != decoded.shape:
        shapes = f"{shape_text(decoded.shape)}, and the input's is {shape_text(original.shape)}"
        return _beyond_measure(f"its shape is {shapes}")
    if field.exact:
        if same(original, decoded):
            return Deviation()
        worst = _deviation(original, decoded, field)
        return replace(worst, share=math.inf, fault="it is not exactly equal")
    pairs = [(original, decoded)]
    if field.variable_axis is not None:
        pairs = list(zip(*(np.moveaxis(a, field.variable_axis, 0) for a in pairs[0]), strict=True))
    return largest([_deviation(given, read, field) for given, read in pairs])


def largest(deviations: Sequence[Deviation]) -> Deviation:
    """Each figure at its worst, and the fault of the deviation that takes the largest share."""
    return replace(
        max(deviations, key=lambda d: d.share),
        relative=max(d.relative for d in deviations),
        rms=max(d.rms for d in deviations),
        pointwise=max(d.pointwise for d in deviations),
    )


def is_missing(values: Array, field: Field) -> Array:
    if field.missing is None:
        return np.zeros(values.shape, bool)
    return np.asarray(np.isnan(values) if math.isnan(field.missing) else values == field.missing)


def _deviation(original: Array, decoded: Array, field: Field) -> Deviation:
    missing = is_missing(original, field)
    if moved := np.count_nonzero(missing != is_missing(decoded, field)):
        return _beyond_measure(f"{moved} cells are missing on one side only")
    if missing.any():
        original, decoded = original[~missing], decoded[~missing]
    if not (np.isfinite(original).all() and np.isfinite(decoded).all()):
        return _beyond_measure("it has cells that are not finite")
    wide = np.result_type(original, decoded, np.float64)
    given, error = original.astype(wide).ravel(), decoded.astype(wide).ravel()
    with np.errstate(over="ignore"):
        error -= given
    (_, size), (pointwise, rms) = _peak_and_rms(given), _peak_and_rms(error)
    if not pointwise:
        return Deviation()
    allowed = max(field.tolerance * size, field.abs_tolerance)
    share = rms / allowed if allowed else math.inf
    fault = f"its error is {share:.6g} times the bound" if not share <= 1 else None
    return Deviation(rms / size if size else math.inf, rms, pointwise, share, fault)


def _peak_and_rms(values: Array) -> tuple[float, float]:
    """Overwrites `values`. They are scaled first, so that their squares stay in range."""
    peak = float(np.abs(values).max(initial=0))
    if peak in (0, math.inf):
        return peak, peak
    with np.errstate(under="ignore"):
        values /= peak
        return peak, peak * (float(np.linalg.norm(values)) / math.sqrt(values.size))


class Comparison:
    """The input named by --against, with its steps matched to the archive's.

    Attributes:
        names: the fields that both have.
        steps: the archive's step for each of the input's, or ABSENT.
    """

    def __init__(
        self, archive: Archive, names: Sequence[str], args: argparse.Namespace, report: Report
    ) -> None:
        request = request_from(args, archive)
        request = replace(request, stored={n: request.stored[n] for n in names}, only_stored=True)
        self._archive = archive
        self.source = Source(args.against, request, report)
        try:
            self.names = [name for name in names if name in self.source.fields]
            self.steps = self._match(report)
        except BaseException:
            self.source.close()
            raise

    def deviations(self, advance: Callable[[int], None]) -> Iterator[tuple[int, str, Deviation]]:
        """For each of the archive's steps that the input has too, and each field in it."""
        for own, step in enumerate(self.steps.tolist()):
            nbytes = 0
            for name in self.names if step != ABSENT else ():
                original, field = self.source.read(name, own), self._archive[name]
                if original is None:
                    continue
                row = int(np.searchsorted(field.steps, step))
                if row < len(field) and field.steps[row] == step:
                    yield step, name, measure(original, np.asarray(field[row]), field)
                else:
                    yield step, name, _beyond_measure("only the input has it")
                nbytes += original.nbytes
            advance(nbytes)

    def original(self, name: str, step: int) -> Array | None:
        """The input's values at a step of the archive."""
        found = np.flatnonzero(self.steps == step)
        return self.source.read(name, int(found[0])) if len(found) else None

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
