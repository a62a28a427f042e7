"""The codecs from within: steps encoded by one of the test's choosing, and what a writer chose."""

import numpy as np

from tuckerstream.bound import Ledger
from tuckerstream.codec import _kernels, choice, decode
from tuckerstream.codec.basics import CodecId
from tuckerstream.codec.cells import BufferedStep, CellSteps, Units
from tuckerstream.codec.policy import Policy
from tuckerstream.codec.tiled.encoder import TiledEncoder
from tuckerstream.codec.tucker.encoder import TuckerEncoder
from tuckerstream.codec.wavelet import WaveletEncoder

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
    if payload[0] == CodecId.CORRECTED:
        start, companded = _kernels.base_of(payload, steps, float32)
        words, payload = [*words, "corrected", *["companded"] * companded], payload[start:]
    return " ".join([*words, CodecId(payload[0]).name.lower()])


def codecs_of(field):
    return set(map(codec_of, field.segments))
