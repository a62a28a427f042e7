"""A segment of long doubles that another kind of machine has written."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..codec import Decoded
from ..codec.decoded import Index, select
from ..store import long_double
from ..store.records import FieldRecord


def for_this_machine(decoded: Decoded, field: FieldRecord, shape: tuple[int, ...]) -> Decoded:
    if field.foreign_layout is None:
        return decoded
    stored = decoded.read((slice(None),) * len(shape))
    return _Converted(long_double.to_native(stored, field.foreign_layout), field.missing)


class _Converted(Decoded):
    def __init__(self, values: NDArray[Any], missing: float | None) -> None:
        self._values, self._missing = values, missing

    @property
    def nbytes(self) -> int:
        return self._values.nbytes

    def read(self, index: Index) -> NDArray[Any]:
        return select(self._values, index).copy()

    def valid(self) -> NDArray[np.bool_] | None:
        if self._missing is None:
            return None
        values = self._values
        return ~np.isnan(values) if np.isnan(self._missing) else values != self._missing
