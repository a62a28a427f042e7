"""The codecs from within: steps encoded by one of the test's choosing, and what a writer chose."""

from unittest import mock

import numpy as np

from tuckerstream.bound import Bound, Ledger
from tuckerstream.codec import _kernels, decode, encoders, window
from tuckerstream.codec.basics import CORRECTING, CodecId
from tuckerstream.codec.cells import BufferedStep, CellSteps, Units
from tuckerstream.codec.choice import choose
from tuckerstream.codec.policy import Effort, Policy
from tuckerstream.track import Memory, StreamSpec, lossy_stream

from .awkward import eddies, front, smooth

# Those that take any steps. "adaptive" is the wavelet with its levels in the range coder.
ENCODERS = ["tucker", "wavelet", "adaptive", "tiled"]


def cells_of(values, tolerance):
    norms = [float(np.linalg.norm(step.astype(np.float64))) for step in values]
    ledgers = [Ledger(norm, tolerance * norm, tolerance * norm) for norm in norms]
    steps = map(BufferedStep, map(np.ascontiguousarray, values), ledgers, [True] * len(values))
    return CellSteps(list(steps), Units(0, values.dtype, None))


def encoded(codec, values, tolerance, threads=1):
    effort = Effort.HIGH if codec == "adaptive" else Effort.NORMAL
    name = "wavelet" if codec == "adaptive" else codec
    [encoder] = (each for each in encoders.ENCODERS if each.name == name)
    with mock.patch("tuckerstream.codec.wavelet._SMALL_PAYLOAD", 0), np.errstate(all="ignore"):
        return encoder.encode(cells_of(values, tolerance), Policy(effort, threads=threads))


def by_the_best_codec(values, tolerance):
    cells = cells_of(values, tolerance)
    with np.errstate(all="ignore"):
        [part] = window.encode_cells(cells, Policy(), choose(cells, Policy()))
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


def one_window(stream, values, bound):
    """What a stream encodes of steps that fit one window."""
    stream.memory = Memory(1 << 28)
    for index, step in enumerate(values):
        measure = stream.measure(step)
        stream.stage(measure, bound.allowance(measure.rms, measure.lowest, measure.highest))
        assert not stream.commit(index)
    [window] = stream.finish()
    [part] = stream.encoder(window)().parts
    return part


def corrected(name, dtype):
    """The payload of one of those, and its shape."""
    values, bound = CORRECTED[name]
    stream = lossy_stream(StreamSpec(values.shape[1:], np.dtype(dtype), bound))
    part = one_window(stream, values.astype(dtype), bound)
    assert part.payload[0] in CORRECTING
    return part.payload, values.shape


def decoded(payload, shape, dtype=np.float64, mask=None, missing=None):
    segment = decode(payload, mask, shape=shape, dtype=dtype, missing=missing)
    return segment.read([slice(None)] * len(shape))


def only(monkeypatch, *names):
    """Leaves writers no other encoders to choose from."""
    kept = [encoder for encoder in encoders.ENCODERS if encoder.name in names]
    monkeypatch.setattr(encoders, "ENCODERS", kept)


def cut_into_boxes(monkeypatch, cells):
    """Has windows with more than so many cells in a step cut up, as those of large fields are."""
    monkeypatch.setattr(window, "SMALLEST_BOX", cells)
    monkeypatch.setattr(window, "_LARGEST_SEGMENT", cells)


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
