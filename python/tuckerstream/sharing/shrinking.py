"""Codes a field again, so that both codings together stay within a looser bound."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..archive import open as open_archive
from ..archive.composition import compose
from ..bound import LIMITS, Bound
from ..errors import InputError, OptionError
from ..options import ENVIRONMENT, from_keywords, resolve
from ..store import FieldRecord
from ..writer import Writer
from .joining import Stretch
from .promises import in_words

_HALVINGS = 30  # of the search for a share: far finer than any change in size


@dataclasses.dataclass(frozen=True)
class Shrinking:
    """What is asked of one field."""

    wanted: Bound  # on the solver's values
    own: Bound | None  # for the second coding; None if that would be no looser than the first
    effort: str


def plan(definition: FieldRecord, asked: Mapping[str, Any], remedy: str) -> Shrinking:
    """Refuses what cannot be proved. Switches such as `keep_zeros` stay on unless turned off."""
    earlier = definition.bound
    switches = {key: value for key, value in earlier.settings().items() if key not in LIMITS}
    options = resolve(from_keywords(switches | dict(asked), None)).defaults
    wanted = options.bound
    if definition.exact:
        return Shrinking(wanted, wanted, options.effort)
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        share = (low + high) / 2
        fits = _implies(compose(earlier, _scaled(wanted, share)), wanted)
        low, high = (share, high) if fits else (low, share)
    if not low and not _implies(earlier, wanted):
        raise InputError(
            f'field "{definition.name}" has {in_words(earlier)}, from which {in_words(wanted)} '
            "does not follow: the solver's values are gone, and no coding brings a step closer to "
            f"them. {remedy}"
        )
    return Shrinking(wanted, _scaled(wanted, low) if low > 1 / 2 else None, options.effort)


def code_again(
    stretches: Sequence[Stretch],
    shrinking: Shrinking,
    path: Path,
    threads: int,
    advance: Callable[[], None],
) -> Stretch:
    """Writes the field alone to an archive at `path`. `advance` is called after each step."""
    assert shrinking.own is not None
    definition = stretches[0].definition
    options = {key: getattr(definition, key, None) for key in ("variable_axis", "missing")}
    if getattr(definition, "layer_axis", None) is not None:
        options["layer_axis"] = definition.layer_axis  # type: ignore[attr-defined]
    options |= shrinking.own.settings() | {"effort": shrinking.effort, "threads": threads}
    with Writer(path, compress_complex=True, flush_seconds=None, **options) as writer:
        for stretch in stretches:
            cuts = [slice(side.start, side.stop, side.step) for side in stretch.box or ()]
            for row in stretch.rows:
                writer.push({definition.name: stretch.field[row, *cuts]})
                advance()
    field = open_archive(path)[definition.name]
    steps = np.concatenate([stretch.steps for stretch in stretches])
    times = np.concatenate([stretch.times for stretch in stretches])
    coded = Stretch(str(path), field, np.arange(len(field)), steps, times, None)
    if not _implies(coded.definition.bound, shrinking.own):
        raise OptionError(f"{ENVIRONMENT} changes the bound of the second coding. Unset it.")
    return coded


def _scaled(bound: Bound, share: float) -> Bound:
    return dataclasses.replace(bound, **{key: share * getattr(bound, key) for key in LIMITS})


def _implies(bound: Bound, other: Bound) -> bool:
    """Whether `other` holds wherever `bound` does."""
    return bound.loosest(other) == other
