"""Tune a peer with hindsight: the smallest output that keeps every step within the bound."""

import itertools
import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .bounds import Limit
from .datasets import Dataset, cached, fingerprint
from .peers import Peer, peer_type, portions
from .section import Run

_REVISION = 2  # raise it when the search or a peer's adapter changes, to void cached knobs
_CLOSE_ENOUGH = 0.985  # of the bound
_NARROW = 0.03  # octaves between a knob that passes and one that fails
_TRIALS = 7  # after so many, a search settles for the best knob that has passed
_HOPELESS = 20
_RETREATS = (1, 0.999, 0.99, 0.9, 0.5)  # rounding can take a peer just past its own bound
_SAMPLE_ABOVE = 10_000_000  # cells, beyond which the variant and layout are chosen on a sample


@dataclass(frozen=True)
class Knobs:
    """What hindsight chose for a peer on one field, and the bytes and share of the bound it gives.

    `settings` holds one number for each array that the peer is handed, in order.
    """

    variant: str
    layout: str
    settings: list[float]
    nbytes: int
    share: float


class Layout:
    """How steps, time first, are handed to a peer.

    A peer with too few axes merges the first two: "steps" puts step after step, and "planes" each
    plane's history after the last. With "scaled" in front, each step is first divided by its root
    mean square, so that the quietest step does not dictate the knob for all.
    """

    def __init__(self, name: str) -> None:
        self._scaled, self._planes = name.startswith("scaled"), name.endswith("planes")

    def apply(self, x: np.ndarray) -> tuple[np.ndarray, bytes]:
        """The contiguous array for the peer, and the scales that go in front of its payload."""
        if not self._scaled:
            return np.ascontiguousarray(self._view(x)), b""
        scales = step_sizes(x).astype(x.dtype)
        scales[scales == 0] = 1
        return np.ascontiguousarray(self._view((x.T / scales).T)), scales.tobytes()

    def restore(self, peer: Peer, payload: bytes, out: np.ndarray) -> None:
        view, start = self._view(out), len(out) * out.itemsize if self._scaled else 0
        view[...] = peer.decompress(payload[start:], view.shape, out.dtype)
        if self._scaled:
            np.multiply(out.T, np.frombuffer(payload, out.dtype, len(out)), out=out.T)

    def _view(self, x: np.ndarray) -> np.ndarray:
        return x.swapaxes(0, 1) if self._planes else x


def step_sizes(x: np.ndarray) -> np.ndarray:
    """The root mean square of each step."""
    norms = [np.linalg.norm(np.asarray(step, np.float64)) for step in x]
    return np.array(norms) / math.sqrt(x[0].size)


class Trial(NamedTuple):
    octave: float  # log2 of the knob
    setting: float
    nbytes: int
    share: float  # of the bound


def search(attempt: Callable[[float], Trial], octave: float, whole: bool) -> Trial | None:
    """The smallest trial within the bound that a secant search from `octave` finds, if any.

    The error is taken to grow roughly in proportion to the knob. `whole` keeps to whole octaves.
    """
    passed: list[Trial] = []
    low = high = None
    for count in range(1, _HOPELESS + 1):
        trial = attempt(round(octave) if whole else octave)
        if trial.share <= 1:
            passed.append(low := trial)
        else:
            high = trial
        narrow = low and high and high.octave - low.octave <= (1 if whole else _NARROW)
        if low and (narrow or low.share >= _CLOSE_ENOUGH or count >= _TRIALS):
            break
        if low and high:
            below, above = _miss(low), _miss(high)
            margin = 1 if whole else 0.15 * (high.octave - low.octave)
            octave = low.octave + (high.octave - low.octave) * below / (below - above)
            octave = min(max(octave, low.octave + margin), high.octave - margin)
        else:  # ever bolder, to get off a plateau
            stride = -_miss(trial) * 1.1 * 1.6 ** (count - 1)
            octave = trial.octave + math.copysign(min(max(abs(stride), whole), 3), stride)
    return min(passed, key=lambda trial: trial.nbytes, default=None)


def _miss(trial: Trial) -> float:
    """Octaves by which the error lies above an aim just inside the bound."""
    return math.log2(min(max(trial.share / ((1 + _CLOSE_ENOUGH) / 2), 1 / 64), 64))


