"""Each segment's core and factors as plain BP arrays, all in one ADIOS2 step."""

from pathlib import Path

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


def _put_field(file: BpFile, item: Item) -> None:
    field = item.data
    assert isinstance(field, Field) and item.rows is not None
    cuts = zip(field.shape[1:], item.cuts[1:], strict=True)
    wanted = [item.rows, *(np.arange(size)[cut] for size, cut in cuts)]
    count = 0
    for segment in field.segments:
        places = [
            np.flatnonzero((span.start <= axis) & (axis < span.stop))
            for axis, span in zip(wanted, _spans(segment), strict=True)
        ]
        if all(place.size for place in places):
            name = f"{item.name}/segment_{count}"
            file.describe(name, {"start": np.array([place[0] for place in places], np.int64)})
            cells = [axis[place] for axis, place in zip(wanted, places, strict=True)]
            _put_segment(file, name, field, segment, cells)
            count += 1
    layout = {"segments": np.int64(count), "shape": np.array(item.shape, np.int64)}
    file.describe(item.name, item.attrs | layout)


def _spans(segment: Segment) -> list[range]:
    return [segment.steps, *(range(axis.start, axis.stop) for axis in segment.block)]


def _put_segment(
    file: BpFile, name: str, field: Field, segment: Segment, cells: list[Array]
) -> None:
    """`cells` are the field's indices along each axis that are both chosen and in the segment."""
    model = segment.model()
    shape = tuple(map(len, cells))
    steps = (field[np.ix_([row], *cells[1:])] for row in cells[0])
    if model is None or not model.core.size:
        for number, values in enumerate(steps):
            file.put(f"{name}/values", values, shape, number)
            file.engine.PerformDataWrite()
        return
    file.put(f"{name}/core", model.core)
    for axis, (factor, span) in enumerate(zip(model.factors, _spans(segment), strict=True)):
        file.put(f"{name}/factor_{axis}", factor[cells[axis] - span.start])
    file.engine.PerformDataWrite()
    written = 0  # nothing is, unless some cell is missing
    for number, values in enumerate(steps if field.missing is not None else ()):
        missing = np.isnan(values) | (values == field.missing)
        if written or missing.any():
            for at in range(written, number + 1):
                file.put(f"{name}/missing", missing & (at == number), shape, at)
                file.engine.PerformDataWrite()
            written = number + 1
