"""One stored window of steps of one block."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .. import codec
from ..errors import DamagedError
from ..store.catalog import StoredSegment
from ..store.presence import name_steps
from ..tucker import Tucker
from .cache import Cache, read_payload


class Segment:
    """A window of steps of one block of a field, with a model of its own."""

    def __init__(self, stored: StoredSegment, cache: Cache) -> None:
        self._stored = stored
        self._cache = cache

    @property
    def steps(self) -> range:
        """The field's indices that it holds."""
        return self._stored.indices

    @property
    def block(self) -> tuple[slice, ...]:
        """Where it lies in a step."""
        return block_of(self._stored)

    @property
    def ranks(self) -> tuple[int, ...]:
        """Of the stored model, time first. Empty where there is none."""
        return self._stored.label.ranks

    @property
    def codec(self) -> str:
        """One of "tucker", "streamwise", "wavelet", "rounded", "lossless", "uniform" and "zero"."""
        with naming_damage(self._stored):
            payload, shape, _ = read_payload(self._stored)
            return codec.codec_name(payload, shape[0], self._stored.definition.dtype)

    @property
    def nbytes(self) -> int:
        """As stored. A mask that several segments share counts towards the first."""
        return self._stored.nbytes

    @property
    def error_bound(self) -> float:
        """No step uses more than this share, from 0 to 1, of the error that it is allowed."""
        return self._stored.label.spent

    def model(self) -> Tucker | None:
        """The model in physical units, time first, or None if the segment is coded another way.

        Missing cells hold filler in it, and it lacks the corrections that a bound on each cell,
        `keep_range` or `keep_zeros` make to single cells.
        """
        if not self.ranks:
            return None
        with naming_damage(self._stored):
            model = self._cache.get(self._stored).model()
        if model is None:
            return None
        time, *space = model.factors
        return Tucker(model.core, (time[: len(self.steps)], *space))

    def __repr__(self) -> str:
        block = ", ".join(f"{axis.start}:{axis.stop}" for axis in self.block)
        return f"<Segment [{self.steps.start}:{self.steps.stop}, {block}], {self.nbytes} bytes>"


def block_of(segment: StoredSegment) -> tuple[slice, ...]:
    label = segment.label
    return tuple(slice(a, a + n) for a, n in zip(label.start, label.count, strict=True))


@contextmanager
def naming_damage(segment: StoredSegment) -> Iterator[None]:
    try:
        yield
    except DamagedError as error:
        steps = name_steps(np.asarray(segment.indices))
        raise DamagedError(f'field "{segment.label.field}", {steps}: {error}') from None
