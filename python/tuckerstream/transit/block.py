"""Coding one block for the ADIOS2 operator, whose decoder is csrc/operator/envelope.cpp."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..codec.basics import Codec
from ..codec.decoding import valid_cells
from ..errors import OptionError
from ..options import TIGHTEST_TOLERANCE, FieldOptions, parse, resolve
from ..store.records import FieldRecord
from ..track import Lane, Memory
from ..writer.arrays import holds
from ..writer.budget import allowed

_PARAMETERS = ("tolerance", "abs_tolerance", "missing")
_LARGE_CELLS = 2**18


def encode(parameters: str, values: NDArray[Any], limit: int) -> bytes:
    """The missing cells and then a segment of one step; empty unless that fits in `limit` bytes."""
    options = _options(parameters, values.dtype.name)
    missing = options.missing
    if missing is None or not holds(values.dtype, missing):
        missing = math.nan
    field = FieldRecord("", values.dtype, values.shape, options.bound, None, missing)
    with np.errstate(all="warn", under="ignore"):  # whatever the host has asked for
        lane = Lane(values.shape, values.dtype, missing=missing, memory=_memory(values), threads=1)
        measure = lane.measure(values)
        gaps = _gaps(values, missing, measure.cells < values.size)
        if measure.bad is not None or gaps is None:
            return b""
        lane.stage(measure, allowed(field, measure.rms))
        (run,) = filter(None, (*lane.commit(0), lane.finish()))
        payload = run.seal().payload
    # The lossless codec has no native decoder.
    fits = payload[0] != Codec.LOSSLESS and len(gaps) + len(payload) <= limit
    return gaps + payload if fits else b""


def _memory(values: NDArray[Any]) -> Memory:
    """Room for bases in a large volume, where projecting first is several times faster.

    A lane without room seals the cells, and so tries both codecs, which saves a third on planes.
    """
    return Memory(8 * values.nbytes if values.ndim > 2 and values.size >= _LARGE_CELLS else 0)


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


def _gaps(values: NDArray[Any], missing: float, any_missing: bool) -> bytes | None:
    """The marker, the number of gaps, and the cells before and in each. None if markers differ."""
    stored = values.dtype.newbyteorder("<")
    if not any_missing:
        return np.array(missing, stored).tobytes() + _varints([0])
    cells = values.reshape(-1)
    absent = ~valid_cells(cells, missing)
    markers = cells[absent]
    bits = markers.view(f"u{cells.itemsize}")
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
