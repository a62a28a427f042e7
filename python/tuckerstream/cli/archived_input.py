"""An archive as the input of --against, such as a sample that was written with `exact`."""

import heapq
from collections.abc import Iterable, Iterator

import numpy as np

from ..archive import Archive, Field
from ..archive.patches import Patch
from ..sources.gaps import agree
from ..sources.model import Array, Attrs
from ..sources.steps import Batch


class ArchivedInput:
    """Offers what a comparison asks of a `Source`, or for patches of a `SnapshotSeries`."""

    def __init__(self, archive: Archive, path: str) -> None:
        self.fields, self.statics, self.times = archive, archive.coords, archive.times
        self.paths = [path]

    def __len__(self) -> int:
        return len(self.times)

    def batches(self, names: Iterable[str]) -> Iterator[Batch]:
        """All the steps of these fields, in the order of the steps."""
        fields = (_steps_of(self.fields[name]) for name in names)
        return heapq.merge(*fields, key=lambda batch: batch.steps[0])

    def read(self, name: str, step: int, *, mask_invalid: bool = True) -> Array | None:
        """None if the step lacks the field. An archive has no valid range to mask by."""
        field = self.fields[name]
        return next((np.asarray(field[row]) for row in _rows_at(field, step)), None)

    def patches(self, step: int, names: Iterable[str]) -> Iterator[tuple[str, list[Patch]]]:
        """For each of the fields that the step has, its patches by level and then by start."""
        for name in names:
            for row in _rows_at(self.fields[name], step):
                yield name, self.fields[name].patches(row)

    def has_static(self, name: str, values: Array, attrs: Attrs) -> bool:
        return agree(self.statics[name].values, self.statics[name].attrs, values, attrs)

    def close(self) -> None:
        self.fields.close()


def _steps_of(field: Field) -> Iterator[Batch]:
    for row in range(len(field)):
        yield Batch(field.name, field.steps[row : row + 1], np.asarray(field[row : row + 1]))


def _rows_at(field: Field, step: int) -> list[int]:
    """The field's index for a step of its archive, or none."""
    return list(map(int, np.flatnonzero(field.steps == step)))
