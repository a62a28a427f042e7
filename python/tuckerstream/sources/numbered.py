"""Files that hold one group or array for each step: `step_0010/T`, `T_0010`, `arr_3`."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from .model import Attrs, Piece, Report, Request, Variable, listing
from .roles import names_time

BY_NAMES = "names"  # as the value of --time-axis
_NUMBER = re.compile(r"([0-9]+(?:\.[0-9]+)?(?:[eE][-+][0-9]+)?)")
_COUNTER = re.compile(
    r"(?i)(?:^|(?<=[^a-z]))"
    r"(?:(?:time[_ ]?)?step|time|iteration|iter|it|cycle|snapshot|snap|frame|output|out|dump|arr)"
    r"[-_#=:. ]*$|(?:^|(?<=[^a-z]))(?-i:t)[-_#=:. ]*$|(?:^|(?<=/))$"
)
_NOT_TIME = re.compile(
    r"(?i)(?:level|lev|block|rank|proc|patch|member|domain|zone|grid|tile|species|mode)[-_#=. ]*$"
)
_Place = tuple[float, str]  # the step's number, and the name without it


def split(piece: Piece, request: Request, report: Report) -> list[Piece]:
    """A piece for each number. The first also gets the arrays that are not numbered."""
    asked = request.time_axis.get("", "")
    if asked not in ("", BY_NAMES) or piece.is_step:
        return [piece]
    forced = asked == BY_NAMES
    places = {
        name: place
        for name, variable in piece.variables.items()
        if name not in request.stored and (forced or not _has_time(variable, piece))
        if (place := _place(name, request, forced))
    }
    numbers: dict[str, set[float]] = defaultdict(set)
    for number, name in places.values():
        numbers[name].add(number)
    families = {name for name, found in numbers.items() if len(found) > 1}
    if not forced and not _all_grouped(piece):
        # u_1000 beside u_850 is a level, and a number that nothing shares counts nothing.
        rest = (name for name in piece.variables if name not in places)
        families -= {place[1] for name in rest if (place := _place(name, request, True))}
        counted = {number for name in families for number in numbers[name]}
        places = {name: place for name, place in places.items() if place[0] in counted}
    if not places:
        return [piece]
    report(
        "note",
        f"the numbers in names such as {listing(list(places)[:2], 2)} are taken to count steps. "
        "If they do not, give --time-axis.",
    )
    steps: dict[float, dict[str, Variable]] = {n: {} for n, _ in sorted(places.values())}
    first = next(iter(steps))
    for name, variable in piece.variables.items():
        number, plain = places.get(name, (first, name))
        dims = variable.dims and tuple(places.get(dim, (0, dim))[1] for dim in variable.dims)
        if name in places and any("phony_dim" in dim for dim in dims or ()):
            dims = None
        steps[number][plain] = replace(variable, dims=dims)
    shared: Attrs = {}
    own: dict[float, Attrs] = defaultdict(dict)
    for name, value in piece.attrs.items():
        place = _place(name, request, forced) if "/" in name else None
        if place and place[0] in steps:
            own[place[0]][place[1]] = value
        elif not (names_time(name) and np.size(value) == 1):  # it cannot be every step's
            shared[name] = value
    return [
        Piece(piece.path, variables, shared | own[number], is_step=True, time=number)
        for number, variables in steps.items()
    ]


def _has_time(variable: Variable, piece: Piece) -> bool:
    return any(names_time(dim) or dim in piece.unlimited for dim in variable.dims or ())


def _all_grouped(piece: Piece) -> bool:
    """One group alone counts as a step, as each of many files may hold just one."""
    return all(re.search(r"[0-9]/", name) for name in piece.variables)


def _place(name: str, request: Request, forced: bool) -> _Place | None:
    """By the first number that follows a word like "step", is a whole name, or is padded."""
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
        if forced or wide or plain in request.stored:
            return float(match[0]), plain
    return None


def _joined(before: str, after: str) -> str:
    left = before.rstrip("-_#=:. ")
    right = after if left and not left.endswith("/") else after.lstrip("-_#=:. ")
    if right and left and right[0] not in "-_#=:. /" and not left.endswith("/"):
        right = "_" + right
    return re.sub("/+", "/", left + right).strip("/") or "data"
