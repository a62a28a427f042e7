"""Coding one block for the ADIOS2 operator, whose decoder is csrc/operator/envelope.cpp."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import OptionError
from ..options import TIGHTEST_TOLERANCE, FieldOptions, parse, resolve
from ..store.records import FieldRecord
from ..track import Lane
from ..writer.arrays import holds
from ..writer.budget import allowed

_PARAMETERS = ("tolerance", "abs_tolerance", "missing")
_LOSSLESS = 1  # the one codec without a native decoder
_LEAST_MEMORY = 256_000_000


def encode(parameters: str, values: NDArray[Any], limit: int) -> bytes:
    """The missing cells and then a segment of one step; empty unless that fits in `limit` bytes."""
    options = _options(parameters, values.dtype.name)
    missing = options.missing
    if missing is None or not holds(values.dtype, missing):
        missing = math.nan
    field = FieldRecord(
        "", values.dtype, values.shape, options.tolerance, options.abs_tolerance, None, missing
    )
    with np.errstate(all="warn", under="ignore"):  # whatever the host has asked for
        memory = max(_LEAST_MEMORY, 8 * values.nbytes)
        lane = Lane(values.shape, values.dtype, missing=missing, memory=memory, threads=1)
        measure = lane.measure(values)
        gaps = _gaps(values, missing) if measure.cells < values.size else _varints([0])
        if measure.bad is not None or gaps is None:
            return b""
        lane.stage(measure, allowed(field, measure.rms))
        (run,) = filter(None, (*lane.commit(0), lane.finish()))
        payload = run.seal().payload
    fits = payload[0] != _LOSSLESS and len(gaps) + len(payload) <= limit
    return gaps + payload if fits else b""


@functools.lru_cache
def _options(parameters: str, dtype: str) -> FieldOptions:
    settings = parse(parameters)
    for field, key in settings:
        if field is not None or key not in _PARAMETERS:
            name = key if field is None else f"{field}.{key}"
            raise OptionError(f'unknown parameter "{name}"; it takes {", ".join(_PARAMETERS)}.')
    options = resolve(settings).defaults
    if 0 < options.tolerance < TIGHTEST_TOLERANCE[dtype]:
        raise OptionError(
            f"tolerance={options.tolerance:g} is tighter than the limit for {dtype}, "
            f"{TIGHTEST_TOLERANCE[dtype]:g}."
        )
    return options


def _gaps(values: NDArray[Any], missing: float) -> bytes | None:
    """The number of gaps, their value, and the cells before and in each. None if values differ."""
    cells = values.reshape(-1)
    absent = np.isnan(cells) if math.isnan(missing) else cells == cells.dtype.type(missing)
    bits = cells.view(f"u{cells.itemsize}")[absent]
    if (bits != bits[0]).any():
        return None
    edges = np.flatnonzero(np.diff(absent, prepend=False, append=False))
    fill = bits[:1].astype(f"<u{cells.itemsize}").tobytes()
    return _varints([len(edges) // 2]) + fill + _varints(np.diff(edges, prepend=0))


def _varints(numbers: Any) -> bytes:
    """Seven bits to a byte, lowest first, with the top bit set where more follow."""
    numbers = np.asarray(numbers, np.int64)
    shifts = np.arange(0, max(int(numbers.max()).bit_length(), 1), 7)
    rests = numbers[:, None] >> shifts
    groups = (rests & 0x7F) | (rests > 0x7F) << 7
    return groups[(rests > 0) | (shifts == 0)].astype(np.uint8).tobytes()