def tuned(run: Run, method: str, data: Dataset, limit: Limit) -> Knobs | None:
    """The method's best knobs, from the cache if it has them. None if it cannot keep the bound."""
    kind = peer_type(method)
    if method == "tthresh":
        variants, build = (str(run.tthresh),), fingerprint(run.tthresh, run.tthresh)
    else:
        variants = kind.variants if limit.option == "tolerance" else ("absolute",)
        build = version(kind.distribution)

    def make(path: Path) -> None:
        knobs = _tune(method, variants, data, limit)
        path.write_text(json.dumps(knobs and asdict(knobs)))

    key = f"{data.key}-{limit.option}={limit.value:g}-{method}-{build}-r{_REVISION}"
    stored = json.loads(cached(run.cache / "knobs" / f"{key}.json", make).read_text())
    return stored and Knobs(**stored)


def _tune(method: str, variants: tuple[str, ...], data: Dataset, limit: Limit) -> Knobs | None:
    original = data.load()
    x = data.for_peers().astype(original.dtype) if data.masked else original
    sees_time = len(portions(method, len(x))) < len(x)
    layouts = _layouts(method, x, limit) if sees_time else ["steps"]
    choices = list(itertools.product(variants, layouts))

    def best(choices: list[tuple[str, str]], part: object) -> Knobs | None:
        found = (_knobs(method, *choice, x[part], original[part], limit) for choice in choices)
        return min(filter(None, found), key=lambda knobs: knobs.nbytes, default=None)

    if len(choices) > 1 and x.size > _SAMPLE_ABOVE:
        corner = (slice(None), *(slice(n // 2) for n in x.shape[1:]))
        if sampled := best(choices, corner if sees_time else slice(len(x) // 2, len(x) // 2 + 2)):
            choices = [(sampled.variant, sampled.layout)]
    return best(choices, ...)


def _layouts(method: str, x: np.ndarray, limit: Limit) -> list[str]:
    """The layouts that could win: scaling cannot for even steps, and must for very uneven ones."""
    orders = ["steps", "planes"] if x.ndim > peer_type(method).max_axes else ["steps"]
    if limit.option != "tolerance":
        return orders
    sizes = step_sizes(x)
    scalings = [""] if sizes.max() <= 4 * sizes.min() else []
    scalings += ["scaled "] if sizes.max() > 1.02 * sizes.min() else []
    return [scaling + order for scaling in scalings for order in orders]


def _knobs(
    method: str, variant: str, layout: str, x: np.ndarray, original: np.ndarray, limit: Limit
) -> Knobs | None:
    """One knob for each array that the peer is handed, searched from that of the last."""
    peer, trials, offset = peer_type(method)(variant), [], 0.0
    for part in portions(method, len(x)):
        trial, offset = _knob(peer, Layout(layout), x[part], original[part], limit, offset)
        if trial is None:
            return None
        trials.append(trial)
    _, settings, sizes, shares = zip(*trials, strict=True)
    return Knobs(variant, layout, list(settings), sum(sizes), max(shares))


def _knob(
    peer: Peer, layout: Layout, x: np.ndarray, original: np.ndarray, limit: Limit, offset: float
) -> tuple[Trial | None, float]:
    """One knob for all the steps of `x`, and by how many octaves the first guess missed it."""
    given, scales = layout.apply(np.array(x))
    decoded = np.empty(x.shape, x.dtype)

    def attempt(octave: float) -> Trial:
        setting = peer.setting(given, 2.0**octave)
        payload = scales + peer.compress(given, setting)
        layout.restore(peer, payload, decoded)
        return Trial(octave, setting, len(payload), limit.share(original, decoded))

    if limit.option != "tolerance":  # the peer's own mode, as its users would call it
        trials = (attempt(math.log2(retreat * limit.value)) for retreat in _RETREATS)
        return next((trial for trial in trials if trial.share <= 1), None), 0.0
    unit = 1.0 if scales else step_sizes(x).min() or 1.0
    guess = math.log2(peer.bound_per_rms * limit.value * unit)
    trial = search(attempt, guess + offset, peer.whole_octaves)
    if trial is None or trial.share < 1 / 4:  # on a plateau, which says nothing of the next step
        return trial, 0.0
    return trial, trial.octave - guess - (0 if peer.whole_octaves else _miss(trial))
