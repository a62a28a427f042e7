"""The advice as tables and options to paste, or as plain data for JSON."""

import math
import re
import shlex
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from ...sources.model import shape_text
from ..common import columns, format_bytes
from ..measures import HEADS, percent
from ..summary import format_ratio
from ..writer_flags import flag
from .inputs import AXIS_KEYS
from .ladder import Ladder
from .search import Advice
from .trials import Trial

_WIDTH = 100
_LEGEND = """Sizes and times are for one step. The errors are those of the worst step: a cell's in
    the field's units, a layer's and the gradient's relative to their own norms, and the sum's
    relative to the sum of magnitudes. The spectrum holds to 10% over that share of its wavenumbers.
    A longer run will have a worse cell, and its sum's drift is a matter of chance. To try
    another kind of bound, give one, as in --tolerance 1e-3."""


def text(advice: Advice) -> str:
    parts = [*map(_field_text, advice.ladders), _filled(_LEGEND)]
    if not advice.conflict:
        quota = advice.goals.quota
        share = f", {percent(advice.nbytes / quota)} of the quota" if quota else ""
        size = f"{advice.steps} steps will take about {format_bytes(advice.nbytes)}{share}"
        parts.append(_filled(f"The rows marked > are {advice.aim}. With them, {size}."))
        parts.append(f"As flags of compress:\n  {_flags(advice)}")
        parts.append(f"For tks_open, in place of its bounds:\n  {_options(advice)}")
        if any(key in AXIS_KEYS and value.isdigit() for _, key, value in _settings(advice)):
            parts.append(
                "Axis numbers are C's. Fortran counts from 1, starting at the fastest axis."
            )
    return "\n\n".join(parts)


def as_data(advice: Advice) -> dict[str, Any]:
    """Where the goals cannot be met, there are no options, and `conflict` says why."""
    return {
        "options": None if advice.conflict else _options(advice),
        "flags": None if advice.conflict else _flags(advice),
        "conflict": advice.conflict,
        "total_steps": advice.steps,
        "total_bytes": round(advice.nbytes),
        "fields": {ladder.subject.name: _field_data(ladder) for ladder in advice.ladders},
        "warnings": advice.warnings,
    }


def rungs(ladder: Ladder) -> list[Trial]:
    """The powers of ten and the advised one, the loosest first."""
    levels = [k for k in ladder.trials if k == ladder.level or (k and math.log10(k).is_integer())]
    return list(dict.fromkeys(ladder.trials[level] for level in sorted(levels, reverse=True)))


def bounds_text(trial: Trial) -> str:
    """The first bound alone, as the others scale with it."""
    key, value = next(iter(trial.bounds.items()))
    return key if value is True else f"{key}={value:g}"


def _field_text(ladder: Ladder) -> str:
    subject, grid = ladder.subject, ladder.grid
    sampled = " and ".join(f"{e.rows[0]} to {e.rows[-1]}" for e in ladder.cutouts)
    box = f"{ladder.cutouts[0].part}, in " * ladder.is_boxed
    lines = [
        f"{subject.name}: {subject.dtype}, {shape_text(grid.shape)}, tried on {box}steps "
        f"{sampled} of {subject.steps}"
    ]
    if bare := [grid.rulers[axis].name for axis in grid.space if not grid.rulers[axis].is_placed]:
        lines.append(f"  With no coordinate for {', '.join(bare)}, cells count as evenly spaced.")
    for verb, reasons in ("Use", ladder.recipe.reasons), ("Consider", ladder.recipe.hints):
        lines += [_filled(f"{verb} {key}: {reason}", "  ") for key, reason in reasons.items()]
    labelled = [(bounds_text(trial), trial) for trial in rungs(ladder)]
    if ladder.plain and ladder.recipe.reasons:
        labelled.append((f"({bounds_text(ladder.plain)} alone)", ladder.plain))
    rows: list[tuple[str, ...]] = [(" ", "bound", "size", "ratio", "CPU", *HEADS)]
    for label, trial in labelled:
        cost = (
            format_bytes(trial.nbytes),
            format_ratio(_ratio(ladder, trial)),
            _duration(trial.seconds),
        )
        rows.append(
            (">" if trial is ladder.advised else " ", label, *cost, *trial.measures.texts())
        )
    return "\n".join([*lines, "", columns(rows)])


def _field_data(ladder: Ladder) -> dict[str, Any]:
    def row(trial: Trial) -> dict[str, Any]:
        errors = {key: None if math.isnan(x) else x for key, x in trial.measures.worst().items()}
        cost = {"bytes_per_step": trial.nbytes, "ratio": _ratio(ladder, trial)}
        return {"bound": trial.bounds, **cost, "cpu_seconds_per_step": trial.seconds, **errors}

    return {
        "options": _own_options(ladder),
        "suggestions": ladder.recipe.reasons | ladder.recipe.hints,
        "sample": [
            {"steps": [e.rows.start, e.rows.stop], "box": [[c.start, c.stop] for c in e.box]}
            for e in ladder.cutouts
        ],
        "advised": row(ladder.advised),
        "ladder": list(map(row, rungs(ladder))),
        "without_suggestions": row(ladder.plain)
        if ladder.plain and ladder.recipe.reasons
        else None,
    }


def _own_options(ladder: Ladder) -> dict[str, Any]:
    """A marker of missing cells is left out where NaN is only the reader's precaution."""
    options = ladder.advised.bounds | (ladder.recipe.fixed if ladder.level else {})
    if "abs_tolerance" in options:  # or the solver's own tolerance for all fields would loosen it
        options.setdefault("tolerance", 0)
    if math.isnan(options.get("missing", 0)) and not ladder.has_gaps:
        del options["missing"]
    elif "missing" in options:  # with the digits of its own type: 1e20, not 1.0000000200408773e20
        options["missing"] = float(str(ladder.subject.dtype.type(options["missing"]).real))
    return options


def _settings(advice: Advice) -> Iterator[tuple[str, str, str]]:
    """Field, key and value. Scalars and integers stay exact without being told."""
    for ladder in advice.ladders:
        for key, value in _own_options(ladder).items():
            yield ladder.subject.name, key, _value_text(key, value, len(ladder.grid.shape))
    for subject in advice.exact:
        if subject.dtype.kind in "fc" and subject.grid.shape:
            yield subject.name, "exact", "true"


def _value_text(key: str, value: Any, axes: int) -> str:
    if key in AXIS_KEYS:
        ends: Mapping[int, str] = {axes - 1: "fastest", 0: "slowest"}  # the same in every language
        return ends.get(value, str(value))
    return "true" if value is True else str(value)


def _options(advice: Advice) -> str:
    def quoted(name: str) -> str:
        return name if re.fullmatch(r"[\w./-]+", name) else '"{}"'.format(name.replace('"', '""'))

    return ", ".join(f"{quoted(name)}.{key}={value}" for name, key, value in _settings(advice))


def _flags(advice: Advice) -> str:
    return " ".join(f"{flag(k)} {shlex.quote(f'{name}={v}')}" for name, k, v in _settings(advice))


def _ratio(ladder: Ladder, trial: Trial) -> float:
    return ladder.subject.cells * ladder.subject.dtype.itemsize / trial.nbytes


def _duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def _filled(paragraph: str, indent: str = "") -> str:
    words = " ".join(paragraph.split())
    return textwrap.fill(words, _WIDTH, initial_indent=indent, subsequent_indent=indent)
