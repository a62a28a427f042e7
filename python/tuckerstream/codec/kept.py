"""Payloads that keep the bounds of each layer, or the sum of each step."""

from collections.abc import Callable

from .decoded import Decoded, NativeDecoded, StoredSteps


class LayeredDecoded(NativeDecoded):
    """Another codec's payload, of scaled layers, with corrections to single cells."""

    is_corrected = reads_ahead = True

    def __init__(self, stored: StoredSteps, decode: Callable[[StoredSteps], Decoded]) -> None:
        super().__init__(stored)
        self._decode = decode
