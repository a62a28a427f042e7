"""Any text may name a field. A format with groups gets the nearest names that it can hold."""

from collections.abc import Callable, Container, Iterable


def unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def legal_paths(names: Iterable[str], legal: Callable[[str], str]) -> dict[str, str]:
    """A different path for each name, none of which is also a group. "/" parts groups.

    `legal` mends one part of a path. A name that needs no change keeps it.
    """
    wanted = {name: [legal(part) for part in name.split("/") if part] or ["_"] for name in names}
    taken = {"/".join(parts[:n]) for parts in wanted.values() for n in range(1, len(parts))}
    paths = {}
    for name in sorted(wanted, key=lambda name: "/".join(wanted[name]) != name):
        paths[name] = unused("/".join(wanted[name]), taken)
        taken.add(paths[name])
    return paths
