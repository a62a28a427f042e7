"""From the open step of an ADIOS2 engine to a `Step`. Runs in the receiver."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from adios2 import bindings
from numpy.typing import NDArray

from .messages import Extents, Piece, Share, Source, Step
from .slots import Slot

_TYPES: dict[str, Any] = {
    "char": np.int8,
    "float": np.float32,
    "double": np.float64,
    "long double": np.longdouble,
    "float complex": np.complex64,
    "double complex": np.complex128,
    **{f"{u}int{bits}_t": f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)},
}


class StepReader:
    def __init__(self, source: Source, io: Any, engine: Any) -> None:
        self._source, self._io, self._engine = source, io, engine
        self._warnings: list[str] = []

    def read(self, slot: Slot, share: Share) -> Step:
        """This rank's share of the open step, in `slot`."""
        slot.clear()
        self._warnings = []
        variables = self._io.AvailableVariables()
        pieces = [
            piece
            for name in sorted(variables)
            for piece in self._pieces(name, variables[name]["Type"], slot, share)
        ]
        self._engine.PerformGets()
        attributes = dict(self._attributes(list(variables)))
        return Step(self._engine.CurrentStep(), tuple(pieces), attributes, tuple(self._warnings))

    def _pieces(self, name: str, kind: str, slot: Slot, share: Share) -> Iterator[Piece]:
        variable = self._io.InquireVariable(name) if kind in _TYPES or kind == "string" else None
        if not variable or (kind == "string" and not variable.SingleValue()):
            self._warnings.append(
                f'"{name}" is left out: ADIOS2 cannot hand an array of type {kind} to Python'
            )
        elif kind == "string":
            text = np.frombuffer(self._text(variable), np.uint8)
            yield Piece(name, False, text.shape, (0,), text).part(share)
        elif variable.ShapeID() == bindings.ShapeID.LocalArray:
            yield from self._local_array(variable, _TYPES[kind], slot, share)
        elif kind not in ("float", "double") or variable.SingleValue():
            yield self._global_array(variable, _TYPES[kind], slot, share, compressible=False)
        elif name in self._source.variables or not self._source.variables:
            yield self._global_array(variable, _TYPES[kind], slot, share, compressible=True)
        else:
            self._warnings.append(f'"{name}" is left out, as no --var names it')

    def _global_array(
        self, variable: Any, dtype: Any, slot: Slot, share: Share, *, compressible: bool
    ) -> Piece:
        name, shape = variable.Name(), tuple(variable.Shape())
        start, count = share.box(shape)
        values = slot.allocate(count, dtype)
        if shape and not _covers(shape, self._blocks(name)):
            missing = self._source.options.of(name).missing if compressible else None
            values[...] = fill = 0 if missing is None else missing
            self._warnings.append(f'"{name}" has cells in no block; they are set to {fill}')
        if shape and values.size:
            variable.SetSelection((start, count))
        self._get(variable, values)
        return Piece(name, compressible, shape, start, values)

    def _local_array(self, variable: Any, dtype: Any, slot: Slot, share: Share) -> Iterator[Piece]:
        """The blocks flattened and joined, and their shapes. Each rank reads whole blocks."""
        name = variable.Name()
        shapes = [_extents(count) for _, count in self._blocks(name)]
        offsets = [0, *np.cumsum([math.prod(shape) for shape in shapes]).tolist()]
        (first,), (count,) = share.box((len(shapes),))
        base = offsets[first]
        values = slot.allocate((offsets[first + count] - base,), dtype)
        for block in range(first, first + count):
            variable.SetBlockSelection(block)
            self._get(variable, values[offsets[block] - base : offsets[block + 1] - base])
        yield Piece(name, False, (offsets[-1],), (base,), values)
        table = np.array(shapes, np.int64, ndmin=2)
        yield Piece(f"{name}:shapes", False, table.shape, (0, 0), table).part(share)

    def _blocks(self, name: str) -> tuple[tuple[str, str], ...]:
        blocks = self._engine.BlocksInfo(name, self._engine.CurrentStep())
        return tuple((block["Start"], block["Count"]) for block in blocks)

    def _get(self, variable: Any, values: NDArray[Any]) -> None:
        if values.size:  # by address, as the bindings take no array of long double
            self._engine.Get(variable, values.ctypes.data, bindings.Mode.Deferred)

    def _text(self, variable: Any) -> bytes:
        try:
            return self._engine.Get(variable, bindings.Mode.Sync).encode()
        except UnicodeDecodeError as error:  # the bindings insist on UTF-8
            return error.object

    def _attributes(self, variables: Sequence[str]) -> Iterator[tuple[str, Any]]:
        for name in self._attribute_names(variables):
            attribute = self._io.InquireAttribute(name)
            try:
                text = attribute.Type() == "string"
                value = attribute.DataString() if text else np.array(attribute.Data())
            except (ValueError, TypeError):
                self._warnings.append(
                    f'attribute "{name}" is left out: ADIOS2 cannot hand its value to Python'
                )
            else:
                yield name, value[0] if attribute.SingleValue() else value

    def _attribute_names(self, variables: Sequence[str]) -> list[str]:
        try:
            return list(self._io.AvailableAttributes())
        except UnicodeDecodeError as error:
            self._warnings.append(
                f"an attribute holds {error.object!r}, which is not UTF-8, so ADIOS2 cannot list "
                "them; only the attributes of variables that have no such text are kept"
            )
        names = []
        for variable in variables:
            try:
                names += [f"{variable}/{key}" for key in self._io.AvailableAttributes(variable)]
            except UnicodeDecodeError:
                continue
        return names


def _extents(text: str) -> Extents:
    return tuple(int(number) for number in text.split(","))


@functools.lru_cache(maxsize=64)
def _covers(shape: Extents, blocks: tuple[tuple[str, str], ...]) -> bool:
    """Whether every cell is in some block. ADIOS2 leaves the others as the buffer had them."""
    starts = np.array([_extents(start) for start, _ in blocks], np.int64).reshape(-1, len(shape))
    counts = np.array([_extents(count) for _, count in blocks], np.int64).reshape(starts.shape)
    corners = np.minimum([starts, starts + counts], shape)
    edges = [np.union1d(corners[..., axis], [0, extent]) for axis, extent in enumerate(shape)]
    covered = np.zeros([len(cuts) - 1 for cuts in edges], bool)
    for box in corners.transpose(1, 2, 0):
        spans = (cuts.searchsorted(ends) for cuts, ends in zip(edges, box, strict=True))
        covered[tuple(slice(*span) for span in spans)] = True
    return bool(covered.all())
