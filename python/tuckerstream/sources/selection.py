"""The variables asked for, and those that describe them."""

import difflib
import fnmatch
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from ..conventions import base_name, with_descriptions
from ..errors import InputError
from . import marks, roles
from .model import Piece, Request, listing


def match(patterns: Iterable[str], names: Collection[str], where: str) -> list[str]:
    """The names that --var means: a whole name, a group, a pattern, or a name without its group."""
    chosen: dict[str, None] = {}
    for given in patterns:
        parts = [given] if given in names else given.split(",")
        for pattern in parts:
            chosen |= dict.fromkeys(_match_one(pattern.strip(), names, where))
    return list(chosen)


def _match_one(pattern: str, names: Collection[str], where: str) -> list[str]:
    if pattern in names:
        return [pattern]
    path = pattern.strip("/")
    found = [
        name
        for name in names
        if f"{name.lstrip('/')}/".startswith(f"{path}/") or fnmatch.fnmatchcase(name, path)
    ]
    if found:
        return found
    found = [name for name in names if base_name(name) == pattern]
    if len(found) > 1:
        raise InputError(f'"{pattern}" is in several groups of {where}; choose: {listing(found)}')
    if not found:
        folded = {name.lower(): name for name in names}
        near = difflib.get_close_matches(pattern.lower(), folded, 1)
        hint = f'Did you mean "{folded[near[0]]}"? ' if near else ""
        raise InputError(f'{where} has no variable "{pattern}". {hint}It has: {listing(names, 20)}')
    return found


def wanted(names: Collection[str], request: Request) -> list[str]:
    """Those of the input's variables that are asked for."""
    if request.variables:
        return match(request.variables, names, "the input")
    if not request.only_stored:
        return list(names)
    if found := [name for name in request.stored if name in names]:
        return found
    raise InputError(
        f"the input has none of the archive's fields ({listing(request.stored)}). "
        f"It has: {listing(names)}"
    )


def select(pieces: Sequence[Piece], request: Request) -> list[Piece]:
    """The pieces, with only the variables that are wanted, and those that describe them."""
    if not (request.variables or request.only_stored):
        return list(pieces)
    names = wanted(dict.fromkeys(name for piece in pieces for name in piece.variables), request)
    return [_keep(piece, names) for piece in pieces]


def _keep(piece: Piece, wanted: Sequence[str]) -> Piece:
    variables = piece.variables
    kept = with_descriptions(wanted, {n: (v.dims or (), v.attrs) for n, v in variables.items()})
    dims = {dim for name in kept for dim in variables[name].dims or ()}
    coordinates = roles.coordinates(piece)
    for name, variable in variables.items():
        is_time = marks.names_time(name) or marks.declares_time(variable)
        is_clock = is_time and marks.is_vector(variable)
        if (is_clock or name in coordinates) and (not kept or dims >= set(variable.dims or ())):
            kept.add(name)
    return replace(piece, variables={n: v for n, v in variables.items() if n in kept})
