"""Reading a Tucker payload, by matrix products on the rows that are asked for."""

from collections.abc import Iterable

import numpy as np

from ...tucker import Tucker
from .. import _kernels
from ..basics import Box
from ..decoded import NativeDecoded, StoredSteps


class TuckerDecoded(NativeDecoded):
    def __init__(self, stored: StoredSteps) -> None:
        super().__init__(stored)
        self._exponent, core, columns = _kernels.decode_tucker(stored.payload, self._coded)
        factors = [np.ascontiguousarray(part.T) for part in columns]
        self._unscaled = self._in_physical_units(0, core, factors)
        self._factors = factors

    @property
    def nbytes(self) -> int:
        return super().nbytes + 8 * self._unscaled.size

    def model(self) -> Tucker:
        factors = list(map(np.copy, self._factors))
        return self._in_physical_units(self._exponent, self._unscaled.core, factors)

    def tile_models(self) -> Iterable[tuple[Box, Tucker]]:
        model = self._in_physical_units(self._exponent, self._unscaled.core, self._factors)
        return [(tuple(slice(0, n) for n in self._stored.shape[1:]), model)]
