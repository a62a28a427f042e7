"""The kind of bound that a field calls for, and why."""

import math
import sys
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from ...bound import SCALES
from ...options import TIGHTEST_TOLERANCE, FieldOptions
from ...sources.model import Array
from ..grid import StepGrid
from .inputs import AXIS_KEYS, Subject
from .survey import Glimpse, mean_of, means_along

USUAL = 1e-3  # the middle of the ladder
_LOOSEST = 0.5  # of a relative bound

# A bound on the whole step gives every part of it about the same error. Each figure below is how
# many times smaller a part may be before its share of the error calls for another kind of bound.
_SMALL_VARIABLE = 10  # the largest variable over the smallest
_SMALL_RIPPLES = 10  # the rms value over the standard deviation
_SMALL_LAYER = 5  # the step's rms value over that of a layer at one end
_SMALL_AMBIENT = 100  # the peak over the value that a twentieth of the cells lie below
_STEADY_LAYERS = 3  # how far a layer's share of the norm may move, if it is a wall and not a front
_FILLED_LAYER = 0.2  # its median magnitude over its rms value: 0.67 in noise, near 0 about a blast
_NOISE = 1e-10  # of a step's rms value; a layer below it is taken for a solver's rounding
_DECADES = 6  # below the peak, where a tail that falls to zero is no longer followed


@dataclass(frozen=True, eq=False)
class Recipe:
    """A ladder of bounds. At `level` 1 they are `middle`, and they all scale with the level."""

    middle: dict[str, float]
    fixed: dict[str, Any]  # the other options that are not at their defaults
    tightest: float  # relative bound that the field's type allows
    reasons: dict[str, str] = field(default_factory=dict)  # by the option that is suggested
    hints: dict[str, str] = field(default_factory=dict)  # likewise, but these have not been tried

    @property
    def levels(self) -> tuple[float, float]:
        """The lowest and the highest that make sense."""
        relative = max((self.middle.get(key, 0) for key in SCALES), default=0) or USUAL
        return min(self.tightest / relative, 1.0), max(_LOOSEST / relative, 1.0)

    def bounds(self, level: float) -> dict[str, Any]:
        """To two figures, so that they can be typed. Level 0 loses nothing."""
        if not level:
            return {"exact": True}
        level = min(max(level, self.levels[0]), self.levels[1])
        digits = 2 if level != 1 else 17
        return {key: float(f"{value * level:.{digits}g}") for key, value in self.middle.items()}

    def grid(self, plain: StepGrid) -> StepGrid:
        axes: dict[str, Any] = {key: self.fixed.get(key) for key in AXIS_KEYS}
        return replace(plain, **axes)


def given_recipe(subject: Subject) -> Recipe:
    """What the user and the input have settled, with a plain tolerance if that has no bound."""
    options, defaults = subject.options, asdict(FieldOptions())
    middle = {key: v for key, v in options.bound.settings().items() if not isinstance(v, bool)}
    fixed = {k: v for k, v in asdict(options).items() if v != defaults[k] and k not in middle}
    tightest = TIGHTEST_TOLERANCE[np.finfo(subject.dtype).dtype.name]
    return Recipe(middle or {"tolerance": USUAL}, fixed, tightest)


def suggested_recipe(subject: Subject, glimpses: list[Glimpse]) -> Recipe:
    """A bound that the user has given is kept as it is, and the suggestions are only hints."""
    recipe, grid = given_recipe(subject), subject.grid
    glimpses = [glimpse for glimpse in glimpses if glimpse.range]
    if not glimpses:
        return recipe
    if subject.options.complete:
        unset: dict[str, Any] = dict.fromkeys(recipe.middle, 0.0)
        free = suggested_recipe(
            replace(subject, options=replace(subject.options, **unset)), glimpses
        )
        is_absolute = "max_error" in unset  # which serves ripples as well
        met = {*unset, *["abs_tolerance"] * is_absolute}
        return replace(recipe, hints={k: why for k, why in free.reasons.items() if k not in met})
    if grid.variable_axis is None and not subject.mesh:
        recipe = _for_variables(recipe, grid, glimpses) or recipe
    if grid.layer_axis is not None:
        return recipe
    grid = recipe.grid(grid)
    found = None if subject.mesh else _for_layers(recipe, grid, glimpses)
    if grid.variable_axis is None and subject.dtype.kind != "c":  # these bounds suit one variable
        found = found or _for_ripples(recipe, glimpses) or _for_decades(recipe, glimpses)
    return found or recipe


def _with(recipe: Recipe, key: str, reason: str, middle: Any = None, **fixed: Any) -> Recipe:
    reasons = recipe.reasons | {key: reason}
    return Recipe(middle or recipe.middle, recipe.fixed | fixed, recipe.tightest, reasons)


