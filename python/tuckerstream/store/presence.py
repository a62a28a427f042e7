"""Which steps a field has, when some of the records that say so are lost.

A field is indexed by its own steps. If a lost step were silently left out, or wrongly counted,
every later index would give another step's numbers. So the counts in the parts' states pin the
indices down again after a loss, and those that nothing pins down are refused.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

UNKNOWN = -1


def number_steps(
    present: NDArray[np.bool_], unsure: NDArray[np.bool_], counts: Mapping[int, int]
) -> NDArray[np.int64]:
    """The archive's step number at each index of the field, or UNKNOWN.

    `present` marks the steps that the field is known to have, and `unsure` those that it may or
    may not have. `counts[step]` is the number of its steps before `step`.
    """
    if not unsure.any():
        return np.flatnonzero(present)
    pieces = []
    begin = done = 0
    ends: list[tuple[int, int | None]] = [*sorted(counts.items()), (len(present), None)]
    for end, count in ends:
        sure = begin + np.flatnonzero(present[begin:end])
        maybe = begin + np.flatnonzero(unsure[begin:end])
        lacking = None if count is None else count - done - len(sure)
        if not len(maybe) or lacking == 0:
            steps = sure
        elif lacking == len(maybe):
            steps = np.union1d(sure, maybe)
        else:
            head = sure[sure < maybe[0]]
            if lacking is None or not 0 < lacking < len(maybe):
                tail, size = sure[:0], len(sure) + len(maybe)
            else:
                tail, size = sure[sure > maybe[-1]], len(sure) + lacking
            steps = np.concatenate([head, np.full(size - len(head) - len(tail), UNKNOWN), tail])
        pieces.append(steps)
        begin, done = end, done + len(steps)
    return np.concatenate(pieces)


def name_steps(steps: NDArray[np.int64]) -> str:
    """Ascending numbers as people write them.

    >>> name_steps(np.array([3, 4, 5, 9]))
    'steps 3-5, 9'
    """
    runs = np.split(steps, np.flatnonzero(np.diff(steps) != 1)[:12] + 1)
    names = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:12]]
    if len(runs) > 12:
        names.append(f"and {len(runs[12])} more up to {steps[-1]}")
    return ("steps " if len(steps) > 1 else "step ") + ", ".join(names)
