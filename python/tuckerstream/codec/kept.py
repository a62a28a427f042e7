"""Payloads that keep the bounds of each layer, around any other codec's.

That base only has to come close. It is decoded with the reader's own code, and what it lacks is
found on those very bits: see csrc/kernels/corrections_layer.hpp.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..bound import Bound
from ..tucker import Tucker
from . import _kernels
from .basics import CodecId, Encoded, coded_shape, extents
from .decoded import Decoded, NativeDecoded, StoredSteps, reporting_damage
from .lossless import encode_lossless
from .masks import decode_mask, encode_mask

Cells = NDArray[Any]


class Layering(NamedTuple):
    """A step's axes that index its layers. All but the last of them are its first axes.

    The base has that last one moved up behind the others, so that each layer is contiguous.
    """

    axes: int
    passed: int  # the axes that it is moved past

    def in_base(self, step: Cells) -> Cells:
        """A contiguous copy, in the machine's byte order."""
        if not self.passed:
            return np.array(step, step.dtype.newbyteorder("="), order="C")
        first, last = self.axes - 1, self.axes - 1 + self.passed
        moved = np.moveaxis(step, last, first)
        if last < step.ndim - 1 or moved.strides[first] != step.itemsize:
            return Layering(0, 0).in_base(moved)
        # NumPy takes several times as long to move the fastest axis.
        cells = np.require(step, step.dtype.newbyteorder("="), ["C", "A"])
        sizes = math.prod(step.shape[:first]), math.prod(step.shape[first:last]), step.shape[last]
        return _kernels.swap_axes(cells, (*sizes, 1)).reshape(moved.shape)

    def to_base(self, axes: Sequence[Any]) -> tuple[Any, ...]:
        """One thing for each axis of the field, in the order of the base."""
        first, last = max(self.axes - 1, 0), max(self.axes - 1, 0) + self.passed
        return (*axes[:first], axes[last], *axes[first:last], *axes[last + 1 :])

    def to_field(self, axes: Sequence[Any]) -> tuple[Any, ...]:
        first, last = max(self.axes - 1, 0), max(self.axes - 1, 0) + self.passed
        return (*axes[:first], *axes[first + 1 : last + 1], axes[first], *axes[last + 1 :])

    def order(self, ndim: int) -> tuple[int, ...]:
        """For `transpose`: what takes steps with so many axes, after time, to the field's order."""
        return (0, *self.to_field(range(1, 1 + ndim)))

    def coded(self, shape: Sequence[int]) -> tuple[int, int]:
        """The same for a payload, which leaves out the axes of length 1. `shape` is the base's."""
        is_kept = [length > 1 for length in shape]
        passed = sum(is_kept[self.axes :][: self.passed])
        return sum(is_kept[: self.axes]), passed if passed and is_kept[self.axes - 1] else 0


class LayeredStep(NamedTuple):
    cells: Cells  # as they were put, in the order of the base. NaN also marks those that are filler
    limits: Cells  # for each layer: its scale, and its allowances for a cell and for the rms


def keep_layers(
    base: Encoded, steps: Sequence[LayeredStep], layering: Layering, bound: Bound, marker: float
) -> tuple[Encoded, float]:
    """The box's payload, in the field's order, and the largest share of a norm's bound it uses."""
    assert base.box
    shape, box = extents(base.box), layering.to_field(base.box)
    order = layering.order(len(shape))
    given = [np.ascontiguousarray(step.cells[base.box]) for step in steps]
    head, spent = None, 0.0
    if base.payload[0] != CodecId.LOSSLESS:
        head, spent = _kernels.correct_layers(
            base.payload,
            [cells.reshape(coded_shape(shape)) for cells in given],
            layering.coded(shape),
            np.stack([step.limits[base.box[: layering.axes]] for step in steps]),
            (bound.max_error_of_value, bound.keep_range, bound.keep_zeros, bound.keep_sum),
            marker,
        )
    # A base competes with lossless coding, so only large corrections can make that the smaller.
    if head is None or len(head) > len(base.payload):
        exact = encode_lossless(np.stack(given).transpose(order))
        if head is None or len(exact) < len(head) + base.nbytes:
            return Encoded(exact, box=box), 0.0
    mask = base.mask
    if mask and layering.passed:
        mask = encode_mask(decode_mask(mask, (len(steps), *shape)).transpose(order))
    scales = np.stack([step.limits[..., 0] for step in steps])
    has_model = base.ranks and layering.axes < 2 and (scales == scales[0]).all()
    ranks = (base.ranks[0], *layering.to_field(base.ranks[1:])) if has_model else ()
    return Encoded(head + base.payload, ranks=ranks, mask=mask, box=box), spent


class LayeredDecoded(NativeDecoded):
    """Another codec's payload, of scaled layers, with corrections to single cells."""

    is_corrected = True

    def __init__(self, stored: StoredSteps, decode: Callable[[StoredSteps], Decoded]) -> None:
        super().__init__(stored)
        self._decode = decode

    def model(self) -> Tucker | None:
        """The base's, with the scales in the factor of the layers. It has no corrections."""
        stored, float32 = self._stored, self._stored.dtype.itemsize == 4
        with reporting_damage():
            count, passed, scales = _kernels.layers_of(stored.payload, self._coded, float32)
            start, _ = _kernels.base_of(stored.payload, len(scales), float32)
        layering = Layering(count, passed)
        shape = (len(scales), *layering.to_base(self._coded[1:]))
        base = StoredSteps(stored.payload[start:], None, shape, stored.dtype, None)
        model = self._decode(base).model()
        if model is None or count > 1 or (scales != scales[0]).any():
            return None
        time, first, *others = model.factors
        first, triangle = np.linalg.qr(scales[0][:, None] * first)
        core = np.moveaxis(np.tensordot(triangle, model.core, (1, 1)), 0, 1)
        factors = [time, *layering.to_field([first, *others])]
        return self._in_physical_units(0, core.transpose(layering.order(len(shape) - 1)), factors)
