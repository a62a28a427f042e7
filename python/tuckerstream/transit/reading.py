"""From the open step of an ADIOS2 engine to a `Step`. Runs in the receiver."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from adios2 import bindings
from numpy.typing import NDArray

from .. import adios
from .messages import SentBlock, Share, Step, StreamSource, fill_attributes
from .slots import Slot

_REAL = ("float", "double")
_COMPLEX = ("float complex", "double complex")


class StepReader:
    def __init__(self, source: StreamSource, io: Any, engine: Any) -> None:
        self._source, self._io, self._engine = source, io, engine
        self._warnings: list[str] = []
        self._attributes: dict[str, Any] = {}

    def read(self, slot: Slot, share: Share) -> Step:
        """This rank's share of the open step, in `slot`."""
        slot.clear()
        self._warnings = []
        variables = self._io.AvailableVariables()
        attributes = dict(adios.attributes(self._io, list(variables), self._warnings.append))
        self._attributes |= attributes  # SST forgets the earlier ones when a new one comes
        pieces = [
            piece
            for name in sorted(variables)
            for piece in self._pieces(name, variables[name]["Type"], slot, share)
        ]
        self._engine.PerformGets()
        if self._source.engine == "SST":
            self._warnings += (
                f'attribute "{name}" came empty; if it is a list of strings, set the solver\'s '
                "UseOneTimeAttributes to true"
                for name, value in attributes.items()
                if isinstance(value, str) and not value
            )
        number = self._engine.CurrentStep()
        return Step(number, tuple(pieces), self._attributes, tuple(self._warnings))

    def _pieces(self, name: str, kind: str, slot: Slot, share: Share) -> Iterator[SentBlock]:
        variable = (
            self._io.InquireVariable(name) if kind in adios.TYPES or kind == "string" else None
        )
        if not variable or (kind == "string" and not variable.SingleValue()):
            self._warnings.append(
                f'"{name}" is left out: ADIOS2 cannot hand an array of type {kind} to Python'
            )
        elif kind == "string":
            text = np.frombuffer(adios.read_text(self._engine, variable), np.uint8)
            yield SentBlock(name, False, text.shape, (0,), text).part(share)
        elif variable.ShapeID() == bindings.ShapeID.LocalArray:
            yield from self._local_array(variable, adios.TYPES[kind], slot, share)
        elif kind not in _REAL + _COMPLEX or self._is_scalar(variable):
            yield self._global_array(variable, adios.TYPES[kind], slot, share, compressible=False)
        elif name in self._source.variables or not self._source.variables:
            yield self._global_array(variable, adios.TYPES[kind], slot, share, compressible=True)
        elif kind in _COMPLEX:  # --var leaves out only real arrays
            wanted = self._source.options.of(name).compress_complex
            yield self._global_array(variable, adios.TYPES[kind], slot, share, compressible=wanted)
        else:
            self._warnings.append(f'"{name}" is left out, as no --var names it')

    def _is_scalar(self, variable: Any) -> bool:
        """A local value reaches readers as an array with a block of one cell for each writer."""
        if len(variable.Shape()) != 1:
            return bool(variable.SingleValue())
        return all(shape == (1,) for shape in adios.block_shapes(self._engine, variable))

    def _global_array(
        self, variable: Any, dtype: Any, slot: Slot, share: Share, *, compressible: bool
    ) -> SentBlock:
        name, shape = variable.Name(), tuple(variable.Shape())
        start, count = share.box(shape)
        values = slot.allocate(count, dtype)
        if values.itemsize == 1:  # `has_holes` may not be able to see its blocks
            values[...] = 0
        if shape and adios.has_holes(self._engine, variable):
            missing = self._missing(name) if compressible else None
            values[...] = fill = 0 if missing is None else missing
            self._warnings.append(f'"{name}" has cells in no block; they are set to {fill}')
        if shape and values.size:
            variable.SetSelection((start, count))
        self._get(variable, values)
        return SentBlock(name, compressible, shape, start, values)

    def _missing(self, name: str) -> float | None:
        """The marker that the writer will take: the option's, or else the declared one."""
        missing = self._source.options.of(name).missing
        for attribute in fill_attributes(name):
            if missing is None and attribute in self._attributes:
                with contextlib.suppress(ValueError, TypeError, IndexError):  # it is not a number
                    missing = float(np.ravel(self._attributes[attribute]).tolist()[0])
        return missing

    def _local_array(
        self, variable: Any, dtype: Any, slot: Slot, share: Share
    ) -> Iterator[SentBlock]:
        """The blocks flattened and joined, and their shapes. Each rank reads whole blocks."""
        name = variable.Name()
        shapes = adios.block_shapes(self._engine, variable)
        offsets = [0, *np.cumsum([math.prod(shape) for shape in shapes]).tolist()]
        (first,), (count,) = share.box((len(shapes),))
        base = offsets[first]
        values = slot.allocate((offsets[first + count] - base,), dtype)
        for block in range(first, first + count):
            variable.SetBlockSelection(block)
            self._get(variable, values[offsets[block] - base : offsets[block + 1] - base])
        yield SentBlock(name, False, (offsets[-1],), (base,), values)
        table = np.array(shapes, np.int64, ndmin=2)
        yield SentBlock(f"{name}:shapes", False, table.shape, (0, 0), table).part(share)

    def _get(self, variable: Any, values: NDArray[Any]) -> None:
        if values.size:  # by address, as the bindings take no array of long double
            self._engine.Get(variable, values.ctypes.data, bindings.Mode.Deferred)
