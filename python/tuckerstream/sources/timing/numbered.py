"""Names that count the steps or give their times: `step_0010/T`, `T_0010`, `u/0_25`."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Container, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

from ...errors import InputError
from .. import cf
from ..marks import names_time
from ..model import Attrs, Piece, Report, Request, Variable, listing

BY_NAMES = "names"  # as the value of --time-axis
_NUMBER = re.compile(r"(?:(?<![^/])-)?[0-9]+(?:\.[0-9]+)?(?:[eE][-+][0-9]+)?")
_TIME_WORD = r"(?<![A-Za-z])(?:t|[Tt]ime)[-_=]?"
# An underscore stands for the point in a whole name, or after a word for time.
_POINT = re.compile(
    rf"((?:(?<![^/])-?|{_TIME_WORD})(?:0|[1-9][0-9]*))_(?=[0-9]+(?:[eE][-+][0-9]+)?(?:/|$))"
)
_IN_FILE_NAME = re.compile(rf"(.*?)({_TIME_WORD}|(?<![^-_=]))([0-9]+)(?:[._]([0-9]+))?")
_AFTER_PREFIX = re.compile(r"(.*?[A-Za-z][-_=])([0-9]+)(?:[._]([0-9]+))?(/.*)?")
_COUNTER = re.compile(
    r"(?i)(?:^|(?<=[^a-z]))"
    r"(?:(?:time[_ ]?)?step|time|iteration|iter|it|cycle|snapshot|snap|frame|output|out|dump|arr)"
    r"[-_#=:. ]*$|(?:^|(?<=[^a-z]))(?-i:t)[-_#=:. ]*$|(?:^|(?<=/))$"
)
_NOT_TIME = re.compile(
    r"(?i)(?:level|lev|block|rank|proc|patch|member|domain|zone|grid|tile|species|mode)[-_#=. ]*$"
)
_Place = tuple[float, str]  # the step's number, and the name without it
_Placer = Callable[..., _Place | None]  # `_place`, with what is known of all the files


def split(files: Sequence[list[Piece]], request: Request, report: Report) -> list[list[Piece]]:
    """Each file's pieces, split by number. Its first step gets the arrays that have none."""
    asked = request.time_axis.get("", "")
    if asked not in ("", BY_NAMES):
        return list(files)
    names = {name for pieces in files for piece in pieces for name in piece.variables}
    place = partial(_place, stored=request.stored, decimal=_decimal_prefixes(names))
    places = [_candidates(pieces, request, place, asked == BY_NAMES) for pieces in files]
    if asked != BY_NAMES:
        places = _in_series(files, places, place)
    if examples := list(islice((name for own in places for name in own), 2)):
        report(
            "note",
            f"the numbers in names such as {listing(examples)} are taken to count steps. "
            "If they do not, give --time-axis.",
        )
    return [
        _split_file(pieces, own, partial(place, forced=asked == BY_NAMES)) if own else pieces
        for pieces, own in zip(files, places, strict=True)
    ]


def _split_file(pieces: list[Piece], places: dict[str, _Place], place_of: _Placer) -> list[Piece]:
    taken: dict[_Place, str] = {}
    for name, where in places.items():
        if taken.setdefault(where, name) != name:
            raise InputError(
                f'"{taken[where]}" and "{name}" in {pieces[0].path} would both be step '
                f"{where[0]:g}. If their numbers do not count steps, give --time-axis."
            )
    numbers = {number for number, _ in places.values()}
    own: dict[float, Attrs] = defaultdict(dict)
    shared: list[Attrs] = []
    for piece in pieces:
        shared.append({})
        for name, value in piece.attrs.items():
            place = place_of(name) if "/" in name else None
            if place and place[0] in numbers:
                own[place[0]][place[1]] = value
            elif piece.is_step or not (
                names_time(name) and len(cf.numbers(piece.attrs, name)) == 1
            ):
                shared[-1][name] = value  # but one time cannot be that of many steps
    found = []
    for piece, attrs in zip(pieces, shared, strict=True):
        steps = _by_number(piece, places)
        found += [
            Piece(piece.path, variables, attrs | own[number], is_step=True, number=number)
            for number, variables in steps.items()
        ] or [replace(piece, attrs=attrs)]
    return found


def with_times_from_file_names(pieces: list[Piece]) -> list[Piece]:
    """For files that end in a decimal number, as in `u_t0.25.npy` or `u_0_25.npy`."""
    times = _file_times([piece.path for piece in pieces])
    return [
        replace(piece, number=times.get(piece.path)) if piece.number is None else piece
        for piece in pieces
    ]


def _file_times(paths: Sequence[Path]) -> dict[Path, float]:
    found = {path: match for path in paths if (match := _IN_FILE_NAME.fullmatch(path.stem))}
    if len(found) < len(set(paths)) or not any(match[4] for match in found.values()):
        return {}
    is_named = all(match[2] for match in found.values())
    if not (is_named or _are_decimals([(match[3], match[4]) for match in found.values()])):
        return {}
    return {path: float(f"{match[3]}.{match[4] or 0}") for path, match in found.items()}


