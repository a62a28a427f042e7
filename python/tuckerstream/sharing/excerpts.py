"""The part of each segment that a choice of steps and a box needs, with the same bits."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import codec
from ..archive import Field
from ..archive.cache import decode, read_payload
from ..archive.crop import Crop
from ..archive.segment import block_of, naming_damage
from ..archive.selection import overlap
from ..codec.basics import Box, extents
from ..codec.decoded import Index
from ..codec.lossless import encode_lossless
from ..store.catalog import StoredSegment
from ..store.placement import order

_LOSSLESS_GAIN = 2  # seldom passed on real fields, so that it is not worth trying for more


class Excerpt(NamedTuple):
    payload: bytes
    mask: bytes | None
    ranks: tuple[int, ...]


class Portion(NamedTuple):
    """What is chosen of one segment. Time comes first."""

    segment: StoredSegment
    target: Box  # its place among the chosen steps and cells
    source: Index  # and in the segment

    def excerpt(self) -> Excerpt:
        """The segment's bytes with a crop, or the values themselves if those take fewer."""
        segment, shape = self.segment, extents(self.target)
        label, dtype = segment.label, segment.definition.dtype
        with naming_damage(segment):
            if segment.definition.foreign_layout:  # the output has this machine's long double
                return Excerpt(encode_lossless(decode(segment).read(self.source)), None, ())
            mask = None if segment.mask is None else segment.mask.read()
            if shape == (len(label.steps), *label.count):
                return Excerpt(segment.payload.read(), mask, label.ranks)
            if not math.prod(shape):  # an exact field may have steps without cells
                return Excerpt(encode_lossless(np.empty(shape, dtype)), None, ())
            payload, coded, earlier = read_payload(segment)
            crop = (earlier or Crop(coded, tuple(map(np.arange, coded)))).narrowed(self.source)
            is_lossless = codec.codec_name(payload, coded[0], dtype) == "lossless"
            payload = crop.wrap(codec.trimmed(payload, coded, dtype, crop.hull))
            if is_lossless or math.prod(shape) * dtype.itemsize < _LOSSLESS_GAIN * len(payload):
                values = encode_lossless(decode(segment).read(self.source))
                if len(values) < len(payload):
                    return Excerpt(values, None, ())
        return Excerpt(payload, mask, () if crop.cuts_space else label.ranks)


def portions(field: Field, rows: NDArray[np.intp], box: Sequence[range] | None) -> list[Portion]:
    """Those that make up the field's indices `rows`, in order. Without a box, of whole steps."""
    if not len(rows):
        return []
    stored = field._stored
    if len(lost := np.intersect1d(stored.holes(), rows)):
        raise field._assembler.lost(lost)
    found = []
    for segment in sorted(stored.touching((rows, *(box or ()))), key=order):
        label = segment.label
        pairs = [overlap(rows, segment.indices.start, len(segment.indices))]
        if box is None:
            pairs += [(side, slice(None)) for side in block_of(segment)]
        else:
            pairs += map(overlap, box, label.start, label.count)
        if all(pairs):
            found.append(Portion(segment, *zip(*filter(None, pairs), strict=True)))
    return found


def whole_box(field: Field) -> tuple[range, ...]:
    return tuple(map(range, field.shape[1:]))


def box_of(field: Field, cuts: Sequence[slice]) -> tuple[range, ...] | None:
    """The cells that `cuts` pick of a step. None if that is all, or if its shape changes."""
    shape = field.shape[1:]
    if None in shape:
        return None
    box = tuple(range(length)[cut] for length, cut in zip(shape, cuts, strict=True))
    return None if tuple(map(len, box)) == shape or 0 in shape else box
