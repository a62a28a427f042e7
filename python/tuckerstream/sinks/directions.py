"""Which direction in space a dimension or a coordinate stands for."""

import re
from collections.abc import Mapping
from typing import Any

from ..conventions import base_name

X, Y, Z = range(3)

# Words that hold a wrong letter, as in WRF's XLAT, are tried before the letters alone.
_WORDS = {
    X: re.compile(r"(^x?|_)lon(g|gitude)?($|[a-z]$)|(^xlong|(^|_)lon(gitude)?)_", re.IGNORECASE),
    Y: re.compile(r"(^x?|_)lat(itude)?($|_|[a-z]$)", re.IGNORECASE),
}
_LETTERS = {
    direction: re.compile(
        # x, xc, x_face, grid_x, coordsX and CoordinateX
        rf"^{letter}[a-z0-9]?$|^{letter}_|^(grid|mesh|coord|pos|node|point)[a-z]*_?{letter}$",
        re.IGNORECASE,
    )
    for direction, letter in enumerate("xyz")
}
_UNITS = {
    X: re.compile(r"degrees?_?e", re.IGNORECASE),
    Y: re.compile(r"degrees?_?n", re.IGNORECASE),
}
_STANDARD_NAMES = {
    X: re.compile(r"longitude$|_x_coordinate$"),
    Y: re.compile(r"latitude$|_y_coordinate$"),
}


def direction_of(name: str, attrs: Mapping[str, Any]) -> int | None:
    """By the CF attributes if they tell, or else by the name."""
    axis = str(attrs.get("axis", "")).upper()
    if axis in ("X", "Y", "Z"):
        return "XYZ".index(axis)
    if "positive" in attrs:
        return Z
    for patterns, text in (
        (_UNITS, attrs.get("units", "")),
        (_STANDARD_NAMES, attrs.get("standard_name", "")),
        (_WORDS, base_name(name)),
        (_LETTERS, base_name(name)),
    ):
        for direction, pattern in patterns.items():
            if pattern.search(str(text)):
                return direction
    return None
