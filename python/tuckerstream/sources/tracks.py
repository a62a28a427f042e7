"""Which files follow one another in time, and which lie side by side, such as one per variable."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from . import roles
from .model import Piece

Track = list[Piece]


def gather(pieces: Sequence[Piece]) -> list[Track]:
    """Files that share one of their main arrays are on one track, in the order given."""
    leaders: dict[Path | str, Path | str] = {}

    def leader(item: Path | str) -> Path | str:
        while (above := leaders.setdefault(item, item)) != item:
            item = above
        return item

    for piece in pieces:
        for name in main_names(piece):
            leaders[leader(piece.path)] = leader(name)
    tracks: dict[Path | str, Track] = {}
    for piece in pieces:
        tracks.setdefault(leader(piece.path), []).append(piece)
    if len(pieces) == len(tracks) > 1 and not any(map(_has_dims, pieces)):
        # Such as u.npy, v.npy and time.npy, which only make sense together.
        variables = {name: v for piece in pieces for name, v in piece.variables.items()}
        attrs = {name: value for piece in reversed(pieces) for name, value in piece.attrs.items()}
        return [[replace(pieces[0], variables=variables, attrs=attrs)]]
    return [track for track in tracks.values() if any(piece.variables for piece in track)]


def main_names(piece: Piece) -> list[str]:
    """Of the arrays of data that have the most axes."""
    coordinates = roles.coordinates(piece)
    axes = {n: len(v.shape) for n, v in piece.variables.items() if n not in coordinates}
    most = max(axes.values(), default=0)
    return [name for name, count in axes.items() if count == most]


def _has_dims(piece: Piece) -> bool:
    return any(variable.dims for variable in piece.variables.values())
