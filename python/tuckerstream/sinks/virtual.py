"""A virtual BP5 file, whose blocks hold references to an archive's cells in place of the cells.

To its readers it is an ordinary file: the ADIOS2 operator hands each reference to
`transit.fetcher`, which reads the archive. docs/in-transit.md gives the format.
"""

import dataclasses
import hashlib
import json
import math
import os
import secrets
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from ..archive import Field
from ..errors import DamagedError, InputError
from . import bp
from .view import Item, Output, View

LOCATION_FILE = "tuckerstream.json"  # in the virtual file's directory
_MAGIC = "TKV1"
# ADIOS2 fetches a whole block for any cell of it, and each block costs about 300 bytes.
_BLOCK_BYTES = 8 << 20

Box = tuple[tuple[int, int, int], ...]  # each axis's first cell, number of cells and stride


@dataclasses.dataclass(frozen=True)
class Reference:
    """What one block stands for."""

    file_id: str
    field: str
    index: int  # among the field's steps
    box: Box
    dtype: str  # of the ADIOS2 variable
    fingerprint: str

    def text(self) -> str:
        body = json.dumps(dataclasses.astuple(self), separators=(",", ":"))
        return f"{_MAGIC}{zlib.crc32(body.encode()):08x}{body}"

    @classmethod
    def parse(cls, block: bytes) -> Self:
        magic, checksum, body = block[:4], block[4:12], block[12:]
        if checksum != b"%08x" % zlib.crc32(body):
            raise DamagedError("a block of the virtual file fails its checksum")
        if magic != _MAGIC.encode():
            raise DamagedError("a block of the virtual file is damaged, or needs a newer version")
        file_id, field, index, box, dtype, fingerprint = json.loads(body)
        return cls(file_id, field, index, tuple(map(tuple, box)), dtype, fingerprint)


@dataclasses.dataclass(frozen=True)
class Location:
    """Where a virtual file's archive is."""

    file_id: str  # random; tells which open file a block is from, where ADIOS2 does not say
    relative: str  # to the directory that the virtual file is in
    absolute: str

    @classmethod
    def read(cls, file: Path) -> Self:
        try:
            stored = json.loads((file / LOCATION_FILE).read_bytes())
            return cls(*(str(stored[key.name]) for key in dataclasses.fields(cls)))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise DamagedError(
                f"{file / LOCATION_FILE}, which says where the archive is, cannot be read: {error}"
            ) from None


def slices(box: Box) -> list[slice]:
    return [slice(first, first + count * stride, stride) for first, count, stride in box]


def fingerprint(field: Field, index: int, box: Box) -> str:
    """Changes whenever the bytes that these cells are decoded from do.

    The decoded cells would not serve, since their last bits depend on the machine. Raises
    `DamagedError` if the archive lacks some of the cells.
    """
    axes = (range(index, index + 1), *(range(s.start, s.stop, s.step) for s in slices(box)))
    if field.mesh:  # any of a step's segments may have patches in the box
        stored = list(map(field._stored.segment, field._stored.during(index, index).tolist()))
    else:
        stored = list(field._assembler.cover(axes) if all(axes) else ())
    segments = sorted(
        (
            *map(int, (index - s.indices.start, *s.label.start, *s.label.count)),
            int(s.payload.checksum),
            0 if s.mask is None else int(s.mask.checksum),
        )
        for s in stored
    )
    missing = None if field.missing is None else float(field.missing)
    summary = json.dumps([field.dtype.str, missing, segments])
    return hashlib.blake2b(summary.encode(), digest_size=8).hexdigest()


def write(view: View, path: Path, output: Output, *, archive: Path, destination: Path) -> None:
    """Write at `path` what will be moved to `destination`. ADIOS2 must find the plugin."""
    archive, destination = archive.resolve(), destination.resolve()
    if destination.is_relative_to(archive):
        raise InputError(f"{destination} is inside the archive; put it beside the archive")
    relative = os.path.relpath(archive, destination.parent)
    location = Location(secrets.token_hex(4), relative, str(archive))

    class ThisFile(_VirtualFile):
        file_id = location.file_id

    bp.write(view, path, output, ThisFile)
    (path / LOCATION_FILE).write_text(json.dumps(dataclasses.asdict(location), indent=2) + "\n")


class _VirtualFile(bp.BpFile):
    # ADIOS2 is given no cells, so its minima and maxima would be false.
    PARAMETERS: ClassVar[dict[str, str]] = bp.BpFile.PARAMETERS | {"StatsLevel": "0"}
    file_id: str

    def __init__(self, path: Path, output: Output) -> None:
        super().__init__(path, output)
        self._unread = np.empty(_BLOCK_BYTES, np.uint8)  # ADIOS2 wants an array for each block

    def put_step(self, item: Item, row: int) -> None:
        field = item.data
        assert isinstance(field, Field)
        whole = field._shape_for(row)[1:]
        cuts = (slice(None),) * len(whole) if item.is_ragged else item.cuts[1:]
        axes = [range(extent)[cut] for extent, cut in zip(whole, cuts, strict=True)]
        shape = tuple(map(len, axes))
        dtype = np.dtype(bp.NEAREST.get(item.dtype.name, item.dtype))
        variable = self._io.InquireVariable(item.name)
        if not shape or (variable and len(variable.Shape()) != len(shape)):
            super().put_step(item, row)  # ADIOS2 keeps scalars in its metadata
            return
        if dtype.itemsize < item.dtype.itemsize:
            self._output.warn(
                f'"{item.name}" is rounded to float64: BP from Python has no long double'
            )
        if not variable:
            origin = (0,) * len(shape)
            variable = self._io.DefineVariable(item.name, np.empty(0, dtype), shape, origin, shape)
        variable.SetShape(shape)
        if (limits := self.limits[item.name]).keys:  # `valid_min` and its like must stay true
            limits.see([row], item.step(row)[np.newaxis])
        for block in _blocks(tuple(map(range, shape)), dtype.itemsize):
            parts = (axis[own.start : own.stop] for axis, own in zip(axes, block, strict=True))
            box = tuple((part.start, len(part), part.step) for part in parts)
            mark = fingerprint(field, row, box)
            reference = Reference(self.file_id, field.name, row, box, dtype.str, mark)
            self._put_reference(variable, block, reference)
        self._output.advance(math.prod(shape) * item.dtype.itemsize)

    def _put_reference(self, variable: Any, block: tuple[range, ...], reference: Reference) -> None:
        count = tuple(map(len, block))
        variable.SetSelection(([axis.start for axis in block], count))
        variable.RemoveOperations()
        variable.AddOperation(
            "plugin",
            {
                "PluginName": "tuckerstream",
                "PluginLibrary": "tuckerstream_operator",
                "virtual_reference": reference.text(),
            },
        )
        cells = np.ndarray(count, reference.dtype, self._unread)
        self.engine.Put(variable, cells, self._bindings.Mode.Sync)


def _blocks(box: tuple[range, ...], itemsize: int) -> Iterator[tuple[range, ...]]:
    """The box, halved along its longest axis until the parts are small enough."""
    if math.prod(map(len, box)) * itemsize <= _BLOCK_BYTES:
        yield box
        return
    axis = max(range(len(box)), key=lambda axis: len(box[axis]))
    middle = len(box[axis]) // 2
    for half in (box[axis][:middle], box[axis][middle:]):
        yield from _blocks((*box[:axis], half, *box[axis + 1 :]), itemsize)
