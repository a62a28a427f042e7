"""Payloads as objects that rebuild just the cells that are asked for."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..errors import DamagedError
from ..tucker import Tucker
from ..tucker.linalg import Array, expand
from . import _kernels
from .basics import Codec, coded_shape
from .packing import decode_lossless, decode_mask

Index = Sequence[slice | NDArray[np.intp]]


def valid_cells(values: NDArray[Any], missing: float) -> NDArray[np.bool_]:
    if math.isnan(missing):
        return ~np.isnan(values)
    return values != (values.dtype.type(missing) if values.dtype.kind == "f" else missing)


def avoid_marker(values: NDArray[Any], missing: float | None) -> None:
    """Move by one unit any decoded value that has landed on the marker of missing cells."""
    if missing is not None and math.isfinite(missing):
        marker = values.dtype.type(missing)
        with np.errstate(under="ignore"):
            values[values == marker] = np.nextafter(marker, values.dtype.type(not marker))


def codec_name(payload: bytes) -> str:
    return _codec(payload).name.lower().rstrip("2346")


def decode(
    payload: bytes,
    mask: bytes | None,
    *,
    shape: Sequence[int],
    dtype: DTypeLike,
    missing: float | None,
) -> "Decoded":
    """Undo the entropy coding of a segment of this shape, time first."""
    codec, shape, dtype = _codec(payload), tuple(shape), np.dtype(dtype).newbyteorder("=")
    try:
        if codec == Codec.LOSSLESS:
            return _Exact(decode_lossless(payload, shape, dtype), missing)
        if dtype.char not in "fd" or not math.prod(shape) or (mask is not None and missing is None):
            raise _kernels.Corrupt("its codec does not fit the field")
        valid = None if mask is None else decode_mask(mask, shape)
        if codec == Codec.TUCKER:
            return _Model(payload, shape, dtype, missing, valid)
        return _Cells(payload, shape, dtype, missing, valid)
    except _kernels.Corrupt as error:
        raise DamagedError(f"the segment cannot be decoded: {error}") from None


def _codec(payload: bytes) -> Codec:
    if not payload or payload[0] > max(Codec):
        which = f"codec {payload[0]}" if payload else "no codec"
        raise DamagedError(f"the segment has {which}; a newer tuckerstream may read it")
    return Codec(payload[0])


def _select(array: NDArray[Any], index: Index) -> NDArray[Any]:
    view = array[tuple(part if isinstance(part, slice) else slice(None) for part in index)]
    for axis, part in enumerate(index):
        if not isinstance(part, slice):
            view = view.take(part, axis)
    return view


class Decoded:
    """A segment, ready to be read."""

    nbytes: int

    def read(self, index: Index) -> NDArray[Any]:
        """A new array with the outer product of `index`: a slice or positions for each axis."""
        raise NotImplementedError

    def valid(self) -> NDArray[np.bool_] | None:
        """The cells that are not missing, for each step or for all at once; None if all are."""
        raise NotImplementedError

    def model(self) -> Tucker | None:
        """In physical units, with orthonormal spatial factors. Its arrays are shared."""
        return None


class _Exact(Decoded):
    def __init__(self, values: NDArray[Any], missing: float | None) -> None:
        self._values, self._missing = values, missing
        self.nbytes = values.nbytes

    def read(self, index: Index) -> NDArray[Any]:
        return _select(self._values, index).copy()

    def valid(self) -> NDArray[np.bool_] | None:
        valid = None if self._missing is None else valid_cells(self._values, self._missing)
        return None if valid is None or valid.all() else valid


class _Lossy(Decoded):
    def __init__(self, missing: float | None, valid: NDArray[np.bool_] | None) -> None:
        self._missing, self._valid = missing, valid
        self.nbytes = 0 if valid is None else valid.nbytes

    def valid(self) -> NDArray[np.bool_] | None:
        return self._valid

    def _marked(self, values: NDArray[Any], index: Index) -> NDArray[Any]:
        avoid_marker(values, self._missing)
        if self._valid is not None:
            marker = values.dtype.type(self._missing)
            time = index[0] if len(self._valid) > 1 else slice(None)
            np.copyto(values, marker, where=~_select(self._valid, (time, *index[1:])))
        return values


class _Cells(_Lossy):
    """Zeros, or a wavelet segment, which is rebuilt whole."""

    def __init__(
        self,
        payload: bytes,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        missing: float | None,
        valid: NDArray[np.bool_] | None,
    ) -> None:
        super().__init__(missing, valid)
        self._float32, self._exponent = dtype.char == "f", 0
        if payload == bytes([Codec.ZERO]):
            self._values = np.broadcast_to(dtype.type(0), shape)
            return
        real = np.float32 if payload[0] == Codec.WAVELET32 else np.float64
        values = np.zeros((shape[0], *coded_shape(shape[1:])), real)
        self._exponent = _kernels.decode_wavelet(payload, values, np.empty_like(values))
        self._values = values.reshape(shape)
        self.nbytes += values.nbytes

    def read(self, index: Index) -> NDArray[Any]:
        chosen = np.asarray(_select(self._values, index), order="C")
        return self._marked(_kernels.round_values(chosen, self._exponent, self._float32), index)


class _Model(_Lossy):
    def __init__(
        self,
        payload: bytes,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        missing: float | None,
        valid: NDArray[np.bool_] | None,
    ) -> None:
        super().__init__(missing, valid)
        coded = coded_shape(shape[1:])
        self._float32 = dtype.char == "f"
        self._exponent, core, (time, *space) = _kernels.decode_tucker(payload, (shape[0], *coded))
        # Axes that the payload leaves out get a factor of 1.
        axes = [axis for axis in range(1, len(shape)) if shape[axis] > 1] or [1]
        columns = dict(zip(axes, space, strict=True))
        self._factors: list[Array] = [np.ascontiguousarray(time.T)] + [
            np.ascontiguousarray(columns[axis].T) if axis in columns else np.ones((1, 1))
            for axis in range(1, max(2, len(shape)))
        ]
        self._core = core.reshape([factor.shape[1] for factor in self._factors])
        self.nbytes += core.nbytes + sum(factor.nbytes for factor in self._factors)

    def read(self, index: Index) -> NDArray[Any]:
        rows = [factor[part] for factor, part in zip(self._factors, index, strict=False)]
        with np.errstate(all="ignore"):
            values = np.asarray(expand(self._core, rows), order="C")
        rounded = _kernels.round_values(values, self._exponent, self._float32)
        return self._marked(rounded.reshape([len(part) for part in rows]), index)

    def model(self) -> Tucker:
        # Half of the scale goes to each, since the core alone could leave the range of float64.
        half = self._exponent // 2 if abs(self._exponent) > 500 else 0
        time, *space = self._factors
        return Tucker(self._core * 2.0 ** (self._exponent - half), (time * 2.0**half, *space))