def _are_decimals(numbers: Sequence[tuple[str, str | None]]) -> bool:
    """Only fractions like 0.5 and 0.25 show that pairs of digits are not two counters."""
    fractions = [fraction for _, fraction in numbers if fraction]
    is_padded = any(fraction.endswith("0") for fraction in fractions if fraction != "0")
    has_zero = any(whole == "0" for whole, _ in numbers)
    return len(set(map(len, fractions))) > 1 and has_zero and not is_padded


def _decimal_prefixes(names: Collection[str]) -> set[str]:
    """The beginnings of names that a decimal number follows, as "u_" in u_0_25 and u_0_5."""
    numbers = defaultdict(list)
    for match in filter(None, map(_AFTER_PREFIX.fullmatch, names)):
        numbers[match[1]].append((match[2], match[3]))
    return {prefix for prefix, own in numbers.items() if _are_decimals(own)}


def _candidates(
    pieces: Sequence[Piece], request: Request, place_of: _Placer, forced: bool
) -> dict[str, _Place]:
    """The names whose numbers may count steps. One that recurs in a BP file's steps does not."""
    names = Counter(name for piece in pieces for name in piece.variables)
    return {
        name: place
        for piece in pieces
        for name, variable in piece.variables.items()
        if names[name] == 1 and name not in request.stored
        if forced or not _has_time(variable, piece)
        if (place := place_of(name, forced=forced))
    }


def _in_series(
    files: Sequence[Sequence[Piece]], places: Sequence[dict[str, _Place]], place_of: _Placer
) -> list[dict[str, _Place]]:
    """u_1000 beside u_850 is a level, and a number that nothing shares counts nothing."""
    numbers: dict[str, set[float]] = defaultdict(set)
    for number, plain in (place for own in places for place in own.values()):
        numbers[plain].add(number)
    kept = []
    for pieces, own in zip(files, places, strict=True):
        names = {name for piece in pieces for name in piece.variables}
        if not own or (_all_grouped(names) and not pieces[0].is_step):
            kept.append(own)
            continue
        others = (place_of(name, forced=True) for name in names - own.keys())
        levels = {place[1] for place in others if place}
        counted = {
            n for n, plain in own.values() if len(numbers[plain]) > 1 and plain not in levels
        }
        kept.append({name: place for name, place in own.items() if place[0] in counted})
    return kept


def _by_number(piece: Piece, places: dict[str, _Place]) -> dict[float, dict[str, Variable]]:
    numbers = sorted({places[name][0] for name in piece.variables if name in places})
    steps: dict[float, dict[str, Variable]] = {number: {} for number in numbers}
    for name, variable in piece.variables.items() if steps else ():
        number, plain = places.get(name, (numbers[0], name))
        dims = variable.dims and tuple(places.get(dim, (0, dim))[1] for dim in variable.dims)
        if name in places and any("phony_dim" in dim for dim in dims or ()):
            dims = None
        steps[number][plain] = replace(variable, dims=dims)
    return steps


def _has_time(variable: Variable, piece: Piece) -> bool:
    return any(names_time(dim) or dim in piece.unlimited for dim in variable.dims or ())


def _all_grouped(names: Collection[str]) -> bool:
    """One group alone counts as a step, as each of many files may hold just one."""
    return all(re.search(r"[0-9]/", name) for name in names)


def _place(
    name: str, *, stored: Container[str], decimal: Container[str], forced: bool
) -> _Place | None:
    """By the first number that follows a word like "step", is a whole name, or is padded."""
    pair = _AFTER_PREFIX.fullmatch(name)
    is_decimal = pair is not None and pair[1] in decimal
    if pair and is_decimal:
        name = f"{pair[1]}{pair[2]}.{pair[3] or 0}{pair[4] or ''}"
    name = _POINT.sub(r"\1.", name)
    found = list(_NUMBER.finditer(name))
    for match in found:
        before, after = name[: match.start()], name[match.end() :]
        counter = _COUNTER.search(before)
        if counter and (counter[0] or after[:1] in ("", "/")) and not after[:1].isalpha():
            return float(match[0]), _joined(before[: counter.start()], after)
    for match in reversed(found):
        before, after = name[: match.start()], name[match.end() :]
        # A numbered group's own word is no part of its members' names.
        plain = _joined(before.rpartition("/")[0] if after.startswith("/") else before, after)
        # `u_0100` counts steps, while `u_850` is more likely at a pressure level.
        wide = len(match[0]) >= 4 and not _NOT_TIME.search(before)
        if forced or wide or plain in stored or (is_decimal and "." in match[0]):
            return float(match[0]), plain
    return None


def _joined(before: str, after: str) -> str:
    left = before.rstrip("-_#=:. ")
    right = after if left and not left.endswith("/") else after.lstrip("-_#=:. ")
    if right and left and right[0] not in "-_#=:. /" and not left.endswith("/"):
        right = "_" + right
    return re.sub("/+", "/", left + right).strip("/") or "data"
