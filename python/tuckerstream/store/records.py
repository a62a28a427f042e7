"""What an archive holds: the records that writers hand to the store and readers get back."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..bound import Bound


class Kind(IntEnum):
    """Of a frame."""

    STATE = 0
    FIELD = 1
    STEPS = 2
    SEGMENT = 3
    MASK = 4
    NOTE = 5
    INDEX = 6
    JOURNAL = 7


@dataclass(frozen=True)
class FieldRecord:
    """A field's definition. It precedes the field's first segment in each writer's part."""

    name: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...] | None  # of one global step; None for an exact field, where it may vary
    bound: Bound
    variable_axis: int | None  # among the step's axes, from 0
    missing: float | None

    @property
    def exact(self) -> bool:
        return self.shape is None


@dataclass(frozen=True)
class StepsRecord:
    """The times of consecutive ended steps, and the fields that each one has."""

    first: int
    times: NDArray[np.float64]
    present: Mapping[str, NDArray[np.bool_]]


@dataclass(frozen=True)
class SegmentRecord:
    """A window of steps of one box of one field."""

    field: str
    steps: tuple[int, ...]  # the archive's step numbers, ascending
    shape: tuple[int, ...]  # of the global step
    start: tuple[int, ...]  # of the box
    count: tuple[int, ...]
    ranks: tuple[int, ...]  # time first; empty where there is no Tucker model
    spent: float  # the largest share of its error budget that any step uses, from 0 to 1
    payload: bytes  # opaque to the store; its first byte is the codec id
    mask: bytes | None  # opaque to the store, which keeps equal masks once


@dataclass(frozen=True)
class NoteRecord:
    """Names and attributes. A later note about the same thing updates the earlier ones."""

    subject: str  # "archive", "time", "field" or "coordinate"
    name: str  # of the field, the coordinate or the time axis; empty for the archive
    dims: tuple[str, ...] | None
    attrs: Mapping[str, Any]  # str, list of str, and numeric NumPy scalars and arrays
    values: NDArray[Any] | None = None  # a coordinate's, stored exactly


Record = FieldRecord | StepsRecord | SegmentRecord | NoteRecord
