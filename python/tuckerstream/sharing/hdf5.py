"""HDF5 that stays compressed: each field is a virtual dataset, over datasets of its segments."""

import math
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import installation
from ..archive import Field
from ..codec.basics import extents
from ..conventions import base_name
from ..errors import InputError
from ..sinks import Output, View, hdf5
from ..sinks.limits import Limits
from ..sinks.names import unused
from ..sinks.view import Item
from ..tucker.optional import require
from .chunk_index import Chunks, list_chunks
from .chunks import lay_out, pack_segment
from .excerpts import Portion, box_of, portions
from .stacks import PlacedPiece, placed_bricks

FILTER_ID = 54347  # as in csrc/hdf5/filter.cpp
_FILTER_VERSION = 1
_FILE_OPTIONS = {
    "libver": ("v110", "v110"),  # the first with virtual datasets, and what `chunk_index` knows
    "meta_block_size": 0,  # reserves no space in advance
}
_GROUP = "_tuckerstream"
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."  # NetCDF's own mark
_CHUNK_BYTES = 1 << 20  # the default chunk cache of HDF5 1
_LARGEST_CHUNK = (1 << 32) - 1  # that HDF5 1 reads
_DATASET_BYTES = 1 << 27  # of segments: one dataset's are in memory together while it is written
_WORTH_DEFLATING = 512  # bytes of a plain array; a chunked dataset's own records take about 100


def write(view: View, path: Path, output: Output) -> None:
    library = require("h5py", "writing HDF5", "io")
    library.h5pl.prepend(bytes(installation.hdf5_plugin_dir()))
    datasets = _Datasets(library)
    hdf5.write(view, path, output, datasets.store, **_FILE_OPTIONS)
    with library.File(path, "r+", **_FILE_OPTIONS) as file:
        _complete_dimensions(file, datasets.items)
    list_chunks(path, datasets.overlapping)


def _complete_dimensions(file: Any, items: Sequence[Item]) -> None:
    """NetCDF cannot open a dataset that has scales for some of its axes only."""
    scales: dict[str, Any] = {}
    for item in items:
        dataset = file[item.name]
        for axis, dim, size in zip(dataset.dims, item.dims, item.shape, strict=True):
            if not len(axis) and not dataset.is_scale:
                if dim not in scales:
                    scales[dim] = file.create_dataset(unused(base_name(dim), file), (size,), "f4")
                    scales[dim].make_scale(f"{_BARE_DIMENSION}{size:10}")
                axis.attach_scale(scales[dim])


