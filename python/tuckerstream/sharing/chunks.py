"""The bytes that the HDF5 filter reads: segments, and chunks that name some of their steps.

HDF5 decodes a whole chunk for every read unless the chunk fits its small cache, and a segment may
be hundreds of times larger than that. So a chunk is only a short list of steps, and its bytes run
on over the segments that have them. The chunks of one segment therefore overlap in the file.
"""

import zlib
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from ..store import FieldRecord, wire
from .excerpts import Excerpt


def pack_segment(excerpt: Excerpt, shape: Sequence[int], field: FieldRecord) -> bytes:
    """With all that is needed to decode it."""
    has_marker = field.missing is not None and not field.exact
    parts = (
        field.dtype.kind.encode(),
        wire.number(field.dtype.itemsize),
        wire.numbers(shape),
        wire.block(np.array(field.missing, field.dtype).tobytes() if has_marker else b""),
        wire.block(excerpt.mask or b""),
        excerpt.payload,
    )
    return _with_checksum(b"".join(parts))


def lay_out(
    segments: Sequence[bytes], lengths: Sequence[int], steps_per_chunk: int
) -> tuple[bytes, list[tuple[int, int]]]:
    """Consecutive segments with their chunks' lists, and each chunk's offset and size in those.

    A list comes before the first segment that it names. It gives the distances to them, which
    depend on the lists in between, so the layout is made from the end.
    """
    starts = [0, *accumulate(lengths)]
    pieces: list[bytes] = []
    chunks: list[tuple[int, int]] = []
    size = 0
    from_end = [0] * len(segments)  # where each one starts
    placed = len(segments)
    for first in reversed(range(0, starts[-1], steps_per_chunk)):
        stop = min(first + steps_per_chunk, starts[-1])
        needed = range(bisect_right(starts, first) - 1, bisect_right(starts, stop - 1))
        for number in reversed(range(needed.start, placed)):
            pieces.append(segments[number])
            from_end[number] = size = size + len(segments[number])
        placed = needed.start
        entries, reached = [], size
        for number in needed:
            low, high = max(first, starts[number]), min(stop, starts[number + 1])
            gap = reached - from_end[number]
            entries += [gap, len(segments[number]), low - starts[number], high - low]
            reached = from_end[number] - len(segments[number])
        pieces.append(_with_checksum(wire.block(b"".join(map(wire.number, entries)))))
        size += len(pieces[-1])
        chunks.append((size, size - reached))
    return b"".join(reversed(pieces)), [(size - at, n) for at, n in reversed(chunks)]


def _with_checksum(data: bytes) -> bytes:
    return data + zlib.crc32(data).to_bytes(4, "little")
