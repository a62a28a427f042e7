"""A Tucker model that follows a stream, one step at a time."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from .bases import Bases, Projection
from .checks import checked_tolerance, finite_exponent, real_array, scaled
from .linalg import Array, energies, energy, extended, padded, spectrum
from .model import Tucker
from .truncation import orthonormal_in_time, truncated

_TRACKED = 0.3  # of the tolerance; `model` truncates with the rest
_SPATIAL = 0.8  # of that; the time mode gets what space leaves
_NOISE = 0.9  # of the tolerance: as much white noise as may be left out of the bases
_BLOCK = 16  # projected steps that update the time mode together
_BATCH = 64  # steps that a batch start samples


class StreamingTucker:
    """Keeps ‖Y − Ŷ‖ ≤ tolerance · ‖Y‖ for every step Y, without keeping the steps.

    >>> x = np.linspace(0, 1, 50)
    >>> steps = np.array([np.outer(np.sin(3 * x + t), np.exp(-t * x)) for t in x])
    >>> stream = StreamingTucker(tolerance=1e-3)
    >>> for step in steps:
    ...     stream.update(step)
    >>> errors = np.linalg.norm(stream.model().reconstruct() - steps, axis=(1, 2))
    >>> bool((errors <= 1e-3 * np.linalg.norm(steps, axis=(1, 2))).all())
    True
    """

    def __init__(self, tolerance: float) -> None:
        self._tolerance = checked_tolerance(tolerance)
        self._bases = Bases([])
        self._noise = 0.0  # the relative residual that growth could not lower
        # Steps are held divided by their norms, each of which is a mantissa and an exponent.
        self._norms: list[tuple[float, int]] = []
        self._errors: list[float] = []
        self._waiting: list[Array] = []  # projected, but not yet in the time mode
        self._slices = np.zeros(0)  # orthonormal; with the rows below they give the other steps
        self._rows: list[Array] = []

    def __len__(self) -> int:
        return len(self._norms)

    @property
    def ranks(self) -> tuple[int, ...]:
        """As tracked, time first, before `model` truncates them. Empty before the first step."""
        return (len(self._updated_time()[0]), *self._bases.ranks) if self else ()

    def update(self, step: ArrayLike) -> None:
        """Add one step. A refused step changes nothing."""
        values = self._checked(step, len(self))
        bases = self._bases if self else Bases.empty(values.shape)
        exponent = self._norms[-1][1] if self else 0
        projection = bases.project(values, exponent)
        if not 2.0**-200 < projection.squares < 2.0**200:
            exponent = finite_exponent(values, f"step {len(self)}")
            projection = bases.project(values, exponent)
        self._add(values, exponent, bases, projection)

    def update_many(self, steps: Iterable[ArrayLike]) -> None:
        """Add steps in order. An array or a list is taken whole or not at all.

        On an empty stream, an array or a list is a batch start: it sets the bases in one go.
        """
        if isinstance(steps, np.ndarray | Sequence):
            batch = [self._checked(step, len(self) + i) for i, step in enumerate(steps)]
            for index, values in enumerate(batch, len(self)):
                _check_shape(values, batch[0].shape, index)
                finite_exponent(values, f"step {index}")
            steps = batch
            if batch and not self:
                self._start(batch)
                steps = batch[1:]
        for step in steps:
            self.update(step)

    def model(self) -> Tucker:
        """The steps so far, time first. The factors are orthonormal, and the core's slices along
        time are orthogonal. The stream itself is not changed.
        """
        if not self:
            raise InputError("the stream has no steps yet; call update first.")
        slices, newest, errors = self._updated_time()
        rows = np.vstack(
            [padded(block, (len(block), len(slices))) for block in self._rows + newest]
        )
        if not len(slices):
            shape = (len(self), *map(len, self._bases.factors))
            return Tucker(np.zeros((1,) * len(shape)), tuple(np.eye(n, 1) for n in shape))
        left = 0.99 * self._tolerance - np.append(self._errors[: len(self) - len(errors)], errors)
        small = truncated(rows, slices, left)
        mantissas, exponents = map(np.array, zip(*self._norms, strict=True))
        top = int(exponents[mantissas > 0].max())
        with np.errstate(under="ignore"):
            sizes = np.ldexp(mantissas, exponents - top)
            time, core = orthonormal_in_time(small.factors[0] * sizes[:, None], small.core)
            space = map(np.matmul, self._bases.factors, small.factors[1:])
            return Tucker(np.ldexp(core, top), (time, *space))

    def _checked(self, step: ArrayLike, index: int) -> NDArray[Any]:
        values = real_array(step, f"step {index}")
        if self:
            _check_shape(values, tuple(map(len, self._bases.factors)), index)
        return values

    def _start(self, batch: list[NDArray[Any]]) -> None:
        """Fit the bases to a sample of the batch, and add its first step."""
        sample = batch[:: -(-len(batch) // _BATCH)]
        units = np.stack([scaled(step, finite_exponent(step, "a step")) for step in sample])
        for unit in units:
            unit /= math.sqrt(energy(unit)) or 1
        budget = self._tolerance * math.sqrt(len(units))
        bases = _grown(Bases.empty(batch[0].shape), units, budget, noisy=True)
        exponent = finite_exponent(batch[0], "step 0")
        self._add(batch[0], exponent, bases, bases.project(batch[0], exponent))

    def _add(self, step: NDArray[Any], exponent: int, bases: Bases, seen: Projection) -> None:
        norm = math.sqrt(seen.squares)
        budget = self._tolerance * norm
        threshold = max(_SPATIAL * _TRACKED * budget, min(self._noise * norm, _NOISE * budget))
        error = bases.residual(step, exponent, seen, threshold)
        if error > threshold:
            for noisy in (True, False, False):
                bases = _grown(bases, scaled(step, exponent)[None], budget, noisy)
                seen = bases.project(step, exponent)
                error = bases.residual(step, exponent, seen, threshold)
                if error <= _NOISE * budget:
                    break
            self._noise = max(self._noise, 1.05 * error / norm)
        self._bases = bases
        self._norms.append((norm, exponent))
        self._errors.append(error / (norm or 1))
        self._waiting.append(seen.core / (norm or 1))
        if len(self._waiting) == _BLOCK:
            self._slices, rows, errors = self._updated_time()
            self._rows += rows
            self._errors[-_BLOCK:] = errors.tolist()
            self._waiting = []

    def _updated_time(self) -> tuple[Array, list[Array], Array]:
        """The slices, and the waiting steps' rows and errors, after a block of the incremental SVD.

        The earlier rows stay as they are: they only gain zeros, and are rotated in `model`.
        """
        ranks, size = self._bases.ranks, self._bases.core_size
        count = len(self._slices)
        slices = padded(self._slices, (count, *ranks)) if count else np.zeros((0, *ranks))
        errors = np.array(self._errors[len(self) - len(self._waiting) :])
        if not self._waiting or not size:
            return slices, [np.zeros((len(errors), count))], errors
        block = np.stack([padded(core, ranks) for core in self._waiting]).reshape(-1, size)
        basis = slices.reshape(count, size).T
        # A step's spatial residual is orthogonal to the bases that it was projected on, but not to
        # later columns, and the slices reach into those. So there the two errors are added.
        settled = np.array([core.shape == ranks for core in self._waiting])
        aim = np.maximum(
            _TRACKED * self._tolerance, np.minimum(1.25 * errors, 0.95 * self._tolerance)
        )
        room = np.where(settled, np.sqrt(aim**2 - errors**2), aim - errors)
        outside = (block - (block @ basis) @ basis.T) / room[:, None]
        if energies(outside).max() > 1:
            found = spectrum(outside.T, 0.25).vectors
            # Summed from the end: at tight tolerances a difference would drown in rounding.
            left = np.cumsum((outside @ found[:, ::-1]) ** 2, axis=1)
            rank = int(np.count_nonzero(left.max(axis=0) > 0.5))
            basis = extended(basis, found[:, : min(rank, size - count)])
        rows = block @ basis
        more = np.sqrt(energies(block - rows @ basis.T))
        errors = np.where(settled, np.hypot(errors, more), errors + more)
        return basis.T.reshape(-1, *ranks), [rows], errors


def _grown(bases: Bases, steps: Array, budget: float, noisy: bool) -> Bases:
    """Growing to half of the threshold makes the next growth rare."""
    return bases.grown(steps, _SPATIAL * _TRACKED * budget / 2, _NOISE * budget if noisy else None)


def _check_shape(values: NDArray[Any], shape: tuple[int, ...], index: int) -> None:
    if values.shape != shape:
        raise InputError(
            f"step {index} has shape {values.shape}, but the stream's is {shape}; "
            "nothing was changed. Use one stream for each shape."
        )
