"""Memory that the receiver fills and `stage` reads, so that steps cross without a copy."""

import io
import math
import mmap
import os
import pickle
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_ALIGNMENT = 64


class Slot:
    """A growing buffer in an anonymous file. It stays mapped, since fresh pages are slow."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self._bytes: NDArray[np.uint8] = np.empty(0, np.uint8)
        self._used = 0
        self._offsets: dict[int, int] = {}
        self._lent: list[NDArray[Any]] = []  # keeps the ids in _offsets unique

    def clear(self) -> None:
        self._used = 0
        self._offsets.clear()
        self._lent.clear()

    def allocate(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        """An uninitialised array in the buffer."""
        offset = self._used
        nbytes = math.prod(shape) * np.dtype(dtype).itemsize
        self._used += -(-nbytes // _ALIGNMENT) * _ALIGNMENT
        if self._used > len(self._bytes):
            os.ftruncate(self.descriptor, 2 * self._used)  # pages cost nothing until touched
        array = self._view(offset, shape, dtype)
        self._offsets[id(array)] = offset
        self._lent.append(array)
        return array

    def dumps(self, message: object) -> bytes:
        """The message, with references in place of the arrays that are in the buffer."""
        offsets = self._offsets

        class Pickler(pickle.Pickler):
            def persistent_id(self, value: Any) -> Any:
                offset = offsets.get(id(value))
                return None if offset is None else (offset, value.shape, value.dtype.str)

        stream = io.BytesIO()
        Pickler(stream).dump(message)
        return stream.getvalue()

    def loads(self, data: bytes) -> Any:
        """The other process's message. Its arrays last until the buffer is filled again."""
        view = self._view

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, reference: Any) -> NDArray[Any]:
                return view(*reference)

        return Unpickler(io.BytesIO(data)).load()

    def _view(self, offset: int, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        end = offset + math.prod(shape) * np.dtype(dtype).itemsize
        if end > len(self._bytes):  # earlier views keep the earlier mapping alive
            self._bytes = np.frombuffer(mmap.mmap(self.descriptor, 0), np.uint8)
        return self._bytes[offset:end].view(dtype).reshape(shape)
