"""Which files are meant, in what order, and what to call an array that has no name."""

import fnmatch
import glob
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError, PathNotFoundError
from .model import Report, Request

_INTEGER = re.compile(r"([0-9]+)")
_DECIMAL = re.compile(r"([0-9]+(?:\.[0-9]+)?)")


def expand(arguments: Sequence[str | os.PathLike[str]], report: Report) -> list[Path]:
    """The files in natural order. Patterns are expanded, as a long list can overflow a shell."""
    paths: list[Path] = []
    for argument in map(os.fsdecode, arguments):
        pattern = os.path.expanduser(argument)
        found = [argument] if os.path.exists(argument) else glob.glob(pattern)
        if not found:
            problem = "no file matches" if re.search(r"[*?[]", argument) else "there is no file"
            raise PathNotFoundError(f'{problem} "{argument}"')
        paths += map(Path, found)
    seen: set[Path] = set()
    for path in paths:
        if path.resolve() in seen:
            raise InputError(f"{path} is given twice, which would repeat its steps; give it once")
        seen.add(path.resolve())
    return _in_order(paths, report)


def _in_order(paths: list[Path], report: Report) -> list[Path]:
    """`out_2` before `out_10`. A dot is a decimal point where some number starts with "0."."""
    counted = sorted(paths, key=lambda path: _natural_key(path, _INTEGER))
    measured = sorted(paths, key=lambda path: _natural_key(path, _DECIMAL))
    if counted == measured:
        return counted
    decimal = any(re.search(r"(?<![0-9])0+\.[0-9]", path.name) for path in paths)
    order, other = (measured, counted) if decimal else (counted, measured)
    first, second = next((a, b) for a, b in zip(order, other, strict=True) if a != b)
    report(
        "warning",
        f"the dots in the file names are {'' if decimal else 'not '}read as decimal points, so "
        f"{first.name} comes before {second.name}. If that is wrong, pad the numbers with zeros.",
    )
    return order


def _natural_key(path: Path, number: re.Pattern[str]) -> tuple[list[str | float], str]:
    parts = number.split(str(path))
    convert = int if number is _INTEGER else float
    return [convert(part) if i % 2 else part.casefold() for i, part in enumerate(parts)], str(path)


def array_names(paths: Sequence[Path], request: Request) -> dict[Path, str]:
    """A name for the one array in each file: the file's stem, less the numbers that count files.

    A single --var that matches none of these names them all, and so does an archive's only field.
    """
    families: dict[tuple[str, ...], dict[Path, list[str]]] = defaultdict(dict)
    for path in paths:
        parts = _DECIMAL.split(path.name if path.suffix[1:].isdigit() else path.stem)
        families[tuple(parts[::2])][path] = parts
    names: dict[Path, str] = {}
    for words, family in families.items():
        shared = [same[0] for same in zip(*family.values(), strict=True) if len(set(same)) == 1]
        name = _tidy(shared)
        if name not in request.stored and _tidy(words) in request.stored:
            name = _tidy(words)
        names |= dict.fromkeys(family, name)
    wanted = request.variables or tuple(filter(None, [request.only_field]))
    if len(wanted) == 1 and not fnmatch.filter(names.values(), wanted[0]):
        return dict.fromkeys(paths, wanted[0])
    return names


def _tidy(parts: Sequence[str]) -> str:
    return re.sub(r"([-_. ])[-_. ]+", r"\1", "".join(parts)).strip("-_. ") or "data"
