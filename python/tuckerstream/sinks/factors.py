"""Each segment's core and factors as plain BP arrays, all in one ADIOS2 step."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..archive import Field, Segment
from .bp import BpFile, opened
from .view import Array, Item, Output, View


def write(view: View, path: Path, output: Output) -> None:
    with opened(path, output) as file:
        file.engine.BeginStep()
        file.describe("", view.attrs)
        for item in view.items.values():
            if item.is_lossy:
                _put_field(file, item)
            elif item.rows is None:
                file.put_static(item)
            elif item.is_ragged:
                for number, row in enumerate(item.rows):
                    file.put(f"{item.name}/step_{number}", item.step(row))
                    file.engine.PerformDataWrite()
            else:
                file.describe(item.name, item.attrs)
                for rows, values in item.batches():
                    file.put(item.name, values, item.shape, rows.start)
                    file.engine.PerformDataWrite()
        file.engine.EndStep()


def plain_bytes(view: View, warn: Callable[[str], None]) -> int:
    """The size of the values that stand in for models, which may be that of the raw field."""
    total = 0
    for item in (item for item in view.items.values() if item.is_lossy):
        shares = list(_shares(item))
        sizes = [math.prod(map(len, share.cells)) for share in shares if not share.has_model]
        if sizes:
            warn(
                f'"{item.name}" has no Tucker model in {len(sizes)} of its {len(shares)} segments, '
                "so their values are written in full"
            )
        assert isinstance(item.data, Field)
        if item.data._stored.definition.bound.needs_corrections and len(sizes) < len(shares):
            warn(
                f'the models of "{item.name}" lack the corrections that keep each of its cells in '
                "bounds. Decompress it without --factors for those"
            )
        total += sum(sizes) * item.dtype.itemsize
    return total


class _Share(NamedTuple):
    """What is chosen of one segment."""

    segment: Segment | None  # patches have none that is a box of the field
    start: list[int]  # in the output
    cells: list[Array]  # the field's indices along each axis

    @property
    def has_model(self) -> bool:
        return bool(self.segment and self.segment.ranks)


def _shares(item: Item) -> Iterator[_Share]:
    field = item.data
    assert isinstance(field, Field) and item.rows is not None
    cuts = zip(field.shape[1:], item.cuts[1:], strict=True)
    wanted = [item.rows, *(np.arange(size)[cut] for size, cut in cuts)]
    if field.mesh:
        yield _Share(None, [0] * len(wanted), wanted)
        return
    for segment in field.segments:
        places = [
            np.flatnonzero((span.start <= axis) & (axis < span.stop))
            for axis, span in zip(wanted, _spans(segment), strict=True)
        ]
        if all(place.size for place in places):
            cells = [axis[place] for axis, place in zip(wanted, places, strict=True)]
            yield _Share(segment, [place[0] for place in places], cells)


def _put_field(file: BpFile, item: Item) -> None:
    assert isinstance(item.data, Field)
    shares = list(_shares(item))
    for number, share in enumerate(shares):
        name = f"{item.name}/segment_{number}"
        file.describe(name, {"start": np.array(share.start, np.int64)})
        _put_segment(file, name, item.data, share.segment, share.cells)
    layout = {"segments": np.int64(len(shares)), "shape": np.array(item.shape, np.int64)}
    file.describe(item.name, item.attrs | layout)


def _spans(segment: Segment) -> list[range]:
    return [segment.steps, *(range(axis.start, axis.stop) for axis in segment.block)]


def _put_segment(
    file: BpFile, name: str, field: Field, segment: Segment | None, cells: list[Array]
) -> None:
    shape = tuple(map(len, cells))
    steps = (field[np.ix_([row], *cells[1:])] for row in cells[0])
    if segment is None or not segment.ranks:
        for number, values in enumerate(steps):
            file.put(f"{name}/values", values, shape, number)
            file.engine.PerformDataWrite()
        return
    decoded = segment._cache.get(segment._stored)
    rows = [axis - span.start for axis, span in zip(cells, _spans(segment), strict=True)]
    if banded := decoded.banded_model():
        core, time, space = banded
        factors = [time, *(factor.rows for factor in space)]
        for axis, band in enumerate(space, 1):
            file.put(f"{name}/offset_{axis}", band.offsets[rows[axis]])
    else:
        model = decoded.model()
        assert model is not None
        core, factors = model.core, list(model.factors)
    file.put(f"{name}/core", core)
    for axis, factor in enumerate(factors):
        file.put(f"{name}/factor_{axis}", factor[rows[axis]])
    file.engine.PerformDataWrite()
    written = 0  # nothing is, unless some cell is missing
    for number, values in enumerate(steps if field.missing is not None else ()):
        missing = np.isnan(values) | (values == field.missing)
        if written or missing.any():
            for at in range(written, number + 1):
                file.put(f"{name}/missing", missing & (at == number), shape, at)
                file.engine.PerformDataWrite()
            written = number + 1
