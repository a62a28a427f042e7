"""From a run of steps to the smallest payload that keeps each within its budget."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..tucker.bases import Bases
from ..tucker.linalg import ROUNDOFF, Array, energy, expand
from . import _kernels
from .basics import Codec, per_slice
from .decoding import avoid_marker, valid_cells
from .filling import fill_smoothly
from .packing import encode_lossless, encode_mask
from .subject import Subject
from .tucker import Encoded, encode_tucker
from .wavelet import encode_wavelet


@dataclass(frozen=True)
class Sealed:
    payload: bytes
    mask: bytes | None = None
    ranks: tuple[int, ...] = ()  # time first; empty where there is no Tucker model
    spent: float = 0.0  # the largest share of its error budget that any step uses


class Held(NamedTuple):
    """A step that waits to be sealed. Its norms are in units of the run's power of two."""

    values: NDArray[Any]  # cells in the field's type, or coefficients in the run's units
    norm: float
    budget: float  # of the promise
    left: float  # for the codec, after tracking and rounding have had their part
    exact: bool = True  # whether `values` are the cells as they were put
    masked: bool = False


@dataclass(frozen=True)
class Units:
    """How a run's numbers relate to its field's."""

    exponent: int
    dtype: np.dtype[Any]
    missing: float | None


def seal_exact(steps: Sequence[NDArray[Any]]) -> Sealed:
    return Sealed(encode_lossless(np.stack(steps)))


def seal_zeros() -> Sealed:
    return Sealed(bytes([Codec.ZERO]))


def seal_projected(steps: Sequence[Held], bases: Bases, units: Units, quick: bool) -> Sealed:
    """Steps whose values are coefficients in the leading columns of `bases`."""
    budgets = np.array([step.left for step in steps])
    slices = np.zeros((len(steps), *bases.ranks))
    for row, step in zip(slices, steps, strict=True):
        row[tuple(map(slice, step.values.shape))] = step.values
    slices /= per_slice(budgets, slices.ndim)
    subject = Subject(slices, bases.factors)
    encoded = encode_tucker(subject, budgets, units.exponent, 1 if quick else 2)
    if encoded is None:
        return seal_cells([as_cells(step, bases) for step in steps], units, quick)
    return _sealed(encoded, steps, None)


def as_cells(step: Held, bases: Bases) -> Held:
    """A projected step, expanded again."""
    factors = [basis[:, :r] for basis, r in zip(bases.factors, step.values.shape, strict=True)]
    left = step.left - bases.slack * step.norm
    return step._replace(values=expand(step.values, factors), left=left)


def seal_cells(steps: Sequence[Held], units: Units, quick: bool) -> Sealed:
    """Steps whose values are cells. Both lossy codecs are tried, and the smaller payload is kept."""
    cells, exponent = _Cells(steps, units), units.exponent
    budgets = np.array([step.left for step in steps])
    raw = len(steps) * steps[0].values.size * units.dtype.itemsize

    best = None
    if cells.suit_a_model():
        subject = Subject(cells.stacked(budgets), None)
        best = encode_tucker(subject, budgets, exponent, 1 if quick else 2, raw / 6)
        del subject
    bar = 1.05 * len(best.payload) if best else np.inf
    other = encode_wavelet(cells.stacked(), budgets, exponent, cells.errors, 2 if quick else 4, bar)
    if other and not (best and len(best.payload) <= len(other.payload)):
        best = other

    mask = None if cells.valid is None else encode_mask(cells.valid)
    if best is None or len(best.payload) > raw / 8:
        payload = encode_lossless(np.stack([_in_own_type(step, units) for step in steps]))
        if best is None or len(payload) <= len(best.payload) + len(mask or b""):
            spent = [1 - step.left / step.budget for step in steps if not step.exact]
            return Sealed(payload, spent=max(spent, default=0.0))
    return _sealed(best, steps, mask)


def _in_own_type(step: Held, units: Units) -> NDArray[Any]:
    if step.exact:
        return step.values
    values = _kernels.round_values(step.values, units.exponent, units.dtype.char == "f")
    avoid_marker(values, units.missing)
    return values


def _sealed(encoded: Encoded, steps: Sequence[Held], mask: bytes | None) -> Sealed:
    unused = (1 - encoded.shares) * [step.left / step.budget for step in steps]
    return Sealed(encoded.payload, mask, encoded.ranks, 1 - float(unused.min()))


class _Cells:
    """The steps of a run, in the run's units."""

    def __init__(self, steps: Sequence[Held], units: Units) -> None:
        exponent, missing = units.exponent, units.missing
        self._steps = steps
        self._scales = [2.0**-exponent if step.exact else 1.0 for step in steps]
        self._shape = (len(steps), *steps[0].values.shape)
        self.valid = None
        if missing is not None and any(step.masked for step in steps):
            self.valid = np.ones(self._shape, bool)
            for row, step in zip(self.valid, steps, strict=True):
                if step.masked:
                    row[...] = valid_cells(step.values, missing)

    def suit_a_model(self) -> bool:
        """Whether the worst-case rounding of matrix products is small beside the budgets."""
        slack = 8 * ROUNDOFF * sum(n * min(n, 64) ** 0.5 + 100 for n in self._shape[1:])
        return all(slack * step.norm < 0.05 * step.left for step in self._steps)

    def stacked(self, divisors: Array | None = None) -> Array:
        values = np.empty(self._shape)
        for index, row in enumerate(values):
            self._load(index, row)
            if self.valid is not None:
                fill_smoothly(row, self.valid[index])
            if divisors is not None:
                row *= 1 / divisors[index]
        return values

    def errors(self, decoded: Array) -> Array:
        squares, original = np.empty(len(decoded)), np.empty(self._shape[1:])
        for index, row in enumerate(decoded):
            row -= self._load(index, original)
            if self.valid is not None:
                np.copyto(row, 0, where=~self.valid[index])
            squares[index] = energy(row)
        return np.sqrt(squares)

    def _load(self, index: int, out: Array) -> Array:
        with np.errstate(over="ignore"):  # only a missing cell's marker can overflow
            return np.multiply(
                self._steps[index].values, self._scales[index], out, dtype=np.float64
            )