def _for_variables(recipe: Recipe, grid: StepGrid, glimpses: list[Glimpse]) -> Recipe | None:
    """Along a direction in space, sizes change gradually, or else a front moves on."""
    for axis, ruler in enumerate(grid.rulers):
        if axis == grid.layer_axis or len(ruler.positions) < 2 or len(grid.shape) < 2:
            continue
        sizes = np.array([_sizes(glimpse.values, axis) for glimpse in glimpses])
        with np.errstate(all="ignore"):
            logs = np.log(np.where(sizes > 0, sizes, np.nan))
        spread = np.fmax.reduce(np.fmax.reduce(logs, 1) - np.fmin.reduce(logs, 1))
        jumps = np.abs(np.diff(logs)) > math.log(_SMALL_VARIABLE)
        is_stack = not ruler.is_placed and jumps.all(axis=0).sum() > 2  # not just two walls
        is_short = len(ruler.positions) < max(grid.shape)
        if spread > math.log(_SMALL_VARIABLE) and (not ruler.is_space or (is_stack and is_short)):
            reason = (
                f"{ruler.name} seems to stack variables, the largest {math.exp(spread):.3g} times "
                "the smallest. Each then keeps the bound by its own size."
            )
            return _with(recipe, "variable_axis", reason, variable_axis=axis)
    return None


def _for_layers(recipe: Recipe, grid: StepGrid, glimpses: list[Glimpse]) -> Recipe | None:
    """Layers that are small at one end of an axis, stay so, and are each of one size throughout."""
    steps = [_by_variable(glimpse.values, grid.variable_axis) for glimpse in glimpses]
    found = []
    for axis in grid.space if len(grid.space) > 1 else ():
        sizes = np.array([_sizes(step, axis) / math.sqrt(mean_of(step**2)) for step in steps])
        filled = sizes[:, sizes.all(axis=0)]
        if not filled.size or (filled.max(axis=0) > _STEADY_LAYERS * filled.min(axis=0)).any():
            continue
        largest = np.abs(steps[-1].take(int(sizes[-1].argmax()), axis))
        if np.nanmedian(largest) >= _FILLED_LAYER * math.sqrt(mean_of(largest**2)):
            noisy = int((filled.max(axis=0) < _NOISE).sum())
            found.append((float(filled[:, [0, -1]].mean(axis=0).min()), axis, noisy))
    if not found or min(found)[0] * _SMALL_LAYER > 1:
        return None
    size, axis, noisy = min(found)
    reason = (
        f"at one end of {grid.rulers[axis].name}, as at a wall, the values are {1 / size:.3g} "
        "times smaller than in the whole step. Each layer then keeps the bound by its own size."
    )
    recipe = _with(recipe, "layer_axis", reason, layer_axis=axis)
    if noisy <= 2 or grid.variable_axis is not None:  # the two walls alone cost little
        return recipe
    floor = _power_of_ten(_NOISE * min(glimpse.rms for glimpse in glimpses))
    reason = f"{noisy} layers seem to hold only rounding noise, which is then not stored."
    return _with(recipe, "abs_tolerance", reason, recipe.middle | {"abs_tolerance": floor})


def _for_ripples(recipe: Recipe, glimpses: list[Glimpse]) -> Recipe | None:
    spread = max(glimpse.deviation for glimpse in glimpses)
    size = max(glimpse.rms for glimpse in glimpses)
    if size < _SMALL_RIPPLES * spread:
        return None
    reason = (
        f"the field varies by {spread:.3g} about a level of {size:.3g}. A tolerance would be "
        "relative to the level, and this is in the field's units."
    )
    return _with(recipe, "abs_tolerance", reason, {"abs_tolerance": _power_of_ten(USUAL * spread)})


def _for_decades(recipe: Recipe, glimpses: list[Glimpse]) -> Recipe | None:
    """A pressure, a density or a concentration, much of which lies far below its peak."""
    if any((glimpse.values < 0).any() for glimpse in glimpses):
        return None
    lows = [np.nanquantile(g.values[g.values > 0], 0.05) for g in glimpses]
    low, glimpse = min(zip(map(float, lows), glimpses, strict=True), key=lambda pair: pair[0])
    if low * _SMALL_AMBIENT > 1:
        return None
    reason = (
        f"the field is never negative, and a twentieth of it lies below {low * glimpse.unit:.3g} "
        f"while its peak is {glimpse.unit:.3g}. Each cell then keeps its own digits and its sign."
    )
    middle = {"max_error_of_value": USUAL}
    if low > 10.0**-_DECADES:
        return _with(recipe, "max_error_of_value", reason, middle)
    reason = reason.replace(
        " and its sign.",
        f", down to 1e-{_DECADES} of the range. Below that, max_error_of_range spares the bytes, "
        "and keep_range keeps the sign.",
    )
    middle["max_error_of_range"] = USUAL / 10**_DECADES
    return _with(recipe, "max_error_of_value", reason, middle, keep_range=True)


def _power_of_ten(value: float) -> float:
    return float(f"1e{round(math.log10(max(value, sys.float_info.min)))}")


def _sizes(values: Array, axis: int) -> Array:
    """The rms value of each slice."""
    return np.sqrt(means_along(np.square(values, dtype=np.float64), axis))


def _by_variable(values: Array, axis: int | None) -> Array:
    """Each variable over its own size."""
    if axis is None:
        return values
    sizes = np.expand_dims(_sizes(values, axis), [k for k in range(values.ndim) if k != axis])
    return values / np.where(sizes > 0, sizes, 1)
