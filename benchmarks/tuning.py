"""Tune a peer with hindsight: the smallest output that keeps every step within the tolerance."""

import itertools
import json
import math
import os
from collections.abc import Callable
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .datasets import Dataset, worst_error
from .methods import OFFLINE, Knobs, Layout, TuckerPeer, peer_type, step_sizes
from .peers import PEERS, Peer

_REVISION = 1  # raise it when the search or a peer's adapter changes, to void cached knobs
_CLOSE_ENOUGH = 0.985  # of the tolerance
_NARROW = 0.03  # octaves between a knob that passes and one that fails
_HOPELESS = 20


class Trial(NamedTuple):
    octave: float  # log2 of the knob
    setting: float
    nbytes: int
    error: float


def search(
    attempt: Callable[[float], Trial], octave: float, tolerance: float, trials: int, whole: bool
) -> Trial | None:
    """The smallest trial within `tolerance` that a secant search from `octave` finds, if any.

    The error is taken to grow roughly in proportion to the knob. `whole` keeps to whole octaves.
    """
    passed: list[Trial] = []
    low = high = None
    for count in range(1, _HOPELESS + 1):
        trial = attempt(round(octave) if whole else octave)
        if trial.error <= tolerance:
            passed.append(low := trial)
        else:
            high = trial
        narrow = low and high and high.octave - low.octave <= (1 if whole else _NARROW)
        if low and (narrow or low.error >= _CLOSE_ENOUGH * tolerance or count >= trials):
            break
        if low and high:
            below, above = _miss(low, tolerance), _miss(high, tolerance)
            margin = 1 if whole else 0.15 * (high.octave - low.octave)
            octave = low.octave + (high.octave - low.octave) * below / (below - above)
            octave = min(max(octave, low.octave + margin), high.octave - margin)
        else:  # ever bolder, to get off a plateau
            stride = -_miss(trial, tolerance) * 1.1 * 1.6 ** (count - 1)
            octave = trial.octave + math.copysign(min(max(abs(stride), whole), 3), stride)
    return min(passed, key=lambda trial: trial.nbytes, default=None)


def _miss(trial: Trial, tolerance: float) -> float:
    """Octaves by which the error lies above an aim just inside the tolerance."""
    aim = (1 + _CLOSE_ENOUGH) / 2 * tolerance
    return math.log2(min(max(trial.error / aim, 1 / 64), 64))


def tuned(cache: Path, method: str, data: Dataset, tolerance: float) -> Knobs | None:
    """The method's best knobs, from `cache` if they are there. None if it cannot keep the bound."""
    library = peer_type(method).distribution
    key = f"{data.digest}-{tolerance:g}-{method}-{library}{version(library)}-r{_REVISION}"
    path = cache / f"{key}.json"
    if not path.exists():
        knobs = _tune(method, data, tolerance)
        cache.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_text(json.dumps(knobs and asdict(knobs)))
        partial.replace(path)
    stored = json.loads(path.read_text())
    return stored and Knobs(**stored)


def _tune(method: str, data: Dataset, tolerance: float) -> Knobs | None:
    kind = peer_type(method)
    originals, inputs = (data.split(x).swapaxes(0, 1) for x in (data.load(), data.filled()))
    layouts = _layouts(kind, inputs) if method in OFFLINE else ["steps"]
    candidates = []
    for variant, layout in itertools.product(kind.variants, layouts):
        peer = kind(variant)
        by_variable = [
            _each_step(peer, x, original, tolerance)
            if method in PEERS
            else [_whole(peer, Layout(layout), x, original, tolerance)[0]]
            for x, original in zip(inputs, originals, strict=True)
        ]
        trials = [trial for step in zip(*by_variable, strict=True) for trial in step]
        if all(trials):
            _, settings, sizes, errors = zip(*trials, strict=True)
            candidates.append(Knobs(variant, layout, list(settings), sum(sizes), max(errors)))
    return min(candidates, key=lambda knobs: knobs.nbytes, default=None)


def _layouts(kind: type[Peer], variables: np.ndarray) -> list[str]:
    """The layouts that could win: scaling cannot for even steps, and must for very uneven ones."""
    sizes = np.array([step_sizes(x) for x in variables])
    largest, least = sizes.max(1), sizes.min(1)
    scalings = [""] if np.all(largest <= 4 * least) else []
    scalings += ["scaled "] if np.any(largest > 1.02 * least) else []
    orders = ["steps", "planes"] if variables[0].ndim > kind.max_axes else ["steps"]
    return [scaling + order for scaling in scalings for order in orders]


def _each_step(
    peer: Peer, x: np.ndarray, original: np.ndarray, tolerance: float
) -> list[Trial | None]:
    """A knob for every step, each search starting where the step before ended."""
    trials, offset = [], 0.0
    for t in range(len(x)):
        step = slice(t, t + 1)
        trial, offset = _whole(peer, Layout("steps"), x[step], original[step], tolerance, offset)
        trials.append(trial)
    return trials


def _whole(
    peer: Peer,
    layout: Layout,
    x: np.ndarray,
    original: np.ndarray,
    tolerance: float,
    offset: float = 0.0,
) -> tuple[Trial | None, float]:
    """One knob for all the steps of `x`, and by how many octaves the first guess missed it."""
    given, scales = layout.apply(np.array(x))
    decoded = np.empty(x.shape, x.dtype)

    def attempt(octave: float) -> Trial:
        setting = peer.setting(given, 2.0**octave)
        payload = scales + peer.compress(given, setting)
        layout.restore(peer, payload, decoded)
        return Trial(octave, setting, len(payload), worst_error(original, decoded))

    unit = 1.0 if scales or isinstance(peer, TuckerPeer) else step_sizes(x).min() or 1.0
    guess = math.log2(peer.bound_per_rms * tolerance * unit)
    trial = search(attempt, guess + offset, tolerance, peer.trials, peer.whole_octaves)
    return trial, trial.octave - guess if trial and trial.error > tolerance / 4 else 0.0
