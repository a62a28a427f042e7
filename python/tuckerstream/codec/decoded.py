"""Payloads as objects that rebuild just the cells that are asked for."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import DamagedError
from ..tucker import Tucker
from ..tucker.linalg import Array
from . import _kernels
from .basics import Box, coded_axes, coded_shape
from .masks import avoid_marker, decode_mask

Index = Sequence[slice | NDArray[np.intp]]

_BYTES_AHEAD = 1 << 26  # of the steps that are rebuilt before they are asked for
_NO_BATCH: tuple[list[bytes], int, NDArray[Any]] = [], 0, np.empty(0)  # cells, first step, values


@dataclass(frozen=True)
class StoredSteps:
    """A segment's bytes, and what its label and its field say about them."""

    payload: bytes
    mask: bytes | None
    shape: tuple[int, ...]  # time first
    dtype: np.dtype[Any]
    missing: float | None


class BandedFactor(NamedTuple):
    """A block-diagonal factor, as the part of each row that lies in its block."""

    rows: Array  # padded with zeros to the widest block
    offsets: NDArray[np.int64]  # of each row's first column


@contextmanager
def reporting_damage() -> Iterator[None]:
    try:
        yield
    except _kernels.Corrupt as error:
        raise DamagedError(f"the segment cannot be decoded: {error}") from None


def select(array: NDArray[Any], index: Index) -> NDArray[Any]:
    view = array[tuple(part if isinstance(part, slice) else slice(None) for part in index)]
    for axis, part in enumerate(index):
        if not isinstance(part, slice):
            view = view.take(part, axis)
    return view


class Decoded:
    """A segment, ready to be read. Its models have physical units, and time first."""

    is_corrected = False  # single cells differ from what the model gives
    steps_ahead = 1  # that a reader who takes the steps in order gets rebuilt at once

    @property
    def nbytes(self) -> int:
        """Of memory. It may grow with each read."""
        raise NotImplementedError

    def read(self, index: Index, threads: int = 1) -> NDArray[Any]:
        """A new array with the outer product of `index`: a slice or positions for each axis."""
        raise NotImplementedError

    def valid(self) -> NDArray[np.bool_] | None:
        """The cells that are not missing, for each step or for all at once; None if all are."""
        raise NotImplementedError

    def model(self) -> Tucker | None:
        """With orthonormal spatial factors, and arrays of its own."""
        return None

    def tile_models(self) -> Iterable[tuple[Box, Tucker]] | None:
        """The model of each tile, of which there may be just one. Their arrays are shared."""
        return None

    def banded_model(self) -> tuple[Array, Array, list[BandedFactor]] | None:
        """If the model is tiled: its core, its time factor and its spatial factors."""
        return None


class LossyDecoded(Decoded):
    """Subclasses rebuild the cells, and this puts the marker into the missing ones."""

    def __init__(self, stored: StoredSteps) -> None:
        fits = stored.dtype.char in "fd" and 0 not in stored.shape
        if not fits or (stored.mask is not None and stored.missing is None):
            raise _kernels.Corrupt("its codec does not fit the field")
        self._stored = stored
        self._valid = None if stored.mask is None else decode_mask(stored.mask, stored.shape)
        self._coded = (stored.shape[0], *coded_shape(stored.shape[1:]))

    @property
    def nbytes(self) -> int:
        return 0 if self._valid is None else self._valid.nbytes

    def valid(self) -> NDArray[np.bool_] | None:
        return self._valid

    def read(self, index: Index, threads: int = 1) -> NDArray[Any]:
        values = self._rebuild(index, threads)
        avoid_marker(values, self._stored.missing)
        if self._valid is not None:
            marker = values.dtype.type(self._stored.missing)
            time = index[0] if len(self._valid) > 1 else slice(None)
            np.copyto(values, marker, where=~select(self._valid, (time, *index[1:])))
        return values

    def _rebuild(self, index: Index, threads: int) -> NDArray[Any]:
        raise NotImplementedError

    def _in_physical_units(self, exponent: int, core: Array, factors: Sequence[Array]) -> Tucker:
        """From a model over the coded axes. Those that the payload leaves out get a factor of 1."""
        # Half of the scale goes to each, since the core alone could leave the range of float64.
        half = exponent // 2 if abs(exponent) > 500 else 0
        time, *coded = factors
        shape = self._stored.shape[1:] or (1,)
        known = dict(zip(coded_axes(shape), coded, strict=True))
        space = [known.get(axis, np.ones((1, 1))) for axis in range(len(shape))]
        core = core.reshape(len(core), *(factor.shape[1] for factor in space))
        return Tucker(core * 2.0 ** (exponent - half), (time * 2.0**half, *space))


