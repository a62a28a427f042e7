"""ADIOS2's BP3, BP4 and BP5 files.

They are read step by step. Random access cannot tell in which steps a BP5 variable was written,
and gives it its first shape in all of them.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from .. import adios
from ..conventions import BP_DIMENSIONS
from ..tucker.optional import require
from .changes import changed
from .model import Array, Attrs, Piece, Report, Shape, Variable, text

_BIG_ENDIAN = 36  # the byte of md.idx that is set if the writer was
_ACTIVE = 39  # the byte of md.idx that is set while a writer has it open
_SHAPES = ":shapes"  # ends the name of the table of a local array's blocks


@dataclass(frozen=True)
class _Key:
    step: int
    name: str
    shape: Shape
    dtype: np.dtype[Any]
    blocks: tuple[Shape, ...] | None = None  # of a local array, which are flattened and joined
    is_table: bool = False


def is_bp(path: Path) -> bool:
    if not path.is_file():
        return (path / "md.idx").exists()
    with path.open("rb") as file:  # BP3 is a file that ends with the library's name
        file.seek(max(path.stat().st_size - 56, 0))
        return file.read().startswith(b"ADIOS-BP v")


class BpReader:
    """`path` is for messages, and `location` is the same, whatever the working directory."""

    def __init__(self, path: Path, location: Path) -> None:
        self._bindings = require("adios2.bindings", f"reading {path}")
        self._path, self._location = path, location
        self._library = self._bindings.ADIOS()
        self._io: Any = None
        self._engine: Any = None
        self._step = -1
        if (location / "mmd.0").exists():
            _check_bp5(location)

    def pieces(self, report: Report) -> list[Piece]:
        self._rewind()
        steps: list[dict[str, Variable]] = []
        latest: Attrs = {}
        news: list[Attrs] = []  # for each step, the attributes that are new or have changed
        while (status := self._advance()) == self._bindings.StepStatus.OK:
            kinds = {name: about["Type"] for name, about in self._io.AvailableVariables().items()}
            steps.append({})
            for name, kind in kinds.items():
                steps[-1].update(self._describe(name, kind, report))
            attrs = dict(adios.attributes(self._io, list(kinds), lambda m: report("warning", m)))
            differing = set(changed(latest, attrs))
            news.append({k: v for k, v in attrs.items() if k not in latest or k in differing})
            latest |= news[-1]
        self.close()
        if not steps:
            raise EOFError("it has no finished step")
        if status != self._bindings.StepStatus.EndOfStream:
            report(
                "warning",
                f"the writer of {self._path} has not closed it; its {len(steps)} finished steps "
                "are read. To follow a running solver, use `tuckerstream stage --engine BP5`.",
            )
        return [
            Piece(self._path, variables, attrs, is_step=len(steps) > 1)
            for variables, attrs in _with_attributes(steps, news)
        ]

    def read(self, key: _Key, index: tuple[slice, ...]) -> Array:
        if key.is_table:
            return np.array(key.blocks, np.int64)[index]
        if self._engine is None or key.step < self._step:
            self._rewind()
        while self._step < key.step:
            if self._advance() != self._bindings.StepStatus.OK:
                raise EOFError(f"step {key.step} is gone")
        variable = self._io.InquireVariable(key.name)
        if key.dtype.kind == "U":
            return np.array(text(adios.read_text(self._engine, variable)))
        if key.blocks is not None:
            parts = [np.empty(0, key.dtype)]
            for number, shape in enumerate(key.blocks):
                variable.SetBlockSelection(number)
                parts.append(self._get(variable, np.empty(math.prod(shape), key.dtype)))
            return np.concatenate(parts)[index]
        spans = [range(size) for size in key.shape]
        spans[: len(index)] = (span[cut] for span, cut in zip(spans, index, strict=False))
        values = np.full([len(span) for span in spans], _hole(key.dtype), key.dtype)
        if spans and values.size:
            variable.SetSelection(([span.start for span in spans], values.shape))
        return self._get(variable, values)

    def close(self) -> None:
        engine, self._engine = self._engine, None
        if engine is not None:
            with suppress(RuntimeError):  # it repeats a read that has failed
                engine.Close()
            self._library.RemoveAllIOs()

    def _rewind(self) -> None:
        self.close()
        self._io = self._library.DeclareIO("input")
        self._io.SetParameter("OpenTimeoutSecs", "1")
        self._io.AddTransport("File", {"Library": "stdio"})  # the default waits at a file's end
        self._engine = self._io.Open(str(self._location), self._bindings.Mode.Read)
        self._step = -1

    def _advance(self) -> Any:
        if self._step >= 0:
            self._engine.EndStep()
        self._step += 1
        return self._engine.BeginStep(self._bindings.StepMode.Read, 0.0)

    def _get(self, variable: Any, values: Array) -> Array:
        if values.size:  # by address, as the bindings take no array of long double
            self._engine.Get(variable, values.ctypes.data, self._bindings.Mode.Sync)
        return values

    def _describe(self, name: str, kind: str, report: Report) -> Iterator[tuple[str, Variable]]:
        def listed(key: _Key, exact: bool = False) -> Variable:
            return Variable(self._path, key, key.shape, key.dtype, exact=exact)

        known = kind in adios.TYPES or kind == "string"
        variable = self._io.InquireVariable(name) if known else None
        if not variable or (kind == "string" and not variable.SingleValue()):
            report("warning", f'"{name}" is left out: Python cannot read an array of {kind}')
            return
        dtype = np.dtype(adios.TYPES.get(kind, str))
        if variable.ShapeID() == self._bindings.ShapeID.LocalArray:
            blocks = adios.block_shapes(self._engine, variable)
            key = _Key(self._step, name, (sum(map(math.prod, blocks)),), dtype, blocks)
            table = replace(key, shape=np.shape(blocks), dtype=np.dtype(np.int64), is_table=True)
            yield name, listed(key, exact=True)
            yield name + _SHAPES, listed(table, exact=True)
            return
        shape = tuple(variable.Shape())
        if adios.has_holes(self._engine, variable):
            report("warning", f'"{name}" has cells that no block covers; they are {_hole(dtype)}')
        yield name, listed(_Key(self._step, name, shape, dtype))


def _with_attributes(
    steps: list[dict[str, Variable]], news: list[Attrs]
) -> Iterator[tuple[dict[str, Variable], Attrs]]:
    """Each step's variables with their attributes as of then, and the news of the others."""
    owned: dict[str, Attrs] = {name: {} for step in steps for name in step}
    for attrs in news:  # one that is written late holds from the start
        for name, value in attrs.items():
            owner, _, key = name.rpartition("/")
            if owner in owned:
                owned[owner].setdefault(key, value)
    for step, attrs in zip(steps, news, strict=True):
        others: Attrs = {}
        for name, value in attrs.items():
            owner, _, key = name.rpartition("/")
            if owner in owned:
                owned[owner] = owned[owner] | {key: value}
            else:
                others[name] = value
        yield {name: _described(variable, owned[name]) for name, variable in step.items()}, others


