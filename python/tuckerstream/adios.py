"""What reading anybody's ADIOS2 output takes, from a file or from a stream."""

import functools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

Extents = tuple[int, ...]
Blocks = tuple[tuple[str, str], ...]  # each one's start and count, as the bindings spell them

TYPES: dict[str, Any] = {
    "char": np.int8,
    "float": np.float32,
    "double": np.float64,
    "long double": np.longdouble,
    "float complex": np.complex64,
    "double complex": np.complex128,
    **{f"{u}int{bits}_t": f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)},
}
_DECORATION = re.compile(r"\x1b\[[0-9;]*m|<[\w:]+> :?")


def plain_message(error: Exception) -> str:
    """The message, without the colours, date and place that ADIOS2 puts in its own."""
    _, mark, text = str(error).rpartition("[ADIOS2 EXCEPTION]")
    if not mark:
        return text
    return " ".join(_DECORATION.sub("", text.splitlines()[0]).split()).rstrip(".")


def extents(text: str) -> Extents:
    return tuple(int(number) for number in text.split(","))


def blocks(engine: Any, name: str) -> Blocks:
    """Those that were written of a variable in the open step."""
    found = engine.BlocksInfo(name, engine.CurrentStep())
    return tuple((block["Start"], block["Count"]) for block in found)


def block_shapes(engine: Any, variable: Any) -> tuple[Extents, ...]:
    """Of the blocks of an array in the open step. It may leave a block selected."""
    try:
        return tuple(extents(count) for _, count in blocks(engine, variable.Name()))
    except UnicodeDecodeError:  # the bindings spell the extremes of a byte array as characters
        shapes: list[Extents] = []
        with suppress(ValueError):  # past the last block
            while True:
                variable.SetBlockSelection(len(shapes))
                shapes.append(tuple(variable.Count()))
        variable.SetBlockSelection(0)  # BP3 aborts at the next step if that one stays selected
        return tuple(shapes)


def has_holes(engine: Any, variable: Any) -> bool:
    """Whether a global array has cells in no block. It may leave a block selected.

    Of a byte array only the blocks' sizes are known, so blocks that overlap can hide a hole:
    clear its buffer in any case.
    """
    shape = tuple(variable.Shape())
    try:
        return bool(shape) and not covers(shape, blocks(engine, variable.Name()))
    except UnicodeDecodeError:
        return sum(map(math.prod, block_shapes(engine, variable))) < math.prod(shape)


@functools.lru_cache(maxsize=64)
def covers(shape: Extents, written: Blocks) -> bool:
    """Whether every cell is in some block. ADIOS2 leaves the others as the buffer had them."""
    starts = np.array([extents(start) for start, _ in written], np.int64).reshape(-1, len(shape))
    counts = np.array([extents(count) for _, count in written], np.int64).reshape(starts.shape)
    corners = np.minimum([starts, starts + counts], shape)
    edges = [np.union1d(corners[..., axis], [0, extent]) for axis, extent in enumerate(shape)]
    covered = np.zeros([len(cuts) - 1 for cuts in edges], bool)
    for box in corners.transpose(1, 2, 0):
        spans = (cuts.searchsorted(ends) for cuts, ends in zip(edges, box, strict=True))
        covered[tuple(slice(*span) for span in spans)] = True
    return bool(covered.all())


def read_text(engine: Any, variable: Any) -> bytes:
    from adios2 import bindings

    try:
        return engine.Get(variable, bindings.Mode.Sync).encode()
    except UnicodeDecodeError as error:  # the bindings insist on UTF-8
        return error.object


def attributes(
    io: Any, variables: Sequence[str], warn: Callable[[str], None]
) -> Iterator[tuple[str, Any]]:
    """Each attribute's full name and its value: text, a list of texts, or NumPy numbers."""
    for name in _attribute_names(io, variables, warn):
        attribute = io.InquireAttribute(name)
        try:
            is_text = attribute.Type() == "string"
            value = attribute.DataString() if is_text else np.array(attribute.Data())
        except (ValueError, TypeError):
            warn(f'attribute "{name}" is left out: ADIOS2 cannot hand its value to Python')
        else:
            yield name, value[0] if attribute.SingleValue() else value


def _attribute_names(io: Any, variables: Sequence[str], warn: Callable[[str], None]) -> list[str]:
    try:
        return list(io.AvailableAttributes())
    except UnicodeDecodeError as error:
        warn(
            f"an attribute holds {error.object!r}, which is not UTF-8, so ADIOS2 cannot list "
            "them; only the attributes of variables that have no such text are kept"
        )
    names = []
    for variable in variables:
        try:
            names += [f"{variable}/{key}" for key in io.AvailableAttributes(variable)]
        except UnicodeDecodeError:
            continue
    return names
