"""Lists of names as C and Fortran give and get them: `H2, O2, "1,3-butadiene"`."""

import re
from collections.abc import Iterable

from ..errors import InputError

_ENTRY = re.compile(
    r'\s*(?:"(?P<quoted>(?:[^"]|"")*)"|(?P<bare>[^",][^,]*?))\s*(?:,(?=.)|\Z)', re.S
)


def split(text: str) -> list[str]:
    names, rest = [], text.strip()
    while rest:
        entry = _ENTRY.match(rest)
        if entry is None or (entry["bare"] or "").isspace():
            raise InputError(
                f"cannot read the names {text!r} from {rest!r} on. Put one comma between names, "
                'and quote a name that has a comma: "a,b".'
            )
        names.append(entry["bare"] or entry["quoted"].replace('""', '"'))
        rest = rest[entry.end() :].lstrip()
    return names


def join(names: Iterable[str]) -> str:
    return ",".join(map(_quoted, names))


def _quoted(name: str) -> str:
    if name and name == name.strip() and "," not in name and '"' not in name:
        return name
    return '"' + name.replace('"', '""') + '"'
