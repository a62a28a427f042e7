"""The records of a Fortran unformatted sequential file: a header, then the same few in each step.

Each record stands between two markers that hold its length. Nothing says what is in it, so fields
are known by their size, and the time by being a number that rises from step to step.

A record of over 2 GiB is written in pieces. The first marker of a piece is negative if another
piece follows, and its second if one went before.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import IO, Any, Literal

import numpy as np

from .binary import JOINT_BYTES
from .model import Array

_MARKER_BYTES = (4, 8)  # 8 in old versions of gfortran
_LONGEST_HEADER = _LONGEST_STEP = 256  # records
LONGEST_TIME_RECORD = 64  # bytes
_WORD = 4
_LARGEST_COUNTER = 1 << 20  # as a float, the bytes of a smaller integer are no plausible number
_PLAUSIBLE = (1e-30, 1e30)
_STEADY = 100  # a solver's time step, or the like, stays within this factor


@dataclass(frozen=True)
class Extent:
    """Bytes of the file: a record without its markers, or a part of one."""

    offset: int
    length: int


@dataclass(frozen=True)
class RecordChain:
    records: list[Extent]
    joints: tuple[int, ...]  # as in ByteLayout
    order: Literal["<", ">"]
    is_whole: bool  # whether they reach exactly to the file's end


@dataclass(frozen=True)
class Cycle:
    """`count` steps of `length` records each, after `first` records of a header."""

    first: int
    length: int
    count: int


def find_records(file: IO[bytes], size: int) -> RecordChain | None:
    """By the kind of marker that leads furthest, or None if the file starts with no record."""
    orders: tuple[Literal["<", ">"], ...] = ("<", ">")
    chains = [_follow(file, size, width, order) for width in _MARKER_BYTES for order in orders]
    best = max(chains, key=lambda chain: (chain.is_whole, len(chain.records), chain.joints))
    return best if best.records or best.joints else None


def _follow(file: IO[bytes], size: int, width: int, order: Literal["<", ">"]) -> RecordChain:
    def marker(at: int) -> int:
        file.seek(at)
        return int.from_bytes(file.read(width), "big" if order == ">" else "little", signed=True)

    records: list[Extent] = []
    joints: list[int] = []
    at = length = 0  # the length of the record's pieces so far
    while at < size:
        head = marker(at)
        end = at + abs(head) + 2 * width
        if end > size or not (head or records):  # plain zeros would pass for empty records
            break
        if marker(end - width) != (-abs(head) if length else abs(head)):
            break
        length, at = length + abs(head), end
        reached = end - width - JOINT_BYTES * len(joints)
        if head < 0:
            joints.append(reached)
        else:
            records.append(Extent(reached - length, length))
            length = 0
    return RecordChain(records, tuple(joints), order, at == size and not length)


def find_cycle(
    lengths: list[int], is_field: Sequence[bool], lists_sizes: Callable[[int], bool]
) -> Cycle | None:
    """The shortest header after which the records repeat, or None if they do not.

    `lists_sizes` tells a header's record from a time's of the same length.
    Raises EOFError if the last step is incomplete.
    """
    end = len(lengths)
    while not is_field[end - 1] and lengths.index(lengths[end - 1]) == end - 1:
        end -= 1  # a closing record, like no other
    for first in range(min(end, _LONGEST_HEADER)):
        for length in range(1, min((end - first) // 2, _LONGEST_STEP) + 1):
            step = range(first, first + length)
            if not any(is_field[k] for k in step):
                continue
            if not all(lengths[k] == lengths[k + length] for k in range(first, end - length)):
                continue
            # The header may end in a record of a field's size, such as a grid.
            for start in (first, next((k for k in step if not is_field[k]), first)):
                if (end - start) % length == 0:
                    return Cycle(start, length, (end - start) // length)
            if (end - first) % length == 1 and not is_field[first] and lists_sizes(first):
                return Cycle(first + 1, length, (end - first) // length)
            raise EOFError(f"its last step has fewer than the {length} records of the others")
    return None


def find_time(rows: Array, order: str) -> tuple[int, np.dtype[Any]] | None:
    """The offset and type of the first float that rises through `rows`, the bytes of each step."""
    length = rows.shape[1]
    if not 0 < length <= LONGEST_TIME_RECORD or length % _WORD:
        return None
    is_counter = counters(rows, order)

    def rises(offset: int, size: int) -> bool:
        if offset + size > length or is_counter[offset // _WORD : (offset + size) // _WORD].any():
            return False
        values = floats_at(rows, offset, np.dtype(f"{order}f{size}"))
        sizes = np.abs(values[values != 0])
        is_plausible = ((_PLAUSIBLE[0] < sizes) & (sizes < _PLAUSIBLE[1])).all()
        return bool(is_plausible and (values[1:] > values[:-1]).all())

    def is_steady(offset: int) -> bool:
        values = floats_at(rows, offset, np.dtype(f"{order}f4"))
        return bool(_PLAUSIBLE[0] < values.max() < min(_STEADY * values.min(), _PLAUSIBLE[1]))

    for offset in range(0, length, _WORD):
        # The less significant half of a float64 is noise. One that is orderly is a float32.
        low_half = offset if order == "<" else offset + _WORD
        is_pair = len(rows) > 2 and low_half < length
        is_pair = is_pair and (rises(low_half, 4) or is_steady(low_half))
        for size in (4,) if is_pair else (8, 4):
            if rises(offset, size):
                return offset, np.dtype(f"{order}f{size}")
    return None


def find_count(rows: Array, order: str) -> np.dtype[Any] | None:
    """The type of the integer that fills each of several `rows`, if it rises through them."""
    if len(rows) < 2 or rows.shape[1] not in (4, 8):
        return None
    dtype = np.dtype(f"{order}i{rows.shape[1]}")
    values = rows.view(dtype)[:, 0]
    is_count = values[0] >= 0 and values[-1] < 2**31 and (values[1:] > values[:-1]).all()
    return dtype if is_count else None


def counters(rows: Array, order: str) -> Array:
    """For each word of the bytes `rows`, whether it holds small integers, not all zero."""
    words = rows[:, : rows.shape[1] // _WORD * _WORD].view(f"{order}u4")
    return np.asarray((words < _LARGEST_COUNTER).all(0) & words.any(0))


def floats_at(rows: Array, offset: int, dtype: np.dtype[Any]) -> Array:
    with np.errstate(invalid="ignore"):
        return rows[:, offset : offset + dtype.itemsize].copy().view(dtype)[:, 0].astype(np.float64)


def describe(records: Sequence[Extent], limit: int = 6) -> str:
    """Their lengths, for a message."""
    runs = [(n, len(list(same))) for n, same in itertools.groupby(r.length for r in records)]
    words = [str(length) if count == 1 else f"{count} x {length}" for length, count in runs]
    return ", ".join(words[:limit]) + (", ..." if len(words) > limit else "") + " bytes"
