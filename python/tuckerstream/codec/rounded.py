"""The rounded codec's encoder, for interfaces and for fields of few values."""

import math

import numpy as np

from ..tucker.linalg import Array
from . import _kernels
from .basics import Encoded, code_of
from .cells import CellSteps
from .pages import large_empty
from .policy import Policy

_ROUNDS = 5
_AIM, _ENOUGH = 0.985, 0.9  # of the worst step's budget
_LONGEST_STRIDE = 16  # of the delta


def encode_rounded(cells: CellSteps, policy: Policy) -> Encoded | None:
    """With one delta for all steps: the coarsest found that keeps each within its budget."""
    # Values that the table holds exactly must not be rounded on the way there.
    values = cells.stacked(np.result_type(*{step.values.dtype for step in cells.steps}))
    numbers, scratch = (large_empty(values.shape, values.dtype) for _ in range(2))
    per_cell = float(cells.budgets.min()) / math.sqrt(values[0].size)
    coarsest = 1.99 * policy.reach * per_cell
    delta = coarsest if policy.unproved else min(math.sqrt(12) * _AIM * per_cell, coarsest)
    code = latest = code_of(delta)  # of the best so far, and of the one that `numbers` are for
    errors: Array | None = None
    for _ in range(_ROUNDS):
        if not (table := _kernels.round_to_table(values, latest := code_of(delta), numbers)):
            break
        if policy.unproved:
            errors = np.zeros(len(values))
            break
        _kernels.look_up(table, numbers, scratch)
        found = cells.errors(scratch)
        share = float((found / cells.budgets).max())
        if share <= 1:
            code, errors = latest, found
            if not 0 < share < _ENOUGH or delta >= coarsest:
                break
        delta = min(delta * min(_AIM / share, _LONGEST_STRIDE), coarsest)
    if errors is None:
        return None
    if latest != code or not table:
        table = _kernels.round_to_table(values, code, numbers)
    assert table
    exponent = cells.units.exponent
    payload, fixed = _kernels.encode_rounded(exponent, table, numbers, scratch, policy.threads)
    return Encoded(payload, errors, fixed=fixed)
