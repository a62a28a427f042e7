"""What every format is reduced to, and what the user asks of it."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..store.records import Mesh

T = TypeVar("T")
Array = NDArray[Any]
Attrs = dict[str, Any]
Shape = tuple[int, ...]
Report = Callable[[str, str], None]  # takes "note" or "warning", and the message


@dataclass(frozen=True)
class Stored:
    """A field of the archive that the input is to continue, or to be compared with."""

    shape: tuple[int | None, ...]  # of a step
    dtype: np.dtype[Any]
    exact: bool
    missing: float | None
    attrs: Mapping[str, Any]


@dataclass(frozen=True)
class Request:
    """How to read the input. Where a mapping is by variable, the key "" stands for all."""

    variables: tuple[str, ...] = ()
    time_axis: Mapping[str, int | str | None] = field(default_factory=dict)
    shape: Shape | None = None  # these three describe raw binary
    dtype: np.dtype[Any] | None = None
    order: str = "C"
    missing: Mapping[str, float | None] = field(default_factory=dict)
    exact: frozenset[str] = frozenset()
    compressed: frozenset[str] = frozenset()  # whatever `roles` would make of them
    compress_complex: Mapping[str, bool] = field(default_factory=dict)
    stacked: bool = False  # some array is said to have an axis of variables
    stored: Mapping[str, Stored] = field(default_factory=dict)
    mesh: Mesh | None = None  # of the archive, if it has patches
    only_stored: bool = False  # leave out the variables that the archive lacks
    survey_bytes: int | None = None  # the most to read in search of fields that must stay exact
    stored_time_name: str | None = None
    stored_time_attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def only_field(self) -> str | None:
        """The archive's, but for the other records of a Fortran file, which extend its name."""
        first, *rest = sorted(self.stored, key=len) or [""]
        extends = re.compile(re.escape(first) + "(_record)?_[0-9]+")
        return first if first and all(map(extends.fullmatch, rest)) else None


@dataclass(frozen=True)
class Variable:
    """An array in a file. It holds no open handle, so that any number of files can be listed."""

    path: Path
    key: Any  # by which its reader finds it; or the array itself, if attributes gave it
    shape: Shape
    dtype: np.dtype[Any]
    dims: tuple[str, ...] | None = None
    attrs: Attrs = field(default_factory=dict)
    chunks: Shape | None = None  # the box that the file reads at once; None where any is cheap
    time_axis: int | None = None  # where the format itself says so
    default_fill: float | None = None  # what the format puts in cells that were never written
    member: str | None = None  # of a compound type
    is_labelled: bool = False  # another member of that type is text
    exact: bool = False  # where its cells form no grid
    unpack: Callable[[Array], Array] | None = None  # takes the file's numbers to physical values
    is_scaled: bool = False  # whether that does more than change their type

    @property
    def size(self) -> int:
        return int(np.prod(self.shape, dtype=object))

    @property
    def is_text(self) -> bool:
        return self.dtype.kind in "SU"

    def step_shape(self, axis: int | None) -> Shape:
        return without(self.shape, axis)


@dataclass(frozen=True)
class Piece:
    """Variables that were saved together: a file, or one of the steps that a file marks."""

    path: Path
    variables: dict[str, Variable]
    attrs: Attrs = field(default_factory=dict)  # a group's are named "group/attribute"
    unlimited: frozenset[str] = frozenset()
    is_step: bool = False
    is_headerless: bool = False
    time: Any = None  # from a table of names and values
    number: float | None = None  # from the name of its group, arrays or file


@dataclass(frozen=True, eq=False)
class Run:
    """A piece whose time axis is settled."""

    piece: Piece
    steps: int
    axes: Mapping[str, int]  # of the variables that have a time axis
    time_dim: str | None = None
    clock: str | None = None  # the variable that holds the times
    is_clock_doubtful: bool = False  # its name merely mentions time
    guess: str | None = None  # the axis, if nothing shows that it is time

    @property
    def is_step(self) -> bool:
        """Whether the piece as a whole is one step."""
        return self.steps == 1 and not self.axes


class InputFile(Protocol):
    """One open file."""

    def pieces(self, report: Report) -> list[Piece]: ...

    def read(self, key: Any, index: tuple[slice, ...]) -> Array:
        """The values as they are stored. `index` cuts the first axes, with strides of 1."""

    def close(self) -> None: ...


def without(items: tuple[T, ...], axis: int | None) -> tuple[T, ...]:
    return items if axis is None else items[:axis] + items[axis + 1 :]


def same(first: Array, second: Array) -> bool:
    """Whether two arrays have equal values, NaN included."""
    inexact = first.dtype.kind in "fc" and second.dtype.kind in "fc"
    return np.array_equal(first, second, equal_nan=inexact)


def listing(names: Iterable[object], limit: int = 8) -> str:
    """Names for a message, cut short where there are many."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest


def shape_text(shape: Iterable[int | None]) -> str:
    return "x".join("*" if size is None else str(size) for size in shape) or "scalar"


def text(value: Any) -> str:
    """Old files hold Latin-1, most often as a degree sign in the units."""
    raw = value if isinstance(value, bytes) else str(value).encode("utf-8", "surrogateescape")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def plain_attrs(items: Iterable[tuple[str, Any]], owner: str, report: Report) -> Attrs:
    """Attributes as text, lists of text and native NumPy numbers, which any format can hold."""
    attrs: Attrs = {}
    for name, value in items:
        array = np.asarray(value)
        if array.dtype.names:
            members = ((f"{name}/{member}", array[member]) for member in array.dtype.names)
            attrs |= plain_attrs(members, owner, report)
        elif array.dtype.kind in "biufc":
            attrs[name] = array.astype(array.dtype.newbyteorder("="))[()]
        elif array.dtype.kind in "SUO" and all(isinstance(v, str | bytes) for v in array.flat):
            attrs[name] = [text(v) for v in array.flat] if array.ndim else text(array[()])
        else:
            report("warning", f'attribute "{name}" of {owner} is left out: not text or numbers')
    return attrs


def storable(name: str, variable: Variable, report: Report) -> dict[str, Variable]:
    """The variable, or the members of a compound one; an archive holds only numbers and text."""
    dtype = variable.dtype
    if dtype.kind in "biufcSU":
        return {name: variable}
    if dtype.names is None or variable.member is not None:
        report("warning", f'"{name}" is left out: its type ({dtype}) is not numbers or text')
        return {}
    found: dict[str, Variable] = {}
    for member in dtype.names:
        inner = dtype[member]
        part = replace(
            variable,
            member=member,
            is_labelled=any(dtype[other].base.kind in "SUO" for other in dtype.names),
            dtype=inner.base,
            shape=variable.shape + inner.shape,
            dims=None if inner.shape else variable.dims,
            chunks=variable.chunks and variable.chunks + inner.shape,
        )
        found |= storable(f"{name}/{member}", part, report)
    return found


def enum_attrs(labels: Mapping[str, int], dtype: np.dtype[Any]) -> Attrs:
    """An enumeration's labels, as the CF conventions write them."""
    return {
        "flag_values": np.array(list(labels.values()), dtype.newbyteorder("=")),
        "flag_meanings": " ".join(label.replace(" ", "_") for label in labels),
    }
