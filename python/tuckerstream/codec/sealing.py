"""From a run of steps to the smallest payload that keeps each within its budget."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..tucker.bases import Bases
from ..tucker.linalg import ROUNDOFF
from .basics import Codec, Encoded, per_slice
from .cells import Cells, Held, Units, as_cells
from .completion import complete
from .packing import encode_lossless, encode_mask
from .subject import Subject
from .tucker import encode_tucker
from .wavelet import WaveletEncoder


@dataclass(frozen=True)
class Sealed:
    payload: bytes
    mask: bytes | None = None
    ranks: tuple[int, ...] = ()  # time first; empty where there is no Tucker model
    used: tuple[float, ...] = (0.0,)  # of each step's error budget, or of all alike

    @property
    def spent(self) -> float:
        return max(self.used)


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
    subject = Subject.of(slices, bases.factors)
    encoded = encode_tucker(subject, budgets, units.exponent, 1 if quick else 2)
    if encoded is None:
        return seal_cells([as_cells(step, bases) for step in steps], units, quick)
    return _sealed(encoded, steps, None)


def seal_cells(steps: Sequence[Held], units: Units, quick: bool) -> Sealed:
    """Steps whose values are cells."""
    cells = Cells(steps, units)
    raw = math.prod(cells.shape) * units.dtype.itemsize
    best = _smaller(cells, quick)
    mask = None if cells.valid is None else encode_mask(cells.valid)
    if best is None or len(best.payload) > raw / 8:
        payload = encode_lossless(cells.in_own_type())
        if best is None or len(payload) <= len(best.payload) + len(mask or b""):
            used = (0.0 if step.exact else 1 - step.left / step.budget for step in steps)
            return Sealed(payload, used=tuple(used))
    return _sealed(best, steps, mask)


def _smaller(cells: Cells, quick: bool) -> Encoded | None:
    """A codec is run to the end only where estimates give it a chance of being the smaller."""
    wavelet = WaveletEncoder(cells)
    model = _as_model(cells, quick, wavelet.estimate)
    if model is not None and len(model.payload) < 1.05 * wavelet.estimate:
        return model
    found = filter(None, [model, wavelet.encode()])
    return min(found, key=lambda encoded: len(encoded.payload), default=None)


def _as_model(cells: Cells, quick: bool, rival: float) -> Encoded | None:
    slack = 8 * ROUNDOFF * sum(n * min(n, 64) ** 0.5 + 100 for n in cells.shape[1:])
    if (slack * cells.norms > 0.05 * cells.budgets).any():  # rounding would eat the budget
        return None
    subject = Subject(cells.shape, cells.over_budgets)
    if cells.valid is not None:
        steps = cells.stacked(np.float64)
        steps *= per_slice(1 / cells.budgets, steps.ndim)
        if not quick:
            with suppress(np.linalg.LinAlgError):
                complete(steps, cells.valid)
        subject = Subject.of(steps)
    return encode_tucker(subject, cells.budgets, cells.units.exponent, 1, rival)


def _sealed(encoded: Encoded, steps: Sequence[Held], mask: bytes | None) -> Sealed:
    unused = (1 - encoded.shares) * [step.left / step.budget for step in steps]
    return Sealed(encoded.payload, mask, encoded.ranks, tuple((1 - unused).tolist()))
