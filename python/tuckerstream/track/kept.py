"""Streams that keep the bounds of each layer, or the sum of each step, around an ordinary one."""

from collections.abc import Sequence
from typing import Any

from ..codec.kept import Layering
from . import StreamSpec, lossy_stream
from .kept_layers import LayeredStream
from .kept_sums import SummedStream


def kept_stream(spec: StreamSpec, layers: Sequence[int] = (), *, has_filler: bool = False) -> Any:
    """A stream with the methods of a `LossyStream`, for any bound.

    `layers` are the axes that index layers. If there are several, all but the last are the first
    axes of a step. With `has_filler`, `measure` may be told which cells will never be read.
    """
    bound = spec.bound
    if layers or (bound.keep_sum and (has_filler or spec.dtype.kind == "c")):
        passed = layers[-1] - (len(layers) - 1) if layers else 0
        return LayeredStream(spec, Layering(len(layers), passed))
    # Where copies are held for corrections or for a mask, the pass over those keeps the sum too.
    if bound.keep_sum and spec.missing is None and not bound.without_sum.needs_corrections:
        return SummedStream(spec)
    return lossy_stream(spec)
