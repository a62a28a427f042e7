"""The codecs from within: steps encoded by one of the test's choosing, and what a writer chose."""

import numpy as np

from tuckerstream.bound import Bound, Ledger
from tuckerstream.codec import _kernels, choice, decode
from tuckerstream.codec.basics import CORRECTING, CodecId
from tuckerstream.codec.cells import BufferedStep, CellSteps, Units
from tuckerstream.codec.policy import Policy
from tuckerstream.codec.tiled.encoder import TiledEncoder
from tuckerstream.codec.tucker.encoder import TuckerEncoder
from tuckerstream.codec.wavelet import WaveletEncoder
from tuckerstream.track import Memory, StreamSpec, lossy_stream

from .awkward import eddies, front, smooth

ENCODERS = {"tucker": TuckerEncoder, "wavelet": WaveletEncoder, "tiled": TiledEncoder}


def cells_of(values, tolerance):
    norms = [float(np.linalg.norm(step.astype(np.float64))) for step in values]
    ledgers = [Ledger(norm, tolerance * norm, tolerance * norm) for norm in norms]
    steps = map(BufferedStep, map(np.ascontiguousarray, values), ledgers, [True] * len(values))
    return CellSteps(list(steps), Units(0, values.dtype, None))


def planned(codec, values, tolerance):
    return ENCODERS[codec](cells_of(values, tolerance), Policy(), np.inf)


def encoded(codec, values, tolerance):
    return planned(codec, values, tolerance).encode()


def by_the_best_codec(values, tolerance):
    [part] = choice.encode_cells(cells_of(values, tolerance), Policy())
    return part


def _spiky(values):
    values = values.copy()
    values.flat[::97] *= -1.5
    values.flat[5::211] *= 1e-9
    values.flat[7::113] = 0
    return values


# Between them, they have every kind of correction and of rule.
CORRECTED = {
    "absolute": (front(9, (30, 37)), Bound(max_error=1e-2)),
    "relative": (_spiky(np.exp(5 * smooth(6, (24, 31)))), Bound(max_error_of_value=1e-2)),
    "physical": (smooth(9, (30, 37)).clip(0, 0.7), Bound(1e-2, keep_range=True, keep_zeros=True)),
    "many": (_spiky(eddies(12, (20, 30, 40))), Bound(max_error=1e-2, max_error_of_value=1e-2)),
}


def corrected(name, dtype):
    """The payload of one of those, and its shape."""
    values, bound = CORRECTED[name]
    stream = lossy_stream(StreamSpec(values.shape[1:], np.dtype(dtype), bound))
    stream.memory = Memory(1 << 28)
    for index, step in enumerate(values.astype(dtype)):
        measure = stream.measure(step)
        stream.stage(measure, bound.allowance(measure.rms, measure.lowest, measure.highest))
        assert not stream.commit(index)
    [window] = stream.finish()
    [part] = stream.encoder(window)().parts
    assert part.payload[0] in CORRECTING
    return part.payload, values.shape


def decoded(payload, shape, dtype=np.float64, mask=None, missing=None):
    segment = decode(payload, mask, shape=shape, dtype=dtype, missing=missing)
    return segment.read([slice(None)] * len(shape))


def cut_into_boxes(monkeypatch, cells):
    """Has windows with more than so many cells in a step cut up, as those of large fields are."""
    monkeypatch.setattr(choice, "SMALLEST_BOX", cells)
    monkeypatch.setattr(choice, "_LARGEST_SEGMENT", cells)


def payload_of(segment):
    return segment._stored.payload.read()


def codec_of(segment):
    """In full, from the outside in, such as "complex corrected companded tiled"."""
    payload, stored, words = payload_of(segment), segment._stored, []
    steps, float32 = len(stored.label.steps), stored.definition.dtype.char in "fF"
    if payload[0] == CodecId.COMPLEX:
        words, payload = ["complex"], payload[1:]
    if payload[0] in CORRECTING:
        start, companded = _kernels.base_of(payload, steps, float32)
        words, payload = [*words, "corrected", *["companded"] * companded], payload[start:]
    return " ".join([*words, CodecId(payload[0]).name.lower()])


def codecs_of(field):
    return set(map(codec_of, field.segments))
