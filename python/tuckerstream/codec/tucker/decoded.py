"""The model that a payload over whole axes holds. The compiled decoder reads its cells."""

from collections.abc import Iterable

from ...tucker import Tucker
from ..basics import Box
from ..decoded import NativeDecoded


class TuckerDecoded(NativeDecoded):
    def model(self) -> Tucker:
        exponent, core, columns = self._reader.tucker_model()
        return self._in_physical_units(exponent, core, [part.T.copy() for part in columns])

    def tile_models(self) -> Iterable[tuple[Box, Tucker]]:
        return [(tuple(slice(0, n) for n in self._stored.shape[1:]), self.model())]
