"""The rules for what is not a physical field, and so stays exact. The first that applies counts.

1. Coordinates: named as such by other variables, or known by their own attributes or names.
2. Tables of scalars, whose entries have nothing to do with one another.
3. Floats that hold only whole numbers, such as masks and classes.
4. Arrays that are the same in every step.

A field that is wrongly kept exact costs bytes, and the user is told how to compress it. A grid
that is wrongly compressed spoils the file. So a doubtful array stays exact.
"""

import re
from collections.abc import Collection, Mapping
from enum import Enum

import numpy as np

from ..conventions import LOCATING, base_name, group_of, references
from . import marks
from .model import Array, Piece, Variable

_TUPLE_CELLS = 4  # so few cells are no grid, whatever stands beside them
_TABLE_CELLS = 128  # as many may be a table, beside a much larger field
_MUCH_LARGER = 64
_ALWAYS_WHOLE = 2.0**24  # float32 has no fractions from here on
_ALWAYS_WHOLE_IN_FLOAT64 = 2.0**53
_AXIS_LETTER = re.compile(r"(?i)([xyz])([123]?[scfhm]?|_\w{1,3})")


class Role(Enum):
    """Its value is how a note calls such arrays."""

    COORDINATE = "coordinates"
    TABLE = "tables of scalars"
    WHOLE_NUMBERS = "whole numbers"
    UNCHANGING = "the same in every step"


def coordinates(piece: Piece) -> set[str]:
    """The variables that the file's structure shows to be coordinates, before time is settled."""
    variables = piece.variables
    found = set(references("", piece.attrs, variables, ["coordinates"]))
    most_axes = max((len(variable.shape) for variable in variables.values()), default=0)
    for name, variable in variables.items():
        found.update(references(name, variable.attrs, variables, LOCATING))
        is_bare = variable.dims is None and most_axes > 1 and bool(variable.shape)
        hinted = is_bare and (marks.hints_at_grid(name) or marks.names_time(name))
        if variable.dims == (name,) or (hinted and marks.is_vector(variable)):
            found.add(name)
    return found


def main_variable(piece: Piece) -> tuple[str, Variable]:
    """The largest array of data."""
    describing = coordinates(piece)
    return max(
        piece.variables.items(),
        key=lambda item: (
            item[0] not in describing and not is_position(*item),
            not (item[1].is_text or item[1].exact),
            item[1].size,
        ),
    )


def is_position(name: str, variable: Variable) -> bool:
    """Whether its own attributes or name leave no doubt that it says where cells are."""
    return marks.declares_place(variable) or marks.names_grid(name)


def from_headers(
    steps: Mapping[str, Variable], statics: Collection[str], declared: Collection[str]
) -> dict[str, Role]:
    """Rules 1 and 2. `steps` has one step of each field, and `declared` the `coordinates`."""
    floats = {name: step for name, step in steps.items() if step.dtype.kind in "fc"}
    found = {
        name: Role.COORDINATE
        for name, step in floats.items()
        if name in declared or is_position(name, step) or _is_a_time(name, step)
    }
    data = {name: step for name, step in floats.items() if name not in found}
    hinted = {name for name in data if _is_named_after_an_axis(name, steps, statics)}
    if hinted != data.keys():  # a grid locates something, so a lone "x" is data
        found |= dict.fromkeys(hinted, Role.COORDINATE)
    largest = max(data.values(), key=lambda s: (not marks.is_vector(s), s.size), default=None)
    for name, step in data.items():
        if name not in found and largest and _is_table(step, largest):
            found[name] = Role.TABLE
    return found


def is_tuple(step: Variable) -> bool:
    """Whether it is just a few numbers, such as the bounds of a time."""
    return step.size <= _TUPLE_CELLS


def _is_a_time(name: str, step: Variable) -> bool:
    """Of each pixel or scan line, say. A "t" with many cells is temperature."""
    is_named = marks.names_time(name) and base_name(name) != "t"
    return is_named or marks.declares_time(step) or marks.holds_dates(step)


def _is_named_after_an_axis(
    name: str, steps: Mapping[str, Variable], statics: Collection[str]
) -> bool:
    """A name such as "z" or "theta" needs more: a single axis, a grid's group, or a twin."""
    step, group = steps[name], group_of(name)
    letter = _AXIS_LETTER.fullmatch(base_name(name))
    if not (letter or marks.hints_at_grid(name)) or not marks.may_be_a_length(step):
        return False
    beside = [base_name(other) for other in (*steps, *statics) if group_of(other) == group]
    if group and all(map(marks.hints_at_grid, beside)):  # "mesh/x", or a vector's "E/x"
        return marks.is_grid_group(group)
    if marks.is_vector(step) and marks.hints_at_grid(name):
        return any(not marks.is_vector(other) for other in steps.values())
    if letter is None:
        return False
    letters = "xyz" if letter[1].islower() else "XYZ"
    twins = {name.removesuffix(letter[0]) + other + letter[2] for other in letters} - {name}
    return any(len(steps[twin].shape) == len(step.shape) for twin in twins & steps.keys())


def _is_table(step: Variable, largest: Variable) -> bool:
    is_line = marks.is_vector(step)
    if is_tuple(step) or (is_line and step.is_labelled):
        return True
    is_dwarfed = largest.size >= _MUCH_LARGER * step.size
    is_beside_a_volume = sum(length > 1 for length in largest.shape) > 2
    if is_line and is_dwarfed and is_beside_a_volume and step.size in largest.shape:
        return True  # one number for each level, which is most often the level's height
    is_minor = is_dwarfed or (is_line and not marks.is_vector(largest))
    return is_minor and step.size <= _TABLE_CELLS


class ValueSurvey:
    """Rules 3 and 4, which take a look at the values. Most fields are settled by two steps."""

    def __init__(self, step: Variable, missing: float | None) -> None:
        self._missing = missing
        self._first: Array | None = None
        self._steps = 0
        self._is_whole = not step.is_scaled  # classes are not packed with a scale
        self._is_unchanging = True

    @property
    def is_open(self) -> bool:
        """Whether further steps could still matter."""
        return self._is_whole or self._is_unchanging

    def see(self, steps: Array) -> None:
        """The next steps, time first."""
        self._steps += len(steps)
        self._is_whole = self._is_whole and holds_whole_numbers(steps, self._missing)
        if self._first is None:
            self._first = steps[0].copy()
        if self._is_unchanging:
            both_nan = np.isnan(steps) & np.isnan(self._first)
            self._is_unchanging = bool(((steps == self._first) | both_nan).all())

    def role(self) -> Role | None:
        if self._is_whole:
            return Role.WHOLE_NUMBERS
        return Role.UNCHANGING if self._is_unchanging and self._steps > 1 else None


def holds_whole_numbers(values: Array, missing: float | None) -> bool:
    """Numbers too large to have fractions do not count, but for one that may be a fill value."""
    if values.dtype.kind == "c":
        return False
    valid = np.isfinite(values) & (values != missing)
    with np.errstate(invalid="ignore", over="ignore"):
        if ((values != np.rint(values)) & valid).any():
            return False
        large = values[valid & (np.abs(values) >= _ALWAYS_WHOLE)]
        by_chance = (large.astype(np.float32) == large) | (abs(large) >= _ALWAYS_WHOLE_IN_FLOAT64)
    return not (large.size and by_chance.all() and large.min() != large.max())
