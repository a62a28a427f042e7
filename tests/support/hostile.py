"""Random fields and bounds for Hypothesis, made to strain the proofs."""

import dataclasses
import math

import numpy as np
from hypothesis import strategies as st

from .awkward import VOLUME, eddies, front, noise, scaled, smooth

VOLUMES = st.sampled_from([VOLUME, (17, 49, 21), (65, 9, 31), (2, 23, 1, 19, 35), (19, 27, 18, 3)])
SHAPES = st.sampled_from([(56, 48), (3000,)]) | st.lists(st.integers(1, 19), min_size=1, max_size=4)


def _spikes(values, random):
    return np.where(random.random(values.shape) < 2e-3, 1e7 * values, values)


def _patches(values, random):
    """Zeros, ones, and a ramp between them, as in a mass fraction."""
    return np.clip(2 * values, 0, 1)


def _flicker(values, random):
    return scaled(values, 10.0 ** random.uniform(-4, 4, len(values)))


def _pauses(values, random):
    """Some steps are uniform."""
    values = values.copy()
    for step in np.flatnonzero(random.random(len(values)) < 0.4):
        values[step] = random.choice([0, 1, -0.3])
    return values


TWISTS = {
    "none": lambda values, random: values,
    "spikes": _spikes,
    "patches": _patches,
    "flicker": _flicker,
    "pauses": _pauses,
    "ripples": lambda values, random: 10.0 ** random.integers(2, 12) + values,
    "many decades": lambda values, random: np.exp(random.choice([2, 15]) * values),
    "few levels": lambda values, random: np.round(2 * values),
}
LAYOUTS = {
    "plain": lambda step: step,
    "swapped": lambda step: step.astype(step.dtype.newbyteorder()),
    "fortran": np.asfortranarray,
    "reversed": lambda step: np.flip(np.flip(step).copy()),
    "in ghost cells": lambda step: np.pad(step, 1, constant_values=np.nan)[
        (slice(1, -1),) * step.ndim
    ],
}


@dataclasses.dataclass(frozen=True)
class Case:
    """Errors in absolute units are given here as shares of the field's largest magnitude."""

    shape: tuple
    steps: int
    dtype: str
    pattern: str
    twist: str
    peak: str
    bound: dict
    missing: float | None
    holes: str
    variable_axis: int | None
    seed: int

    def made(self):
        """The steps, and the field's options."""
        random, info = np.random.default_rng(self.seed), np.finfo(self.dtype)
        values = self._part(random, self.seed)
        if np.dtype(self.dtype).kind == "c":
            values = values + 1j * self._part(np.random.default_rng(self.seed), self.seed + 1)
        if self.variable_axis is not None:
            sizes = 10.0 ** -random.integers(0, 9, values.shape[1 + self.variable_axis])
            values = np.moveaxis(values, 1 + self.variable_axis, -1) * sizes
            values = np.moveaxis(values, -1, 1 + self.variable_axis)
        peak = {
            "ordinary": 10.0 ** random.uniform(-3, 6),
            "subnormal": float(info.smallest_subnormal) * 10.0 ** random.uniform(1, 8),
            "tiny": float(info.tiny) * 10.0 ** random.uniform(1, 12),
            "huge": float(info.max) * random.choice([1e-9, 0.3, 0.999]),
        }[self.peak]
        with np.errstate(under="ignore"):
            values = (values / (np.abs(values).max() or 1) * peak).astype(self.dtype)
        options = dict(self.bound)
        for key in {"abs_tolerance", "max_error"} & set(options):
            options[key] = max(options[key] * peak, math.ulp(0.0))
        if "tolerance" in options:
            options["tolerance"] = max(options["tolerance"], 1e-6 if info.bits == 32 else 1e-12)
        if self.missing is not None:
            values[self._holes(values.shape, random)] = options["missing"] = self.missing
        if self.variable_axis is not None:
            options["variable_axis"] = self.variable_axis
        return values, options

    def _part(self, random, seed):
        if self.pattern == "front" and len(self.shape) == 2:
            values = front(self.steps, self.shape)
        elif self.pattern == "eddies" and math.prod(self.shape) > 2:
            values = eddies(self.steps, self.shape, seed)
        elif self.pattern == "noise":
            values = noise(self.steps, self.shape, seed)
        else:
            values = smooth(self.steps + seed % 2, self.shape)[seed % 2 :]
        return TWISTS[self.twist](values, random)

    def _holes(self, shape, random):
        if self.holes == "fixed":
            return np.broadcast_to(smooth(1, shape[1:]) > 0.8, shape)
        return scaled(random.random(shape), random.choice([0, 2, 9, 1e9], shape[0])) < 1


def _digits(least, most):
    return st.integers(10 * least, 10 * most).map(lambda tenths: 10 ** -(0.05 + tenths / 10))


_ERRORS = _digits(0, 4) | _digits(1, 7) | _digits(5, 18)
ON_NORM = st.dictionaries(st.sampled_from(["tolerance", "abs_tolerance"]), _ERRORS, min_size=1)
ON_CELLS = st.dictionaries(
    st.sampled_from(["max_error", "max_error_of_range", "max_error_of_value"]), _ERRORS, min_size=1
)
ON_BOTH = st.builds(dict.__or__, ON_NORM, ON_CELLS)
RULES = st.dictionaries(st.sampled_from(["keep_range", "keep_zeros"]), st.just(True))
BOUNDS = ON_NORM | st.builds(dict.__or__, ON_NORM | ON_CELLS | ON_BOTH, RULES)


@st.composite
def cases(draw, shapes=SHAPES, bounds=BOUNDS, dtypes=("f4", "f8"), most_steps=12):
    shape, dtype, bound = tuple(draw(shapes)), draw(st.sampled_from(dtypes)), draw(bounds)
    if np.dtype(dtype).kind == "c":
        bound.pop("keep_range", None)
    short_axes = [axis for axis, length in enumerate(shape) if length <= 3]
    return Case(
        shape,
        draw(st.integers(1, most_steps)),
        dtype,
        draw(st.sampled_from(["eddies", "front", "noise", "smooth"])),
        draw(st.sampled_from(list(TWISTS))),
        draw(st.sampled_from(["ordinary", "subnormal", "tiny", "huge"]) | st.just("ordinary")),
        bound,
        draw(st.none() | st.sampled_from([math.nan, 0.0, -999.0, 1e20, math.inf])),
        draw(st.sampled_from(["fixed", "changing"])),
        draw(st.sampled_from([None, *short_axes])),
        draw(st.integers(0, 999)),
    )
