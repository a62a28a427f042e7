"""How variables name one another and their axes, by the CF conventions. "/" parts groups."""

import re
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

BOUNDS = ("bounds", "climatology")
LOCATING = ("coordinates", "grid_mapping", *BOUNDS)
DESCRIBING = (*LOCATING, "formula_terms", "cell_measures")
FILLS = ("_FillValue", "missing_value")
VALID_LIMITS = ("valid_min", "valid_max", "valid_range")
BP_DIMENSIONS = "_dimensions"  # BP has no dimension names, so they travel in this attribute
TIME_TYPE = "_type"  # times are stored as float64, and this attribute has the type that they had
VECTORS = "vectors"  # the archive's attribute that says which arrays form vectors


def base_name(name: str) -> str:
    """A name without its groups."""
    return name.rpartition("/")[2]


def group_of(name: str) -> str:
    return name.rpartition("/")[0]


def units_of(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that say what a number means."""
    return {key: attrs[key] for key in ("units", "calendar") if key in attrs}


def typed_times(times: NDArray[np.float64], attrs: Mapping[str, Any]) -> NDArray[Any]:
    """An archive's times in the type that they had in the input, if that holds them all."""
    name = str(attrs.get(TIME_TYPE))
    if not re.fullmatch(r"u?int(8|16|32|64)|float32", name):
        return times
    with np.errstate(invalid="ignore", over="ignore"):
        typed = times.astype(name)
    return typed if np.array_equal(typed, times) else times


def resolve(word: str, owner: str, known: Container[str]) -> str | None:
    """The variable that `word` means in an attribute of `owner`: that in the nearest group."""
    groups = [] if word.startswith("/") else owner.split("/")[:-1]
    while word.startswith("../"):
        word, groups = word[3:], groups[:-1]
    nearest_first = (
        "/".join([*groups[:depth], word.lstrip("/")]) for depth in range(len(groups), -1, -1)
    )
    return next((name for name in nearest_first if name in known), None)


def references(
    owner: str, attrs: Mapping[str, Any], known: Container[str], keys: Iterable[str]
) -> list[str]:
    """The variables that these attributes of `owner` name."""
    words = (word for key in keys if key in attrs for word in str(attrs[key]).split())
    found = (resolve(word.removesuffix(":"), owner, known) for word in words)
    return [name for name in found if name is not None]


def with_descriptions(
    names: Iterable[str], variables: Mapping[str, tuple[Sequence[str], Mapping[str, Any]]]
) -> set[str]:
    """`names`, and all that describes them. `variables` gives each one's dims and attributes."""
    found: set[str] = set()
    waiting = list(names)
    while waiting:
        name = waiting.pop()
        if name in variables and name not in found:
            found.add(name)
            dims, attrs = variables[name]
            waiting += [*dims, *references(name, attrs, variables, DESCRIBING)]
    return found


def are_edges(dim: str, size: int, cell_dim: str, cells: int) -> bool:
    """Whether the entries along `dim` are the edges of the cells along `cell_dim`.

    They are if there is one more of them, and the two names are the same but for a suffix: "x" and
    "x", "x_face" and "x", or a pair that `AxisNames` has told apart, such as "x_65" and "x".
    """
    shorter, longer = sorted((dim, cell_dim), key=len)
    return size == cells + 1 and f"{longer}_".startswith(f"{shorter}_")


def edge_indices(cut: slice, cells: int) -> NDArray[np.intp]:
    """The edges of the cells that a forward `cut` picks: one more than there are of those.

    Under a stride, each cell stands for those up to the next that is picked, or to the cut's end.
    """
    start, stop, stride = cut.indices(cells)
    return np.append(np.arange(start, stop, stride), stop)


def centres(edges: NDArray[Any], axes: Iterable[int] = (0,)) -> NDArray[np.float64]:
    """The points half way between neighbouring `edges`, along each of `axes`."""
    points = edges.astype(np.float64)
    for axis in axes:
        points = (np.delete(points, 0, axis) + np.delete(points, -1, axis)) / 2
    return points


def vectors_of(attrs: Mapping[str, Any]) -> dict[str, list[str]]:
    """Each vector's components, from an archive's attribute such as "U: u, v, w; B: bx, by, bz".

    A vector has no components if its part of the text does not have that form.
    """
    text = attrs.get(VECTORS)
    entries = (entry.partition(":") for entry in text.split(";")) if isinstance(text, str) else ()
    return {
        name.strip(): [word.strip() for word in components.split(",") if word.strip()]
        for name, _, components in entries
        if name.strip() or components.strip()
    }


class AxisNames:
    """Hands out dimension names, so that no name stands for two lengths."""

    def __init__(self) -> None:
        self._sizes: dict[str, int | None] = {}
        self._unnamed: dict[tuple[int, int, int | None], str] = {}

    def claim(self, name: str, size: int | None) -> str:
        while self._sizes.setdefault(name, size) != size:
            name = f"{name}_{size}"
        return name

    def unnamed(self, shape: Sequence[int | None], axis: int) -> str:
        """Arrays with as many axes share the name of an axis where they agree on its length."""
        key = (len(shape), axis, shape[axis])
        if key not in self._unnamed:
            self._unnamed[key] = self.claim(f"dim_{len(self._unnamed)}", shape[axis])
        return self._unnamed[key]
