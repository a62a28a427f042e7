"""What a variable is for, as far as its name and the attributes tell."""

import re

from ..conventions import LOCATING, base_name, references
from .model import Piece, Variable

_TIME = re.compile(
    r"t|(?i:t(ime)?[-_]coord(inate)?s?|"
    r"((sim|simulation|physical|current|valid|ocean|model|solution|x)[_ ]?)?"
    r"time(s|_?counter|_?stamps?|_?values?)?)"
)
_GRID = re.compile(
    r"(?i:((grid|mesh|coords?|nav|x)_?)?"
    r"([xyzr][123]?|lat|lon|long|latitude|longitude|lev|level|depth|theta|phi)"
    r"([scfhm]|[-_]?(coords?|coordinates?|grid|centers?|centres?|edges?|faces?))?)"
)


def names_time(name: str) -> bool:
    """A capital T is temperature."""
    return bool(_TIME.fullmatch(base_name(name)))


def declares_time(variable: Variable) -> bool:
    """Whether the attributes say that it is the time."""
    attrs = variable.attrs
    return str(attrs.get("axis")) == "T" or str(attrs.get("standard_name")) == "time"


def holds_dates(variable: Variable) -> bool:
    return " since " in str(variable.attrs.get("units")).lower()


def is_vector(variable: Variable) -> bool:
    """Real numbers along at most one axis. MATLAB saves them as a row or a column."""
    return variable.dtype.kind in "iuf" and variable.size == max(variable.shape, default=1)


def names_grid(name: str) -> bool:
    """Only a hint: "z" may be geopotential, and "Y" mass fractions."""
    return bool(_GRID.fullmatch(base_name(name)))


def coordinates(piece: Piece) -> set[str]:
    """The variables that say where and when the others are. They are always kept exactly."""
    variables = piece.variables
    found = set(references("", piece.attrs, variables, ["coordinates"]))
    most_axes = max((len(variable.shape) for variable in variables.values()), default=0)
    for name, variable in variables.items():
        found.update(references(name, variable.attrs, variables, LOCATING))
        hinted = variable.dims is None and most_axes > 1 and (names_grid(name) or names_time(name))
        if variable.dims == (name,) or (hinted and variable.shape and is_vector(variable)):
            found.add(name)
    return found


def main_variable(piece: Piece) -> tuple[str, Variable]:
    """The largest array of data."""
    describing = coordinates(piece)
    return max(
        piece.variables.items(),
        key=lambda item: (item[0] not in describing, not item[1].is_text, item[1].size),
    )
