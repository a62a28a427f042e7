"""Coding one block for the ADIOS2 operator, whose decoder is csrc/operator/envelope.cpp."""

import dataclasses
import functools
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..codec.basics import CodecId
from ..codec.masks import valid_cells
from ..errors import OptionError
from ..options import KEYS, TIGHTEST_TOLERANCE, FieldOptions, parse, resolve
from ..track import StreamSpec, encode_alone
from ..track.kept import kept_stream
from ..writer.arrays import holds
from ..writer.field_block import policy_of

_PARAMETERS = [k.name for k in KEYS if k.per_field and k.name not in ("variable_axis", "exact")]
_WITHOUT_NATIVE_DECODER = (bytes([CodecId.LOSSLESS]), bytes([CodecId.COMPLEX, CodecId.LOSSLESS]))


def encode(parameters: str, values: NDArray[Any], limit: int) -> bytes:
    """The missing cells and then a segment of one step; empty unless that fits in `limit` bytes."""
    options = _options(parameters, values.dtype)
    missing = options.missing
    if missing is None or not holds(values.dtype, missing):
        missing = math.nan
    policy = policy_of(options)
    spec = StreamSpec(values.shape, values.dtype, options.bound, missing, policy)
    layers = _layers(options.layer_axis, values.ndim)
    with np.errstate(all="warn", under="ignore"):  # whatever the host has asked for
        encoded = encode_alone(spec, values, functools.partial(kept_stream, layers=layers))
        if encoded is None or encoded.payload.startswith(_WITHOUT_NATIVE_DECODER):
            return b""
        gaps = _gaps(values, missing, encoded.mask is not None)
    return gaps + encoded.payload if gaps and len(gaps) + len(encoded.payload) <= limit else b""


@functools.lru_cache
def _options(parameters: str, dtype: np.dtype[Any]) -> FieldOptions:
    settings = parse(parameters)
    for field, key in settings:
        if field is not None or key not in _PARAMETERS:
            name = key if field is None else f"{field}.{key}"
            raise OptionError(f'unknown parameter "{name}"; it takes {", ".join(_PARAMETERS)}.')
    options = resolve(settings).defaults
    if dtype.kind == "c" and not options.compress_complex:
        raise OptionError(
            "it is complex. Set compress_complex to true to bound the modulus of its error."
        )
    limit = TIGHTEST_TOLERANCE[np.finfo(dtype).dtype.name]
    if 0 < options.tolerance < limit:
        raise OptionError(
            f"tolerance={options.tolerance:g} is tighter than the limit for {dtype}, {limit:g}."
        )
    if dtype.kind == "c" and options.keep_range:
        message = "a complex variable has no order, so the operator leaves keep_range off for it."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        return dataclasses.replace(options, keep_range=False)
    return options


def _layers(axis: int | None, ndim: int) -> tuple[int, ...]:
    if axis is not None and not -ndim <= axis < ndim:
        raise OptionError(
            f"layer_axis={axis} is not among its {ndim} axes. Count them from 0, slowest first."
        )
    return () if axis is None else (axis % ndim,)


def _gaps(values: NDArray[Any], missing: float, any_missing: bool) -> bytes | None:
    """The marker, the number of gaps, and the cells before and in each. None if markers differ."""
    stored = values.dtype.newbyteorder("<")
    if not any_missing:
        return np.array(missing, stored).tobytes() + _varints([0])
    cells = values.reshape(-1)
    absent = ~valid_cells(cells, missing)
    markers = cells[absent]
    bits = markers.view(f"u{cells.real.itemsize}").reshape(len(markers), -1)
    if (bits != bits[0]).any():
        return None
    edges = np.flatnonzero(np.diff(absent, prepend=False, append=False))
    runs = np.concatenate([[len(edges) // 2], np.diff(edges, prepend=0)])
    return markers[:1].astype(stored).tobytes() + _varints(runs)


def _varints(numbers: Any) -> bytes:
    """Seven bits to a byte, lowest first, with the top bit set where more follow."""
    numbers = np.asarray(numbers, np.int64)
    shifts = np.arange(0, max(int(numbers.max()).bit_length(), 1), 7)
    rests = numbers[:, None] >> shifts
    groups = (rests & 0x7F) | (rests > 0x7F) << 7
    return groups[(rests > 0) | (shifts == 0)].astype(np.uint8).tobytes()
