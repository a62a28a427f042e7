"""Fields and payloads for `layer_axis` and `keep_sum`."""

import numpy as np

from tuckerstream.bound import Bound
from tuckerstream.codec.basics import CodecId
from tuckerstream.track import StreamSpec
from tuckerstream.track.kept import kept_stream

from .awkward import eddies, front, smooth
from .payloads import one_window


def between_walls(values, axis=0):
    """Falls by three decades towards one wall, and to zero at the other."""
    length = values.shape[1 + axis]
    profile = np.sin(np.linspace(0.03, np.pi, length)) ** 2
    profile[-1] = 0
    return (values * profile.reshape(-1, *[1] * (values.ndim - 2 - axis))).astype(values.dtype)


_FRACTION = smooth(5, (20, 9, 7)).clip(0, 0.7)
_RULES = {"keep_range": True, "keep_zeros": True, "keep_sum": True}
# Between them, they have every rule and every place of the layers.
KEPT = {
    "shifted": (front(5, (30, 37)), Bound(1e-2, keep_sum=True), ()),
    "proportional": (np.exp(5 * smooth(4, (24, 31))), Bound(0, 0, 0, 0, 1e-2, keep_sum=True), ()),
    "walls": (between_walls(eddies(4, (12, 17, 15)), 2), Bound(1e-2), (2,)),
    "physical layers": (_FRACTION, Bound(max_error_of_range=1e-2, **_RULES), (1,)),
    "bricks": (between_walls(eddies(3, (5, 8, 8, 8)), 2), Bound(1e-2, keep_sum=True), (0, 2)),
    "spans": (front(2, (300, 250)), Bound(max_error=1e-3), ()),
}


def kept(name, dtype):
    """The payload of one of those, and its shape."""
    values, bound, layers = KEPT[name]
    stream = kept_stream(StreamSpec(values.shape[1:], np.dtype(dtype), bound), layers)
    part = one_window(stream, values.astype(dtype), bound)
    assert part.payload[0] == (CodecId.LAYERED if layers else CodecId.CORRECTED_V2)
    return part.payload, values.shape