class _Datasets:
    """Makes the datasets of one file.

    Attributes:
        items: those that have been stored.
        overlapping: the chunks that have yet to be listed, by the address of each dataset's first.
    """

    def __init__(self, library: Any) -> None:
        self._h5py = library
        self.items: list[Item] = []
        self.overlapping: dict[int, Chunks] = {}

    def store(self, file: Any, item: Item, limits: Limits, output: Output) -> Any:
        self.items.append(item)
        field = item.data
        if not isinstance(field, Field) or item.rows is None or not item.nbytes:
            return _store_deflated(file, item, limits, output)
        if field.level or field.levels > 1:
            output.warn(
                f'"{item.name}" has several levels, so its values on one grid have to be worked '
                "out. They are stored with gzip, which makes them far larger than in the archive."
            )
            return _store_deflated(file, item, limits, output)
        for index, values in item.batches() if limits.keys else ():
            limits.see_batch(index, values)
        layout = self._h5py.VirtualLayout(item.shape, item.dtype)
        for pieces, own in _blocks(field, item.rows, box_of(field, item.cuts[1:])):
            # Tells the filter which segments follow one another, and so need not be open together.
            block = zlib.crc32(ascii((item.name, pieces)).encode(), own[0].segment.payload.checksum)
            for run in _runs(own):
                dataset = self._coded(file.require_group(_GROUP), run, block)
                source = self._h5py.VirtualSource(".", dataset.name, dataset.shape, item.dtype)
                steps = range(run[0].target[0].start, run[-1].target[0].stop)
                for life, cells, target in pieces:
                    rows = steps[life or slice(None)]
                    layout[rows.start : rows.stop, *target] = source[life or slice(None), *cells]
                output.advance(dataset.nbytes)
        may_have_holes = field.mesh and field.missing is not None  # where there is no patch
        fill = item.dtype.type(field.missing) if may_have_holes else None
        return file.create_virtual_dataset(item.name, layout, fill)

    def _coded(self, group: Any, run: Sequence[Portion], block: int) -> Any:
        field = run[0].segment.definition
        shapes = [extents(portion.target) for portion in run]
        lengths, cells = [shape[0] for shape in shapes], shapes[0][1:]
        step_bytes = math.prod(cells) * field.dtype.itemsize
        _check_size(field.name, step_bytes)
        steps = min(max(_CHUNK_BYTES // step_bytes, 1), sum(lengths))
        segments = [pack_segment(p.excerpt(), s, field) for p, s in zip(run, shapes, strict=True)]
        data, chunks = lay_out(segments, lengths, steps)
        _check_size(field.name, len(data))
        # Mandatory, or a program could overwrite a chunk, and so free bytes that others share.
        settings = self._h5py.h5p.create(self._h5py.h5p.DATASET_CREATE)
        parameters = _FILTER_VERSION, block, steps * step_bytes
        settings.set_filter(FILTER_ID, self._h5py.h5z.FLAG_MANDATORY, parameters)
        dataset = group.create_dataset(
            str(len(group)),
            (sum(lengths), *cells),
            field.dtype,
            chunks=(steps, *cells),
            dcpl=settings,
        )
        dataset.id.write_direct_chunk((0,) * dataset.ndim, data)
        if len(chunks) > 1:
            self.overlapping[dataset.id.get_chunk_info(0).byte_offset] = chunks
        return dataset


def _store_deflated(file: Any, item: Item, limits: Limits, output: Output) -> Any:
    if item.nbytes <= _WORTH_DEFLATING or not item.shape or item.dtype.kind == "U":
        return hdf5.store_plainly(file, item, limits, output)
    chunks = list(item.shape)
    for axis in range(len(chunks)):  # the slowest axes are cut first
        inner = math.prod(chunks[axis + 1 :]) * item.dtype.itemsize
        chunks[axis] = min(chunks[axis], max(_CHUNK_BYTES // inner, 1))
    options = {"compression": "gzip", "shuffle": True, "chunks": tuple(chunks)}
    return hdf5.store_plainly(file, item, limits, output, **options)


def _blocks(
    field: Field, rows: NDArray[np.intp], box: Sequence[range] | None
) -> list[tuple[list[PlacedPiece], list[Portion]]]:
    """The field's portions in order, gathered by their shape and by where their cells belong."""
    placed: Iterable[tuple[Portion, list[PlacedPiece]]]
    if field.mesh:
        placed = placed_bricks(field, rows, box)
    else:
        placed = ((p, [PlacedPiece(None, (), p.target[1:])]) for p in portions(field, rows, box))
    blocks: dict[str, tuple[list[PlacedPiece], list[Portion]]] = {}
    for portion, pieces in placed:
        is_steady = all(piece.steps is None for piece in pieces)
        key = str((pieces, portion.target[1:] if is_steady else portion.target))
        blocks.setdefault(key, (pieces, []))[1].append(portion)
    return list(blocks.values())


def _runs(block: Sequence[Portion]) -> Iterator[list[Portion]]:
    """A block's portions, in runs of consecutive steps."""
    run: list[Portion] = []
    nbytes = 0
    for portion in block:
        nbytes += portion.segment.nbytes
        if run and (nbytes > _DATASET_BYTES or run[-1].target[0].stop != portion.target[0].start):
            yield run
            run, nbytes = [], portion.segment.nbytes
        run.append(portion)
    yield run


def _check_size(name: str, nbytes: int) -> None:
    if nbytes > _LARGEST_CHUNK:
        raise InputError(
            f'field "{name}" needs a chunk of {nbytes:,} bytes, and HDF5 allows 4 GiB. '
            "Choose less with --box, or leave out --keep-compressed."
        )
