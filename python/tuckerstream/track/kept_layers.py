"""`layer_axis`: each layer is divided by its allowance, and all are coded together.

The base then errs by about 1 in every layer. The steps are also held as they were put, and each
layer that has come out beyond its bound gets corrections. So the scales only affect the size.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..bound import Allowance, Bound
from ..codec import _kernels
from ..codec.complex import as_parts, from_parts
from ..codec.kept import LayeredStep, Layering, keep_layers
from ..codec.masks import valid_cells
from . import EncodedWindow, Measure, StreamSpec
from .kept_base import KeptWindow, WrappingStream

Floats = NDArray[np.float64]

_LAYER_BYTES = 100  # for a layer's limits while it waits, and for its rules while it is encoded
_RMS_PER_CELL = 0.4  # about the rms error at which the codecs keep to a bound of 1 on each cell
# A correction costs about twice as much as a finer base, so about a third of the layers should
# need some. The base aims at this quantile of their allowances, less a little for uneven errors.
_QUANTILE, _AIM = 0.3, 0.95
# Scales that stay through a window leave it a Tucker model, and take no bytes. Once they are off by
# so many octaves on average, which wastes about as many bits a cell, they follow every step.
_MISFIT = 0.1
_UNFELT = 1e-10  # of a sum's allowance, which is checked with a margin of 1e-9
_SPARE_DIGITS, _MOST_DIGITS = 2, 48  # of a scale's mantissa. The format allows no more


class LayerSizes(NamedTuple):
    """Each has an entry for each layer, and concerns its valid cells."""

    cells: Floats
    rms: Floats
    lowest: Floats
    highest: Floats


class LayerMeasure(Measure):
    """Where a layer goes on in other blocks, the caller sets `allowances` for it as a whole."""

    coded: NDArray[Any]  # a copy of the step, in the order of the base
    given: NDArray[Any]  # the same, with NaN for any filler
    sizes: LayerSizes
    allowances: Floats  # as `Bound.layer_allowances` gives them


class _Scales(NamedTuple):
    values: Floats
    move: bool = False  # with every step, until the window ends


class LayeredStream(WrappingStream):
    """A complex step is held as a real one, with a first axis for its two parts."""

    ranks = ()

    def __init__(self, spec: StreamSpec, layering: Layering) -> None:
        shape, bound = layering.to_base(spec.shape), spec.bound
        on_cells = float(bound.has_floor)
        base = Bound(
            abs_tolerance=float(bound.on_norm),
            max_error=on_cells,
            max_error_of_value=bound.max_error_of_value,
        )
        missing = None if spec.missing is None else math.nan
        self._layers = shape[: layering.axes]
        size = math.prod(shape) * spec.dtype.itemsize
        super().__init__(
            spec._replace(shape=shape, bound=base, missing=missing),
            size + math.prod(self._layers) * _LAYER_BYTES,
            size // 2,  # half of the steps are decoded at once
        )
        self._spec, self._real = spec, np.finfo(spec.dtype)
        self._is_complex = spec.dtype.kind == "c"
        self._layering = layering._replace(axes=layering.axes + self._is_complex)
        self._scratch = np.empty(math.prod(shape) << self._is_complex, self._real.dtype)
        self._marker = missing if self._is_complex else spec.missing
        self._scales = self._next = _Scales(
            np.empty(0)
        )  # of the latest step, and of the staged one

    def measure(self, values: NDArray[Any], filler: NDArray[np.bool_] | None = None) -> Measure:
        """Cells that are `filler` are coded with the rest, but count for nothing."""
        missing = self._spec.missing
        cells = as_parts(values, missing) if self._is_complex else values
        coded = given = self._layering.in_base(cells)
        if filler is not None:
            given = self._layering.in_base(np.where(filler, math.nan, cells))
        sizes = self._sizes(given)
        valid = int(sizes.cells.sum())
        if valid < values.size or np.isnan(sizes.rms).any():
            bad = ~np.isfinite(values)
            bad &= True if missing is None else valid_cells(values, missing)
            if bad.any():
                index = np.unravel_index(bad.argmax(), bad.shape)
                return Measure(values, math.nan, valid, tuple(map(int, index)))
        peak = float(sizes.rms.max())
        rms = peak and peak * math.sqrt(np.square(sizes.rms / peak) @ sizes.cells / valid)
        measure = LayerMeasure(
            cells, rms, valid, lowest=float(sizes.lowest.min()), highest=float(sizes.highest.max())
        )
        measure.coded, measure.given, measure.sizes = coded, given, sizes
        measure.allowances = self._spec.bound.layer_allowances(*sizes[1:])
        return measure

    def stage(self, measure: Any, allowance: Allowance) -> None:
        """With layers, their own allowances count, and not that of the whole step."""
        on_norm, on_cells = measure.allowances if self._layers else np.array(allowance)[:, None]
        self._next = self._choose_scales(on_norm, on_cells, measure.sizes.rms)
        scales = self._next.values
        scaled = self._scaled(measure.coded, scales)
        counts = measure.sizes.cells > 0
        with np.errstate(over="ignore"):
            aims = (_aim(limits[counts] / scales[counts]) for limits in (on_norm, on_cells))
            self._base.stage(self._base.measure(scaled), Allowance(*aims))
        if self._is_complex:
            on_norm, on_cells = self._for_each_part(on_norm, on_cells, measure.given[0])
        limits = np.stack([scales, on_cells, on_norm], -1).reshape(*self._layers, 3)
        limits = np.stack([limits] * 2) if self._is_complex else limits
        self._staged = LayeredStep(measure.given, limits)

    def commit(self, step: int) -> list[KeptWindow]:
        self._scales = self._next
        return super().commit(step)

    def _sizes(self, given: NDArray[Any]) -> LayerSizes:
        marker, count = math.nan if self._marker is None else self._marker, math.prod(self._layers)
        if not self._is_complex:
            return LayerSizes(*_kernels.layer_sizes(given.reshape(count, -1), marker))
        real, imaginary = (_kernels.layer_sizes(part.reshape(count, -1), marker) for part in given)
        most = np.finfo(float).max
        with np.errstate(over="ignore"):
            sizes = LayerSizes(
                real[0], np.minimum(np.hypot(real[1], imaginary[1]), most), *real[2:]
            )
            if not self._spec.bound.needs_extremes:
                return sizes
            moduli = np.minimum(np.hypot(*given, dtype=np.float64), most)
        return LayerSizes(*sizes[:2], *_kernels.layer_sizes(moduli.reshape(count, -1), marker)[2:])

    def _choose_scales(self, on_norm: Floats, on_cells: Floats, rms: Floats) -> _Scales:
        """In proportion to the allowances. A layer that has none follows its neighbours."""
        wanted = np.minimum(on_norm, _RMS_PER_CELL * np.where(on_cells, on_cells, math.inf))
        known = np.flatnonzero((wanted > 0) & np.isfinite(wanted))
        before = self._scales if self._held else _Scales(np.ones(len(wanted)))
        if not known.size or (self._held and self.policy.models_only):
            return before
        octaves = np.interp(np.arange(len(wanted)), known, np.log2(wanted[known]))
        growth = (octaves - np.log2(before.values))[known]
        shared = np.sort(growth)[len(growth) // 2]
        if not before.move and np.abs(growth - shared).mean() < _MISFIT:
            return before
        if self._held:  # what all layers share is left to the base's allowance for the step
            octaves -= shared
        # Rounding a scale adds noise to its layer, which must stay well below the allowance.
        depth = np.log2(rms[known].clip(math.ulp(0.0))) - np.log2(wanted[known])
        digits = int(min(max(depth.max(), 0) + _SPARE_DIGITS, self._real.nmant, _MOST_DIGITS))
        scales = np.exp2(octaves.clip(self._real.minexp + 1, -self._real.minexp - 1))
        return _Scales((scales.view(np.int64) & -1 << 52 - digits).view(float), bool(self._held))

    def _scaled(self, cells: NDArray[Any], scales: Floats) -> NDArray[Any]:
        """The step for the base, in which NaN marks the missing cells."""
        layers, most = cells.reshape(1 + self._is_complex, len(scales), -1), self._real.max
        factors = (1 / scales).astype(self._real.dtype)[:, None]
        scaled = self._scratch.reshape(layers.shape)
        try:
            with np.errstate(all="ignore", over="raise"):
                np.multiply(layers, factors, out=scaled)
        except FloatingPointError:
            scaled.clip(-most, most, out=scaled)
        if self._marker is not None and not math.isnan(self._marker):
            scaled[layers == self._real.dtype.type(self._marker)] = math.nan
        if self._is_complex:
            return np.stack(list(scaled), -1).view(self._spec.dtype).reshape(cells.shape[1:])
        return scaled.reshape(cells.shape)

    def _for_each_part(
        self, on_norm: Floats, on_cells: Floats, real: NDArray[Any]
    ) -> tuple[Floats, Floats]:
        """A modulus is within an allowance if each part is within 1/√2 of it."""
        missing = self._spec.missing
        if missing is not None and math.isfinite(missing):
            # A reader moves the real part of a value that lands on the marker of missing cells.
            sizes = LayerSizes(*_kernels.layer_sizes(real.reshape(len(on_norm), -1), math.nan))
            peak = np.maximum(-sizes.lowest, sizes.highest)
            move = 2 * abs(float(np.spacing(self._real.dtype.type(missing))))
            with np.errstate(all="ignore"):
                reach = 2 * peak + np.minimum(on_norm * np.sqrt(sizes.cells), on_cells)
                nudge = np.where(abs(missing) <= reach, move, 0.0)
                is_felt = nudge * sizes.cells > _UNFELT * float(self._real.eps) * peak
            on_norm, on_cells = (on_norm - nudge).clip(0), (on_cells - nudge).clip(0)
            if self._spec.bound.keep_sum:  # a layer whose sum could feel that is stored exactly
                on_norm[is_felt] = 0
        shrink = (1 - 1e-12) / math.sqrt(2)
        return on_norm * shrink, on_cells * shrink

    def _wrap(self, base: EncodedWindow, held: list[LayeredStep]) -> EncodedWindow:
        bound, marker = self._spec.bound, math.nan if self._marker is None else self._marker
        if self._is_complex and bound.max_error_of_value:
            # Alone, a share of each part is that share of the modulus. A nudge may come on top.
            share = bound.max_error_of_value / math.sqrt(1 + bound.has_floor)
            share -= 4 * float(self._real.eps) * (self._spec.missing is not None)
            bound = replace(bound, max_error_of_value=max(share, 0.0))
        parts, spent = [], 0.0
        for part in base.parts:
            if self._is_complex:
                part = replace(part, payload=part.payload[1:], box=(slice(0, 2), *(part.box or ())))
            part, share = keep_layers(part, held, self._layering, bound, marker)
            parts.append(from_parts(part) if self._is_complex else part)
            spent = max(spent, 1.0 if bound.on_cells else share)
        return EncodedWindow(parts, spent)


def _aim(allowances: Floats) -> float:
    """The base's allowance, from those of the scaled layers. One of 0 is kept by corrections."""
    allowances = allowances[allowances > 0]
    if allowances.size < 2:
        return float(allowances.sum())
    rank = int(_QUANTILE * allowances.size)
    return _AIM * float(np.partition(allowances, rank)[rank])