class NativeDecoded(LossyDecoded):
    """Read by the compiled decoder, which gives a cell the same bits in every selection."""

    def __init__(self, stored: StoredSteps) -> None:
        super().__init__(stored)
        self._reader = _kernels.Reader(stored.payload, self._coded, stored.dtype.itemsize == 4)
        self._last: tuple[int, list[bytes]] = (-1, [])  # the step and the cells of the last read
        self._ahead = _NO_BATCH

    @property
    def nbytes(self) -> int:
        ahead = self._ahead[2].nbytes
        return super().nbytes + len(self._stored.payload) + self._reader.nbytes + ahead

    def _rebuild(self, index: Index, threads: int) -> NDArray[Any]:
        wanted = [_positions(part, n) for part, n in zip(index, self._stored.shape, strict=True)]
        shape = tuple(map(len, wanted))
        if not math.prod(shape):
            return np.empty(shape, self._stored.dtype)
        ascending, back = zip(*map(_ascending, wanted), strict=True)
        space = [
            axis for axis, n in zip(ascending[1:], self._stored.shape[1:], strict=True) if n > 1
        ]
        axes = [ascending[0], *(space or [np.zeros(1, np.int64)])]
        read = self._read_step if self.steps_ahead > 1 and len(axes[0]) == 1 else self._read
        values = read(axes, threads).astype(self._stored.dtype, copy=False)
        return select(values.reshape(tuple(map(len, ascending))), back)

    def _read(self, axes: Sequence[NDArray[np.int64]], threads: int) -> NDArray[Any]:
        values = np.empty(tuple(map(len, axes)), "f4" if self._reader.reads_floats else "f8")
        with reporting_damage():
            self._reader.read(axes, values, threads)
        return values

    def _read_step(self, axes: Sequence[NDArray[np.int64]], threads: int) -> NDArray[Any]:
        """Threads may race here: a batch never changes, and a miss only costs time."""
        step, cells = int(axes[0][0]), [axis.tobytes() for axis in axes[1:]]
        in_order, self._last = self._last == (step - 1, cells), (step, cells)
        known, first, batch = self._ahead
        if known != cells or not first <= step < first + len(batch):
            size = math.prod(map(len, axes)) * self._stored.dtype.itemsize
            count = min(self.steps_ahead, _BYTES_AHEAD // size, self._coded[0] - step)
            if count < 2 or not in_order:
                return self._read(axes, threads)
            # One array gets large pages, which cost far less than fresh ones for each step.
            first, batch = step, self._read([np.arange(step, step + count), *axes[1:]], threads)
        self._ahead = (cells, first, batch) if step + 1 < first + len(batch) else _NO_BATCH
        return batch[step - first].astype(self._stored.dtype)


def _positions(part: slice | NDArray[np.intp], length: int) -> NDArray[np.int64]:
    return np.arange(*part.indices(length)) if isinstance(part, slice) else np.asarray(part)


def _ascending(positions: NDArray[np.int64]) -> tuple[NDArray[np.int64], Any]:
    """Each position once and in order, and the index that leads back from those."""
    if len(positions) == 1 or (positions[1:] > positions[:-1]).all():
        return positions, slice(None)
    return np.unique(positions, return_inverse=True)