def _described(variable: Variable, attrs: Attrs) -> Variable:
    if BP_DIMENSIONS not in attrs:
        return replace(variable, attrs=attrs)
    dims = tuple(map(str, np.atleast_1d(attrs[BP_DIMENSIONS] or [])))
    rest = {key: value for key, value in attrs.items() if key != BP_DIMENSIONS}
    return replace(variable, attrs=rest, dims=dims if len(dims) == len(variable.shape) else None)


def _hole(dtype: np.dtype[Any]) -> float:
    return math.nan if dtype.kind == "f" else 0


def _check_bp5(path: Path) -> None:
    """ADIOS2 crashes on half a record of `mmd.0`, and takes half of one in `md.idx` for the end."""
    index = (path / "md.idx").read_bytes()
    order: Literal["big", "little"] = "big" if index[_BIG_ENDIAN:].startswith(b"\1") else "little"

    def ends_whole(data: bytes, at: int, head: int, lengths: tuple[int, ...]) -> bool:
        """Each record has a head, and then as many bytes as the `lengths` within that head say."""
        while at < len(data):
            at += head + sum(int.from_bytes(data[at + k : at + k + 8], order) for k in lengths)
        return at == len(data)

    if not ends_whole((path / "mmd.0").read_bytes(), 0, 16, (0, 8)):
        raise EOFError("its mmd.0 ends in the middle of a record")
    if index[_ACTIVE : _ACTIVE + 1] == b"\0" and not ends_whole(index, 64, 9, (1,)):
        raise EOFError("its md.idx ends in the middle of a record")
