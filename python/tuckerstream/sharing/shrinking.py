"""Codes a field again, so that both codings together stay within a looser bound."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..archive import Field
from ..archive import open as open_archive
from ..archive.composition import compose
from ..archive.patches import Patch
from ..bound import LIMITS, RULES, Bound
from ..codec.masks import valid_cells
from ..errors import InputError, OptionError
from ..options import ENVIRONMENT, from_keywords, resolve
from ..patches.layers import stack_axes
from ..patches.layout import meeting
from ..store import FieldRecord
from ..writer import Writer
from .excerpts import whole_box
from .joining import Stretch
from .promises import in_words, share_used
from .stacks import spatial

_HALVINGS = 30  # of the search for a share: far finer than any change in size
_TINY_SHARE = 2.0**-_HALVINGS  # stands for none at all, since a limit of 0 counts as unset


@dataclasses.dataclass(frozen=True)
class Shrinking:
    """What is asked of one field."""

    wanted: Bound  # on the solver's values
    own: Bound | None  # for the second coding; None if that would be no looser than the first
    effort: str


def plan(
    definition: FieldRecord, stretches: Sequence[Stretch], asked: Mapping[str, Any], remedy: str
) -> Shrinking:
    """Refuses what cannot be proved. Rules such as `keep_zeros` stay on unless turned off."""
    earlier = definition.bound
    rules = {key: getattr(earlier, key) for key in RULES}
    options = resolve(from_keywords(rules | dict(asked), None)).defaults
    wanted = options.bound
    if definition.exact:
        return Shrinking(wanted, wanted, options.effort)
    holding = earlier
    if not _implies(earlier, wanted):  # but it may for these values, if it is of another kind
        used = 0.0
        for cells in _bounded_cells(definition, stretches):
            if (used := max(used, share_used(earlier, wanted, cells))) > 1:
                break
        holding = dataclasses.replace(_scaled(wanted, used or _TINY_SHARE), **rules)
    if not _implies(holding, wanted):
        raise InputError(
            f'field "{definition.name}" has {in_words(earlier)}, from which {in_words(wanted)} '
            "does not follow: the solver's values are gone, and no coding brings a step closer to "
            f"them. {remedy}"
        )
    # The second coding keeps the sum if it is asked to, but the two roundings add up.
    promised, low, high = wanted.without_sum, 0.0, 1.0
    for _ in range(_HALVINGS):
        share = (low + high) / 2
        fits = _implies(compose(holding, _scaled(wanted, share)), promised)
        low, high = (share, high) if fits else (low, share)
    if low <= 1 / 2:
        return Shrinking(wanted, None, options.effort)
    return Shrinking(promised, _scaled(wanted, low), options.effort)


def _bounded_cells(definition: FieldRecord, stretches: Sequence[Stretch]) -> Iterator[NDArray[Any]]:
    """The valid cells of each step, variable or layer: all that a bound is about."""
    for patches in _steps(stretches):
        groups = defaultdict(list)
        for patch in patches:
            for key, cells in _parts(definition, patch):
                groups[key].append(cells)
        for parts in groups.values():
            cells = np.concatenate(parts, axis=None)
            if (valid := cells[valid_cells(cells, definition.missing)]).size:
                yield valid


def _parts(definition: FieldRecord, patch: Patch) -> Iterator[tuple[tuple[int, ...], NDArray[Any]]]:
    """A patch's cells in each variable and layer, with a key that says which of those it is."""
    variables, layers = definition.variable_axis, definition.layer_axis
    axes = [axis for axis in (variables, layers) if axis is not None]
    values = np.moveaxis(patch.values, axes, range(len(axes)))
    first = 0  # of its layers, on its level
    if definition.mesh and layers is not None:
        first = patch.start[stack_axes(definition)[1] - 1]
    for index in np.ndindex(values.shape[: len(axes)]):
        key = index if layers is None else (*index[:-1], patch.level, first + index[-1])
        yield key, values[index]


def _steps(stretches: Sequence[Stretch]) -> Iterator[list[Patch]]:
    """The chosen cells of each step. An array is one patch."""
    for stretch in stretches:
        field, box = stretch.field, stretch.box or whole_box(stretch.field)
        for row in stretch.rows.tolist():
            if field.mesh:
                yield list(_patches_within(field, row, box))
            else:
                yield [Patch(0, (), field[row, *map(_as_slice, box)])]


def code_again(
    definition: FieldRecord,
    stretches: Sequence[Stretch],
    shrinking: Shrinking,
    path: Path,
    threads: int,
    advance: Callable[[], None],
) -> Stretch:
    """Writes the field alone to an archive at `path`. `advance` is called after each step."""
    assert shrinking.own is not None
    options = {key: getattr(definition, key) for key in ("variable_axis", "layer_axis", "missing")}
    options |= shrinking.own.settings() | {"effort": shrinking.effort, "threads": threads}
    with Writer(path, compress_complex=True, flush_seconds=None, **options) as writer:
        if mesh := definition.mesh:
            writer.set_mesh(mesh.shape, lower=mesh.lower, upper=mesh.upper, ratio=mesh.ratio)
        for patches in _steps(stretches):
            for patch in patches:
                if mesh:
                    writer.put_patch(definition.name, patch.values, patch.start, patch.level)
                else:
                    writer.put(definition.name, patch.values)
            writer.end_step()
            advance()
    field = open_archive(path)[definition.name]
    steps = np.concatenate([stretch.steps for stretch in stretches])
    times = np.concatenate([stretch.times for stretch in stretches])
    coded = Stretch(str(path), field, np.arange(len(field)), steps, times, None)
    if not _implies(coded.definition.bound, shrinking.own):
        raise OptionError(f"{ENVIRONMENT} changes the bound of the second coding. Unset it.")
    return coded


def _patches_within(field: Field, row: int, box: Sequence[range]) -> Iterator[Patch]:
    """The parts of a step's patches that lie in a box of level 0."""
    assert field.mesh is not None
    sides, axis = spatial(field._stored.definition, box), field.variable_axis
    low, high = np.array([(side[0], side[-1] + 1) for side in sides]).T
    layout = field.layout(row)
    scales = field.mesh.ratio ** layout.levels[:, None]
    for patch in field.patches(row, which=meeting(layout, low * scales, high * scales)):
        first, end = np.array([low, high]) * field.mesh.ratio**patch.level - patch.start
        cuts = list(map(slice, first.clip(0), end))
        if axis is not None:
            cuts.insert(axis, _as_slice(box[axis]))
        yield Patch(patch.level, tuple((-first).clip(0).tolist()), patch.values[*cuts])


def _as_slice(side: range) -> slice:
    return slice(side.start, side.stop, side.step)


def _scaled(bound: Bound, share: float) -> Bound:
    return dataclasses.replace(bound, **{key: share * getattr(bound, key) for key in LIMITS})


def _implies(bound: Bound, other: Bound) -> bool:
    """Whether `other` holds wherever `bound` does."""
    return bound.loosest(other) == other
