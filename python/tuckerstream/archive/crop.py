"""A payload that stands for some of the steps and cells of another, which keep their bits."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..codec import Decoded
from ..codec.basics import Box, CodecId
from ..codec.decoded import BandedFactor, Index, select
from ..errors import DamagedError
from ..store import wire
from ..tucker import Tucker
from ..tucker.linalg import Array

_ID = bytes([CodecId.CROPPED])


@dataclass(frozen=True, eq=False)
class Crop:
    """The cells that count of a payload: ascending positions along each axis, time first."""

    shape: tuple[int, ...]  # that the payload decodes to
    positions: tuple[NDArray[np.intp], ...]

    @property
    def cuts_space(self) -> bool:
        return tuple(map(len, self.positions[1:])) != self.shape[1:]

    @property
    def hull(self) -> Box:
        """The smallest box with all its cells."""
        return tuple(slice(int(axis[0]), int(axis[-1]) + 1) for axis in self.positions)

    def narrowed(self, index: Index) -> "Crop":
        pairs = zip(self.positions, index, strict=True)
        return Crop(self.shape, tuple(axis[part] for axis, part in pairs))

    def wrap(self, payload: bytes) -> bytes:
        out = [_ID]
        for length, axis in zip(self.shape, self.positions, strict=True):
            gaps = np.diff(axis).tolist()
            out += map(wire.number, (length, axis[0]))
            out.append(wire.numbers(gaps[:1] if len(set(gaps)) == 1 else gaps))
        return b"".join([*out, payload])


def unwrap(payload: bytes, shape: Sequence[int]) -> tuple[bytes, Crop | None]:
    """The codec's payload within that of a segment of this shape, and its crop if it has one."""
    if not payload.startswith(_ID):
        return payload, None
    cursor, lengths, positions, cells = wire.Cursor(payload, len(_ID)), [], [], 1
    for count in shape:
        length = cursor.number(wire.MAX_CELLS // cells, "the length of a cropped axis")
        first, gaps = cursor.number(), cursor.numbers(max(count - 1, 1))
        gaps = gaps * (count - 1) if len(gaps) == 1 else gaps
        if len(gaps) != count - 1 or 0 in gaps or first + sum(gaps) >= length:
            raise DamagedError("the segment's crop does not fit its shape")
        cells *= length
        lengths.append(length)
        positions.append(np.fromiter(accumulate(gaps, initial=first), np.intp))
    return cursor.rest(), Crop(tuple(lengths), tuple(positions))


class CroppedDecoded(Decoded):
    """It has a model only if it has whole steps: a factor's rows alone are not orthonormal."""

    def __init__(self, whole: Decoded, crop: Crop) -> None:
        self._whole = whole
        self._crop = crop
        self.is_corrected = whole.is_corrected

    @property
    def nbytes(self) -> int:
        return self._whole.nbytes

    def read(self, index: Index, threads: int = 1) -> NDArray[Any]:
        return self._whole.read(self._crop.narrowed(index).positions, threads)

    def valid(self) -> NDArray[np.bool_] | None:
        valid = self._whole.valid()
        if valid is None:
            return None
        steps, *space = self._crop.positions
        return select(valid, (steps if len(valid) > 1 else slice(None), *space))

    def model(self) -> Tucker | None:
        model = None if self._crop.cuts_space else self._whole.model()
        return None if model is None else self._own_steps(model)

    def tile_models(self) -> Iterable[tuple[Box, Tucker]] | None:
        models = None if self._crop.cuts_space else self._whole.tile_models()
        return None if models is None else ((box, self._own_steps(m)) for box, m in models)

    def banded_model(self) -> tuple[Array, Array, list[BandedFactor]] | None:
        banded = None if self._crop.cuts_space else self._whole.banded_model()
        return banded and (banded[0], banded[1][self._crop.positions[0]], banded[2])

    def _own_steps(self, model: Tucker) -> Tucker:
        time, *space = model.factors
        return Tucker(model.core, (time[self._crop.positions[0]], *space))
