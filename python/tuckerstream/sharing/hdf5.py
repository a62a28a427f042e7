"""HDF5 that stays compressed: each field is a virtual dataset, over datasets of its segments."""

import math
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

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
            deflated = item.nbytes > _WORTH_DEFLATING and item.shape and item.dtype.kind != "U"
            chunks = item.shape if item.nbytes <= _CHUNK_BYTES else True
            options = {"compression": "gzip", "shuffle": True, "chunks": chunks} if deflated else {}
            return hdf5.store_plainly(file, item, limits, output, **options)
        for index, values in item.batches() if limits.keys else ():
            limits.see_batch(index, values)
        blocks: dict[str, list[Portion]] = defaultdict(list)
        for portion in portions(field, item.rows, box_of(field, item.cuts[1:])):
            blocks[str(portion.target[1:])].append(portion)
        layout = self._h5py.VirtualLayout(item.shape, item.dtype)
        for place, own in blocks.items():
            # Tells the filter which segments follow one another, and so need not be open together.
            block = zlib.crc32(ascii((item.name, place)).encode(), own[0].segment.payload.checksum)
            for run in _runs(own):
                dataset = self._coded(file.require_group(_GROUP), run, block)
                steps = slice(run[0].target[0].start, run[-1].target[0].stop)
                source = self._h5py.VirtualSource(".", dataset.name, dataset.shape, item.dtype)
                layout[steps, *run[0].target[1:]] = source
                output.advance(dataset.nbytes)
        return file.create_virtual_dataset(item.name, layout)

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
