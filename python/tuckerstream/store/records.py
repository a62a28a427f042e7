"""What an archive holds: the records that writers hand to the store and readers get back."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..bound import Bound

MESH_AXES = 3  # at most
_LONGEST_LEVEL = 1 << 60  # cells along an axis, so that sums of positions fit 64 bits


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
class Mesh:
    """A box of equal cells, of which each level has `ratio` times as many along every axis."""

    shape: tuple[int, ...]  # of level 0
    lower: tuple[float, ...]  # the corners of the box
    upper: tuple[float, ...]
    ratio: int

    def shape_at(self, level: int) -> tuple[int, ...]:
        """The cells of a level's whole grid."""
        return tuple(cells * self.ratio**level for cells in self.shape)

    def spacing(self, level: int) -> tuple[float, ...]:
        """The width of a level's cells."""
        sides = zip(self.lower, self.upper, self.shape_at(level), strict=True)
        return tuple((high - low) / cells for low, high, cells in sides)

    def centres(self, level: int) -> tuple[NDArray[np.float64], ...]:
        """For each axis, the positions of a level's cells."""
        sides = zip(self.lower, self.spacing(level), self.shape_at(level), strict=True)
        return tuple(low + (np.arange(cells) + 0.5) * width for low, width, cells in sides)

    @property
    def _most_levels(self) -> int:
        longest = max(self.shape)
        return next(n for n in itertools.count(1) if longest * self.ratio**n > _LONGEST_LEVEL)


@dataclass(frozen=True)
class FieldRecord:
    """A field's definition. It precedes the field's first segment in each writer's part."""

    name: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...] | None  # of one global step; None for an exact field, where it may vary
    bound: Bound
    variable_axis: int | None  # among the step's axes, from 0
    missing: float | None
    layer_axis: int | None = None  # counted as `variable_axis` is
    mesh: Mesh | None = None  # if it is put as patches; `shape` is then that of level 0
    exact_patches: bool = False  # they have a shape although they are exact
    foreign_layout: str | None = None  # of a long double that another kind of machine has stored

    @property
    def exact(self) -> bool:
        return self.shape is None or self.exact_patches


@dataclass(frozen=True)
class StepsRecord:
    """The times of consecutive ended steps, and the fields that each one has."""

    first: int
    times: NDArray[np.float64]
    present: Mapping[str, NDArray[np.bool_]]


@dataclass(frozen=True)
class SegmentRecord:
    """A window of steps of one box of one field.

    For a field of patches, the step is a table with a row for each rank and a column for each
    variable. The box is one entry of it, and the mask is that rank's layout record.
    """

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
