"""The rule for an attribute that differs between files or steps: its first value is kept."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..conventions import FILLS, VALID_LIMITS
from .model import Attrs, Piece, Report, listing, same

APPLIED = (*FILLS, *VALID_LIMITS, "units", "calendar")  # each file's own, to its values


def first_values(pieces: Sequence[Piece], time_attr: str | None, report: Report) -> Attrs:
    """The attributes of the files, but for one that has become the steps' times."""
    attrs: Attrs = {}
    differing: dict[str, None] = {}
    for piece in pieces:
        own = {name: value for name, value in piece.attrs.items() if name != time_attr}
        differing |= dict.fromkeys(changed(attrs, own))
        for name, value in own.items():
            attrs.setdefault(name, value)
    note(differing, report)
    return attrs


def changed(first: Mapping[str, Any], later: Mapping[str, Any]) -> list[str]:
    return [
        name
        for name, value in later.items()
        if name in first and first[name] is not value
        if not same(np.asarray(first[name]), np.asarray(value))
    ]


def note(names: Iterable[str], report: Report) -> None:
    if listed := listing(names):
        report("note", f"where attributes differ, the first value is kept: {listed}")
