"""Finding the arrays that change shape, which ADIOS2 does not announce, before they are stored."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

from ..adios import Extents
from .messages import Step, fill_attributes

_MOST_STEPS = 8
_MOST_BYTES = 64_000_000


def settle_shapes(steps: Iterable[Step], flush_every: int | None) -> Iterator[Step]:
    """The same steps, with those arrays no longer compressible whose shape changes early on.

    A step that brings a new array waits for the next few: at least one, however large. Only global
    shapes decide, so all ranks decide alike. A fill value that is declared in those steps counts
    from the first.
    """
    window = min(_MOST_STEPS, flush_every or _MOST_STEPS)
    held: deque[Step] = deque()
    first_shapes: dict[str, Extents] = {}
    changing: set[str] = set()
    settled: set[str] = set()

    def release() -> Step:
        declared = held[-1].attributes
        step = held.popleft()
        names = (name for piece in step.pieces for name in fill_attributes(piece.name))
        fills = {name: declared[name] for name in names if name in declared}
        settled.update(piece.name for piece in step.pieces)
        pieces = (replace(p, compressible=False) if p.name in changing else p for p in step.pieces)
        return replace(step, pieces=tuple(pieces), attributes={**fills, **step.attributes})

    def must_wait() -> bool:
        if not any(piece.compressible and piece.name not in settled for piece in held[0].pieces):
            return False
        nbytes = sum(step.nbytes for step in held)
        return len(held) == 1 or (len(held) <= window and nbytes <= _MOST_BYTES)

    for step in steps:
        for piece in step.pieces:
            if piece.name not in settled:
                first = first_shapes.setdefault(piece.name, piece.shape)
                if piece.shape != first or 0 in first:
                    changing.add(piece.name)
        held.append(step)
        while held and not must_wait():
            yield release()
        if held:
            held[-1] = step.copy()
    while held:
        yield release()
