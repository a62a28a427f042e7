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
        spans = (segment.steps, *segment.block)
        places = [
            np.flatnonzero((span.start <= axis) & (axis < span.stop))
            for axis, span in zip(wanted, spans, strict=True)
        ]
        if all(place.size for place in places):
            name = f"{item.name}/segment_{count}"
            file.describe(name, {"start": np.array([place[0] for place in places], np.int64)})
            cells = [axis[place] for axis, place in zip(wanted, places, strict=True)]
            _put_segment(file, name, field, segment, cells)
            count += 1
    layout = {"segments": np.int64(count), "shape": np.array(item.shape, np.int64)}
    file.describe(item.name, item.attrs | layout)


def _put_segment(
    file: BpFile, name: str, field: Field, segment: Segment, cells: list[Array]
) -> None:
    """`cells` are the field's indices along each axis that are both chosen and in the segment."""
    model = segment.model()
    shape = tuple(map(len, cells))
    if model is not None and model.core.size:
        file.put(f"{name}/core", model.core)
        spans = (segment.steps, *segment.block)
        for axis, (factor, span) in enumerate(zip(model.factors, spans, strict=True)):
            file.put(f"{name}/factor_{axis}", factor[cells[axis] - span.start])
        file.engine.PerformDataWrite()
        if field.missing is None:
            return
    else:
        model = None
    masked = False
    for number, row in enumerate(cells[0]):
        values = field[np.ix_([row], *cells[1:])]
        if model is None:
            file.put(f"{name}/values", values, shape, number)
        else:
            assert field.missing is not None
            missing = np.isnan(values) | (values == field.missing)
            if missing.any() and not masked:
                masked = True
                for earlier in range(number):
                    file.put(f"{name}/missing", np.zeros_like(missing), shape, earlier)
            if masked:
                file.put(f"{name}/missing", missing, shape, number)
        file.engine.PerformDataWrite()
